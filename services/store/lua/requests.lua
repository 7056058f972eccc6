-- What the API does. A step sees only the things of the owner that it is given.

-- New work is refused well before Redis is full, which leaves room for results.
local USABLE = 0.85
-- A page of a list ends early once it holds this much, since Redis does nothing else meanwhile.
local PAGE_BYTES = 2097152

-- Return the bytes that Redis uses, its `maxmemory` (0 for none) and its machine's memory; or
-- nothing where INFO is not allowed.
local function memory()
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' then return end
  local function field(name) return tonumber(string.match(info, '\n' .. name .. ':(%d+)')) or 0 end
  return field('used_memory'), field('maxmemory'), field('total_system_memory')
end

-- Return the reason, if an owner may not add `bytes`. Its `share` is of `maxmemory`, or else of
-- `stated_bytes`, or else of the machine's memory. Where INFO is not allowed, a full Redis refuses
-- the change's ticket.
local function lack_of_room(owner, bytes, share, stated_bytes)
  local used, limit, machine = memory()
  if limit and limit > 0 then
    if used >= USABLE * limit then return {'store_full'} end
  else
    limit = tonumber(stated_bytes) > 0 and tonumber(stated_bytes) or machine or 0
  end
  local held, allowed = tonumber(call('HGET', USAGE, owner)) or 0, share * USABLE * limit
  if tonumber(share) < 1 and limit > 0 and held + bytes > allowed then
    return {'share_full', held, bytes, math.floor(allowed)}
  end
end

-- An id with a colon would name one of a record's other keys.
local function owns(owner, id, key)
  return not string.find(id, ':', 1, true) and call('HGET', key, 'owner') == owner
end
local function owns_job(owner, id) return owns(owner, id, job_key(id)) end
local function owns_dataset(owner, id) return owns(owner, id, dataset_key(id)) end

local function job_fields(id, left_out)
  local flat = {}
  for _, name in ipairs(call('HKEYS', job_key(id))) do
    if name ~= left_out then
      table.insert(flat, name)
      table.insert(flat, call('HGET', job_key(id), name))
    end
  end
  return flat
end

