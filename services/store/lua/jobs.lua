-- The changes of a job's state that several roles make.

local function set_status(id, status)
  local job = read(id, 'owner', 'status')
  if job.status == status then return end
  if is_open(job.status) then count('now ' .. job.status, -1) end
  if is_open(status) then count('now ' .. status) end
  call(status == 'queued' and 'SADD' or 'SREM', PREFIX .. 'queued:' .. job.owner, id)
  call('HSET', job_key(id), 'status', status)
end

-- Let an ended job expire, unless its webhook is still to be delivered. Its inline data goes with
-- it at the latest, and waits for no webhook.
local function settle_expiry(id)
  local job = read(id, 'owner', 'expires', 'delivery', 'idempotency', 'inline', 'dataset')
  local idempotency = job.idempotency and PREFIX .. 'idempotency:' .. job.idempotency
  if job.inline and call('EXISTS', dataset_key(job.dataset)) == 1 then
    local own = call('HGET', dataset_key(job.dataset), 'expires') or job.expires
    expire_at(job.owner, job.dataset, math.min(own, job.expires))
  end
  if job.delivery == 'pending' then
    call('ZREM', EXPIRING, job.owner .. ' ' .. id)
    call('PERSIST', job_key(id))
    if idempotency then call('PERSIST', idempotency) end
  else
    expire_at(job.owner, id, job.expires)
    if idempotency then call('PEXPIREAT', idempotency, job.expires) end
  end
end

local function schedule_delivery(id)
  call('HSET', job_key(id), 'delivery', 'pending', 'delivery_failures', 0, 'delivery_due', now)
  call('ZADD', DELIVERIES, now, id)
end

-- The only way in which a job ends. It does nothing to a job that has ended already.
local function end_job(id, status, ...)
  local job = read(id, 'owner', 'status', 'test', 'lane', 'dataset', 'inline', 'retention', 'webhook')
  if not is_open(job.status) then return false end
  set_status(id, status)
  call('HSET', job_key(id), 'finished', now, 'expires', now + job.retention, ...)
  dequeue(job.lane, job.owner, id)
  withdraw(job.lane, call('LLEN', job_key(id) .. ':todo'))
  call('DEL', job_key(id) .. ':todo', job_key(id) .. ':parts')
  if job.dataset and not job.inline then
    local dataset = dataset_key(job.dataset)
    call('SREM', dataset .. ':jobs', id)
    local expires = call('HGET', dataset, 'expires')
    if expires and call('EXISTS', dataset .. ':jobs') == 0 then call('PEXPIREAT', dataset, expires) end
  end
  if job.webhook then schedule_delivery(id) end
  measure(job.owner, id)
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
