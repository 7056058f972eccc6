-- What the API does. A step sees only the things of the owner that it is given.

-- New work is refused well before Redis is full, which leaves room for results and for Celery.
local function has_room()
  local info = call('INFO', 'memory')
  local most = tonumber(string.match(info, '\nmaxmemory:(%d+)'))
  return most == 0 or tonumber(string.match(info, '\nused_memory:(%d+)')) < 0.85 * most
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

function steps.put_dataset(owner, id, format, ttl, description, table_bytes)
  if not has_room() then return false end
  local expires = now + ttl
  call('HSET', dataset_key(id), 'format', format, 'owner', owner, 'expires', expires,
    'description', description, 'table', table_bytes)
  call('PEXPIREAT', dataset_key(id), expires)
  return expires
end

function steps.get_dataset(owner, id, ...)
  return owns_dataset(owner, id) and call('HMGET', dataset_key(id), ...)
end

function steps.delete_dataset(owner, id, problem)
  if not owns_dataset(owner, id) then return false end
  call('DEL', dataset_key(id))
  for _, job in ipairs(call('SMEMBERS', dataset_key(id) .. ':jobs')) do fail_job(job, problem) end
  return true
end

function steps.find_repeat(idempotency)
  local id = call('GET', PREFIX .. 'idempotency:' .. idempotency)
  return id and job_fields(id)
end

-- `...` holds the job's fields. `inline_table` is empty unless the request brought its own data.
function steps.submit(id, most_queued, description, inline_table, ...)
  local flat, job = {...}, {}
  for i = 1, #flat, 2 do job[flat[i]] = flat[i + 1] end
  if call('EXISTS', job_key(id)) == 1 then return {'made', job_fields(id), 1} end
  local earlier = job.idempotency and steps.find_repeat(job.idempotency)
  if earlier then return {'repeat', earlier, 0} end
  if call('SCARD', PREFIX .. 'queued:' .. job.owner) >= tonumber(most_queued) then
    return {'queue_full'}
  end
  if not has_room() then return {'store_full'} end

  if job.inline then
    call('HSET', dataset_key(job.dataset), 'format', job.format, 'description', description,
      'table', inline_table)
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
  offer(id)
  return {'made', job_fields(id), math.min(wakes(64), math.max(job.parts, 1))}
end

function steps.get_job(owner, id)
  return owns_job(owner, id) and job_fields(id)
end

-- Look at a bounded stretch of an owner's jobs below the sequence number `before`. Return the
-- matches, and the number to go on from if there may be more.
function steps.list_jobs(owner, before, most, status, test)
  local stretch, found = 500, {}
  local entries = call('ZREVRANGEBYSCORE', PREFIX .. 'jobs:' .. owner, '(' .. before, '-inf',
    'WITHSCORES', 'LIMIT', 0, stretch)
  for i = 1, #entries, 2 do
    local job = read(entries[i], 'status', 'test')
    if job.status and (status == '' or job.status == status) and (test == '' or job.test == test) then
      table.insert(found, job_fields(entries[i], 'details'))
      if #found == tonumber(most) then return {found, entries[i + 1]} end
    end
  end
  return {found, #entries == 2 * stretch and entries[#entries]}
end

function steps.cancel_job(owner, id)
  if not owns_job(owner, id) then return false end
  end_job(id, 'cancelled')
  return job_fields(id)
end

function steps.delete_job(owner, id)
  if not owns_job(owner, id) then return false end
  end_job(id, 'cancelled')
  call('HSET', job_key(id), 'expires', 0, 'delivery', 'erased')
  settle_expiry(id)
  call('ZREM', DELIVERIES, id)
  call('ZREM', PREFIX .. 'jobs:' .. owner, id)
  return true
end

function steps.redeliver(owner, id)
  if not owns_job(owner, id) then return false end
  local job = read(id, 'status', 'webhook')
  if job.webhook and not is_open(job.status) then
    schedule_delivery(id)
    settle_expiry(id)
  end
  return job_fields(id)
end

function steps.status()
  return {call('ZCOUNT', WORKERS, now, '+inf'), call('ZCARD', DELIVERIES), call('HGETALL', METRICS)}
end