-- Look at a bounded stretch of an index below the score `before`. Return {score, fields} for each
-- id that `fields_of` accepts, the score to go on from if there may be more, and whether the page
-- is too large to go on.
local function page(index, before, most, fields_of)
  local stretch, found, bytes = 500, {}, 0
  local entries = call('ZREVRANGEBYSCORE', index, '(' .. before, '-inf', 'WITHSCORES', 'LIMIT', 0, stretch)
  for i = 1, #entries, 2 do
    local fields = fields_of(entries[i])
    if fields then
      table.insert(found, {entries[i + 1], fields})
      for _, value in ipairs(fields) do bytes = bytes + #value end
      if #found == tonumber(most) or bytes > PAGE_BYTES then
        return {found, entries[i + 1], bytes > PAGE_BYTES}
      end
    end
  end
  return {found, #entries == 2 * stretch and entries[#entries], false}
end

function steps.now() return now end

local function put_dataset(owner, id, share, stated_bytes, format, ttl, description, table_bytes)
  local refused = lack_of_room(owner, #description + #table_bytes, share, stated_bytes)
  if refused then return refused end
  call('HSET', dataset_key(id), 'format', format, 'owner', owner, 'expires', now + ttl,
    'description', description, 'table', table_bytes)
  index_dataset(owner, id, now)
  measure(owner, id)
  expire_at(owner, id, now + ttl)
  return {'made', now + ttl}
end

function steps.put_dataset(ticket, ...) return once(ticket, put_dataset, ...) end

function steps.get_dataset(owner, id, ...)
  return owns_dataset(owner, id) and call('HMGET', dataset_key(id), ...)
end

function steps.list_datasets(owner, before, most, ...)
  local names = {...}
  return page(PREFIX .. 'datasets:' .. owner, before, most, function(id)
    local fields = steps.get_dataset(owner, id, unpack(names))
    return fields and {id, unpack(fields)}
  end)
end

-- Return a data set's fields, or 'bulky' if its table has more than `most` bytes.
local function table_fields(id, most, ...)
  if call('HSTRLEN', dataset_key(id), 'table') > tonumber(most) then return 'bulky' end
  return call('HMGET', dataset_key(id), ...)
end

function steps.get_table(owner, id, ...) return owns_dataset(owner, id) and table_fields(id, ...) end

function steps.table_of(id, ...)
  local dataset = read(id, 'dataset').dataset
  return dataset and table_fields(dataset, ...)
end

local function delete_dataset(owner, id, problem)
  if not owns_dataset(owner, id) then return false end
  erase(owner, id)
  for _, job in ipairs(call('SMEMBERS', dataset_key(id) .. ':jobs')) do fail_job(job, problem) end
  return true
end

function steps.delete_dataset(ticket, ...) return once(ticket, delete_dataset, ...) end

function steps.find_repeat(idempotency)
  local id = call('GET', PREFIX .. 'idempotency:' .. idempotency)
  return id and job_fields(id)
end

-- `...` holds the job's fields. `inline_table` is empty unless the request brought its own data.
local function submit(id, most_queued, share, stated_bytes, inline_ttl, description, inline_table, ...)
  local flat, job = {...}, {}
  for i = 1, #flat, 2 do job[flat[i]] = flat[i + 1] end
  local earlier = job.idempotency and call('GET', PREFIX .. 'idempotency:' .. job.idempotency)
  if earlier then return {'repeat', earlier} end
  if call('SCARD', PREFIX .. 'queued:' .. job.owner) >= tonumber(most_queued) then
    return {'queue_full'}
  end
  local bytes = RESULT_BYTES + #job.request + #description + #inline_table
  local refused = lack_of_room(job.owner, bytes, share, stated_bytes)
  if refused then return refused end

  if job.inline then
    call('HSET', dataset_key(job.dataset), 'format', job.format, 'expires', now + inline_ttl,
      'description', description, 'table', inline_table)
    measure(job.owner, job.dataset)
  elseif job.dataset then
    if not owns_dataset(job.owner, job.dataset) then return {'no_dataset'} end
    call('SADD', dataset_key(job.dataset) .. ':jobs', id)
    call('PERSIST', dataset_key(job.dataset))
  end
  local sequence = call('INCR', PREFIX .. 'sequence')
  call('HSET', job_key(id), 'created', now, 'sequence', sequence, 'done', 0, 'spent', 0, ...)
  call('ZADD', PREFIX .. 'jobs:' .. job.owner, sequence, id)
  if job.idempotency then call('SET', PREFIX .. 'idempotency:' .. job.idempotency, id) end
  for part = 0, job.parts - 1 do call('RPUSH', job_key(id) .. ':todo', part) end
  if job.parts == '0' then call('RPUSH', job_key(id) .. ':todo', 'final') end
  set_status(id, 'queued')
  measure(job.owner, id)
  offer(id)
  send(job.lane, math.max(job.parts, 1))
  return {'made', id}
end

function steps.submit(ticket, ...)
  local answer = once(ticket, submit, ...)
  if answer[1] == 'made' or answer[1] == 'repeat' then answer[2] = job_fields(answer[2]) end
  return answer
end

function steps.get_job(owner, id)
  return owns_job(owner, id) and job_fields(id)
end

function steps.list_jobs(owner, before, most, status, test)
  return page(PREFIX .. 'jobs:' .. owner, before, most, function(id)
    local job = read(id, 'status', 'test')
    return job.status and (status == '' or job.status == status) and (test == '' or job.test == test)
      and job_fields(id, 'details')
  end)
end

local function cancel_job(owner, id) return owns_job(owner, id) and end_job(id, 'cancelled') end

function steps.cancel_job(ticket, ...)
  once(ticket, cancel_job, ...)
  return steps.get_job(...)
end

local function delete_job(owner, id)
  if not owns_job(owner, id) then return false end
  local job = read(id, 'idempotency', 'inline', 'dataset')
  end_job(id, 'cancelled')
  call('ZREM', DELIVERIES, id)
  if job.idempotency then call('DEL', PREFIX .. 'idempotency:' .. job.idempotency) end
  if job.inline then erase(owner, job.dataset) end
  erase(owner, id)
  return true
end

function steps.delete_job(ticket, ...) return once(ticket, delete_job, ...) end

local function redeliver(owner, id)
  local job = owns_job(owner, id) and read(id, 'status', 'webhook')
  if not (job and job.webhook) or is_open(job.status) then return false end
  schedule_delivery(id)
  settle_expiry(id)
  return true
end

function steps.redeliver(ticket, ...)
  once(ticket, redeliver, ...)
  return steps.get_job(...)
end

function steps.live_workers() return call('ZRANGEBYSCORE', WORKERS, now, '+inf') end

local function add_counts(...)
  local flat = {...}
  for i = 1, #flat, 2 do count(flat[i], flat[i + 1]) end
  return true
end

function steps.add_counts(ticket, ...) return once(ticket, add_counts, ...) end

function steps.status()
  local tasks, used, limit = {}, memory()
  for i, lane in ipairs(LANES) do tasks[i] = waiting(lane, math.huge) end
  return {#steps.live_workers(), call('ZCARD', DELIVERIES), tasks, call('HGETALL', METRICS),
    call('HGETALL', USAGE), used or false, limit or false}
end
