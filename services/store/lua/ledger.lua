-- What each owner holds: its size, its expiry, and its erasure.

local USAGE, EXPIRING, ERASURES = PREFIX .. 'usage', PREFIX .. 'expiring', PREFIX .. 'erasures'
-- What Redis needs for a record beyond its values: field names, hash table and index entries.
local OVERHEAD_BYTES = 3000
-- An unfinished job is charged for its result in advance, since by then it cannot be refused.
local RESULT_BYTES = 131072

local function is_job(id) return string.sub(id, 1, 4) == 'job_' end
local function record_key(id) return is_job(id) and job_key(id) or dataset_key(id) end
local function index_key(owner, id) return PREFIX .. (is_job(id) and 'jobs:' or 'datasets:') .. owner end
local function charged(owner, id) return tonumber(call('HGET', PREFIX .. 'sizes:' .. owner, id)) end

local function charge(owner, id, bytes)
  call('HINCRBY', USAGE, owner, bytes - (charged(owner, id) or 0))
  call('HSET', PREFIX .. 'sizes:' .. owner, id, bytes)
end

-- Charge the owner for a record as it now is.
local function measure(owner, id)
  local key, bytes = record_key(id), OVERHEAD_BYTES
  for _, name in ipairs(call('HKEYS', key)) do bytes = bytes + call('HSTRLEN', key, name) end
  charge(owner, id, bytes + (is_open(call('HGET', key, 'status')) and RESULT_BYTES or 0))
end

local function expire_at(owner, id, time)
  call('PEXPIREAT', record_key(id), time)
  call('ZADD', EXPIRING, time, owner .. ' ' .. id)
end

-- List an upload. Its score is the cursor of a page, so no two may be equal.
local function index_dataset(owner, id, time)
  local index = index_key(owner, id)
  while call('ZRANGEBYSCORE', index, time, time)[1] do time = time + 1 end
  call('ZADD', index, time, id)
end

-- Remove a record from memory, and note that the append-only file still holds it.
local function erase(owner, id)
  call('DEL', record_key(id))
  call('ZREM', index_key(owner, id), id)
  call('ZREM', EXPIRING, owner .. ' ' .. id)
  charge(owner, id, 0)
  call('HDEL', PREFIX .. 'sizes:' .. owner, id)
  call('HINCRBY', ERASURES, 'made', 1)
end
