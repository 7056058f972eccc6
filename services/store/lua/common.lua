-- What every script shares. Times are milliseconds on the server's clock.
--
--   dataset:ID         hash   the table and its description
--   dataset:ID:jobs    set    unfinished jobs that need it; it cannot expire while there are any
--   job:ID             hash   the request, the state, the result and the webhook's delivery
--   job:ID:todo        list   tasks to start: part numbers, or 'final', which makes the result
--   job:ID:parts       hash   the draws of finished parts
--   jobs:OWNER         zset   an owner's jobs, by sequence number
--   queued:OWNER       set    those of them that are queued
--   idempotency:HASH   string the job that an Idempotency-Key made; lives as long as the job
--   lane:short, :long  zset   jobs with a task to start, by priority
--   queue:short, :long list   Celery's queues: one message for each task that waits in the lane
--   leases             hash   the task that each claim holds, by the claim's token
--   claims:WORKER      hash   each process's last claim, and each lane's count of them
--   receipt:TICKET     string what a change by the API answered, for as long as it could come again
--   deliveries         zset   webhooks to send, by when they are due
--   expiring           zset   'OWNER ID' by the time when jobs:OWNER should forget it
--   workers            zset   live workers, by when their heartbeat runs out
--   compacted          string exists while the last rewrite of the append-only file is recent
--   metrics            hash   counters
--
-- Any call can arrive late, arrive twice, or lose its reply. Each file says why that does no harm.

local call = redis.call
local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local LEASES, DELIVERIES = PREFIX .. 'leases', PREFIX .. 'deliveries'
local WORKERS, METRICS = PREFIX .. 'workers', PREFIX .. 'metrics'
local LANES = {'short', 'long'}
-- A message takes 400 bytes, and a long job can have thousands of tasks. Upkeep sends the rest.
local MAX_MESSAGES = 10000

local function job_key(id) return PREFIX .. 'job:' .. id end
local function dataset_key(id) return PREFIX .. 'dataset:' .. id end
local function lane_key(lane) return PREFIX .. 'lane:' .. lane end
local function queue_key(lane) return PREFIX .. 'queue:' .. lane end
local function claims_key(worker) return PREFIX .. 'claims:' .. worker end
local function count(name, by) call('HINCRBYFLOAT', METRICS, name, by or 1) end
local function is_open(status) return status == 'queued' or status == 'running' end

-- Return the named fields of a job as a table, with false for those that are absent.
local function read(id, ...)
  local names, job = {...}, {}
  for i, value in ipairs(call('HMGET', job_key(id), ...)) do job[names[i]] = value end
  return job
end

local function all_leases()
  local flat, leases = call('HGETALL', LEASES), {}
  for i = 1, #flat, 2 do leases[flat[i]] = cjson.decode(flat[i + 1]) end
  return leases
end

local function set_status(id, status)
  local job = read(id, 'owner', 'status')
  if job.status == status then return end
  if is_open(job.status) then count('now ' .. job.status, -1) end
  if is_open(status) then count('now ' .. status) end
  call(status == 'queued' and 'SADD' or 'SREM', PREFIX .. 'queued:' .. job.owner, id)
  call('HSET', job_key(id), 'status', status)
end

-- Count the tasks that wait in a lane, but stop at `most`. A short job is one task.
local function waiting(lane, most)
  if lane == 'short' then return math.min(call('ZCARD', lane_key(lane)), most) end
  local tasks = 0
  for _, id in ipairs(call('ZRANGE', lane_key(lane), 0, -1)) do
    tasks = tasks + call('LLEN', job_key(id) .. ':todo')
    if tasks >= most then return most end
  end
  return tasks
end

-- Send Celery messages (protocol 2). Sent from here, they are stored with the change that they
-- announce, even by a full Redis.
local sent = 0
local function send(lane, messages)
  local queue = queue_key(lane)
  for _ = 1, math.min(messages, MAX_MESSAGES - call('LLEN', queue)) do
    sent = sent + 1
    local id = redis.sha1hex(table.concat({clock[1], clock[2], sent}, ' '))
    call('LPUSH', queue, cjson.encode({
      body = '[["' .. lane .. '"], {}, {}]',
      ['content-type'] = 'application/json',
      ['content-encoding'] = 'utf-8',
      headers = {lang = 'py', task = RUN_TASK, id = id, argsrepr = "('" .. lane .. "',)"},
      properties = {delivery_tag = id, delivery_info = {exchange = '', routing_key = queue}},
    }))
  end
