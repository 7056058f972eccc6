-- What a pool process does. Each claim has its own token, and every later step names the token, the
-- job and the task. A step that matches no lease changes nothing: that is why a job gets exactly
-- one outcome, and its own.

-- Wrap a step, which is then given the lease, and runs only while the job wants the work.
local function fenced(step)
  return function(token, id, task, ...)
    local text = call('HGET', LEASES, token)
    local lease = text and cjson.decode(text)
    if not (lease and lease.job == id and lease.task == task) then return false end
    if is_open(read(id, 'status').status) then return step(token, lease, ...) end
    return false
  end
end

local function release(token, lease)
  call('HDEL', LEASES, token)
  call('HINCRBY', job_key(lease.job), 'spent', now - lease.since)
end

local function granted(lease) return {lease.task, call('HGETALL', job_key(lease.job))} end

-- Take a lane's next task, for one message. A process numbers its claims upward, so a repeat gets
-- the same task and a late one gets none. Return 'busy' if this worker may not take it.
function steps.claim(token, number, lane, worker, pid, slots, lease_ms)
  local leases, claims = all_leases(), claims_key(worker)
  local unheard = leases[token]
  if unheard and is_open(read(unheard.job, 'status').status) then return granted(unheard) end
  if unheard then give_back(token, unheard) end
  if tonumber(number) <= tonumber(call('HGET', claims, pid) or 0) then return false end
  -- Without its upkeep, a worker could not keep a lease.
  local tended, running = call('EXISTS', claims) == 1, 0
  if tended then call('HSET', claims, pid, number) end
  for other, lease in pairs(leases) do
    if lease.worker == worker and lease.pid == tonumber(pid) then
      -- The process has moved on, so the store has lost the end of this lease.
      give_back(other, lease)
    elseif lease.worker == worker and lease.lane == lane then
      running = running + 1
    end
  end
  local id, owner = next_job(lane, leases)
  if not id then return false end
  if not tended or running >= tonumber(slots) then
    send(lane, 1)
    return 'busy'
  end
  local lease = {job = id, task = call('LPOP', job_key(id) .. ':todo'), lane = lane, owner = owner,
    worker = worker, pid = tonumber(pid), since = now, ends = now + lease_ms}
  offer(id)
  end_turn(lane, owner)
  set_status(id, 'running')
  call('HSETNX', job_key(id), 'started', now)
  call('HSET', LEASES, token, cjson.encode(lease))
  call('HINCRBY', claims, lane, 1)
  return granted(lease)
end

steps.table = fenced(function(_, lease, ...)
  return call('HMGET', dataset_key(read(lease.job, 'dataset').dataset), ...)
end)

steps.parts = fenced(function(_, lease) return call('HGETALL', job_key(lease.job) .. ':parts') end)

-- Return whether to go on. Progress never goes back, and a `total` of zero leaves it as it is.
steps.report = fenced(function(_, lease, done, total)
  local job = read(lease.job, 'done', 'total')
  if total ~= '0' and (total ~= job.total or tonumber(done) > tonumber(job.done)) then
    call('HSET', job_key(lease.job), 'done', done, 'total', total)
  end
  return true
end)

steps.save_part = fenced(function(token, lease, units, draws)
  release(token, lease)
  local key = job_key(lease.job)
  call('HSET', key .. ':parts', lease.task, draws)
  call('HINCRBY', key, 'done', units)
  local owner = read(lease.job, 'owner').owner
  charge(owner, lease.job, (charged(owner, lease.job) or 0) + #draws)
  if call('HLEN', key .. ':parts') == tonumber(call('HGET', key, 'parts')) then
    call('RPUSH', key .. ':todo', 'final')
    offer(lease.job)
    send(lease.lane, 1)
  end
  return true
end)

local succeed = fenced(function(token, lease, summary, details, seconds, bucket)
  release(token, lease)
  local job = read(lease.job, 'test', 'total')
  count('seconds ' .. job.test, seconds)
  count('bucket ' .. job.test .. ' ' .. bucket)
  return end_job(lease.job, 'succeeded', 'summary', summary, 'details', details, 'done', job.total,
    'claim', token)
end)

-- Return whether this claim made the job's result, now or in a call whose reply was lost.
function steps.succeed(token, id, ...)
  return succeed(token, id, ...) or read(id, 'claim').claim == token
end

steps.fail = fenced(function(token, lease, problem)
  release(token, lease)
  fail_job(lease.job, problem)
  return true
end)

-- End a lease whose step was refused. If the job still wants the task, it is queued again.
function steps.abandon(token, id, task)
  local lease = all_leases()[token]
  if lease and lease.job == id and lease.task == task then give_back(token, lease) end
end
