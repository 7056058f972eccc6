-- What each worker does several times a second for its own pool, and for workers that fell silent.

local HEARTBEAT = 4000

local function forget_expired()
  for _, entry in ipairs(call('ZRANGEBYSCORE', PREFIX .. 'expiring', 0, now, 'LIMIT', 0, 500)) do
    local owner, id = string.match(entry, '(%S+) (%S+)')
    call('ZREM', PREFIX .. 'jobs:' .. owner, id)
    call('ZREM', PREFIX .. 'expiring', entry)
  end
  call('ZREMRANGEBYSCORE', WORKERS, 0, now)
end

-- Renew this worker's leases, enforce the time limit, and (if `sweep`) queue again what others
-- lost. Return its leases as {holder, pid, job, wanted}, and how many processes it should wake.
function steps.tend(worker, ready, slots, lease_ms, most_ms, sweep, lost_problem, late_problem)
  -- Writes go to disk, so renew only what has aged.
  if ready == '1' and (tonumber(call('ZSCORE', WORKERS, worker)) or 0) < now + HEARTBEAT / 2 then
    call('ZADD', WORKERS, now + HEARTBEAT, worker)
  end
  local own, running = {}, {short = 0, long = 0}
  for holder, lease in pairs(all_leases()) do
    if lease.worker == worker then
      if lease.ends < now + 0.75 * lease_ms then
        lease.ends = now + lease_ms
        call('HSET', LEASES, holder, cjson.encode(lease))
      end
      local spent = read(lease.job, 'spent').spent
      if spent and spent + now - lease.since > tonumber(most_ms) then
        fail_job(lease.job, late_problem)
      end
      running[lease.lane] = running[lease.lane] + 1
      table.insert(own, {holder, lease.pid, lease.job, is_open(read(lease.job, 'status').status)})
    elseif sweep == '1' and lease.ends < now then
      give_back(holder, lease, lost_problem)
    end
  end
  forget_expired()
  local startable = 0
  for lane, busy in pairs(running) do
    if call('ZCARD', lane_key(lane)) > 0 then startable = startable + slots - busy end
  end
  return {own, wakes(math.min(startable, slots + 1 - #own))}
end

-- The process behind a lease is dead. With `fatal`, its job fails at once with the problem.
function steps.lose(holder, job, problem, fatal)
  local lease = all_leases()[holder]
  if not lease then return end
  -- It may have moved on to another job just before it was killed, which is no fault of that job.
  if lease.job ~= job then return give_back(holder, lease) end
  if fatal == '1' then fail_job(job, problem) end
  give_back(holder, lease, problem)
end

-- The worker is stopping: hand its tasks back, which is no fault of theirs.
function steps.leave(worker)
  for holder, lease in pairs(all_leases()) do
    if lease.worker == worker then give_back(holder, lease) end
  end
  call('ZREM', WORKERS, worker)
end