end

local function withdraw(lane, messages)
  if messages > 0 then call('LTRIM', queue_key(lane), messages, -1) end
end

-- Put a job in its lane if it has a task to start. Short jobs go in order of arrival. Long ones go
-- by when they could be done, so that a job of a minute passes a job of an hour, yet none starves.
local function offer(id)
  local job = read(id, 'lane', 'sequence', 'cost', 'parts')
  local left = call('LLEN', job_key(id) .. ':todo')
  if left == 0 then return call('ZREM', lane_key(job.lane), id) end
  local score = job.sequence
  if job.lane == 'long' then score = now + 1000 * job.cost * left / math.max(job.parts, 1) end
  call('ZADD', lane_key(job.lane), score, id)
end

-- Let an ended job expire, unless its webhook is still to be delivered.
local function settle_expiry(id)
  local job = read(id, 'owner', 'expires', 'delivery', 'idempotency', 'inline', 'dataset')
  local keys = {job_key(id)}
  if job.idempotency then table.insert(keys, PREFIX .. 'idempotency:' .. job.idempotency) end
  if job.inline then table.insert(keys, dataset_key(job.dataset)) end
  local entry = job.owner .. ' ' .. id
  if job.delivery == 'pending' then
    call('ZREM', PREFIX .. 'expiring', entry)
    for _, key in ipairs(keys) do call('PERSIST', key) end
  else
    call('ZADD', PREFIX .. 'expiring', job.expires, entry)
    for _, key in ipairs(keys) do call('PEXPIREAT', key, job.expires) end
  end
end

local function schedule_delivery(id)
  call('HSET', job_key(id), 'delivery', 'pending', 'delivery_failures', 0, 'delivery_due', now)
  call('ZADD', DELIVERIES, now, id)
end

-- The only way in which a job ends. It does nothing to a job that has ended already.
local function end_job(id, status, ...)
  local job = read(id, 'status', 'test', 'lane', 'dataset', 'inline', 'retention', 'webhook')
  if not is_open(job.status) then return false end
  set_status(id, status)
  call('HSET', job_key(id), 'finished', now, 'expires', now + job.retention, ...)
  call('ZREM', lane_key(job.lane), id)
  withdraw(job.lane, call('LLEN', job_key(id) .. ':todo'))
  call('DEL', job_key(id) .. ':todo', job_key(id) .. ':parts')
  if job.dataset and not job.inline then
    local dataset = dataset_key(job.dataset)
    call('SREM', dataset .. ':jobs', id)
    local expires = call('HGET', dataset, 'expires')
    if expires and call('EXISTS', dataset .. ':jobs') == 0 then call('PEXPIREAT', dataset, expires) end
  end
  if job.webhook then schedule_delivery(id) end
  settle_expiry(id)
  count('ended ' .. job.test .. ' ' .. status)
  call('PUBLISH', PREFIX .. 'ended', id)
  return true
end

local function fail_job(id, problem)
  if end_job(id, 'failed', 'error', problem) then count('failure ' .. cjson.decode(problem).code) end
end

-- End a lease and queue its task again. With `problem`, its holder was lost: the third such loss of
-- one task fails the job with that problem.
local function give_back(token, lease, problem)
  call('HDEL', LEASES, token)
  local id = lease.job
  if not is_open(read(id, 'status').status) then return end
  if problem then
    if call('HINCRBY', job_key(id), 'losses ' .. lease.task, 1) >= 3 then return fail_job(id, problem) end
    count('retries')
  end
  call('LPUSH', job_key(id) .. ':todo', lease.task)
  offer(id)
  send(lease.lane, 1)
  for _, other in pairs(all_leases()) do
    if other.job == id then return end
  end
  set_status(id, 'queued')
end
