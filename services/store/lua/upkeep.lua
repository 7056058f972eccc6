-- What each worker does several times a second for its own pool, and for workers that fell silent.
-- Each step acts on the state that it finds, or on one claim's token, so it can come at any time.

local HEARTBEAT = 4000

-- Writes go to disk, so renew only what has aged.
local function keep_alive(worker, healthy, lease_ms)
  if healthy ~= '1' then
    call('ZREM', WORKERS, worker)
  elseif (tonumber(call('ZSCORE', WORKERS, worker)) or 0) < now + HEARTBEAT / 2 then
    call('ZADD', WORKERS, now + HEARTBEAT, worker)
  end
  if call('PTTL', claims_key(worker)) < 0.75 * lease_ms then
    call('HSETNX', claims_key(worker), 'short', 0)
    call('PEXPIRE', claims_key(worker), lease_ms)
  end
end

-- Renew this worker's leases, enforce the time limit, and queue again what others had lost by the
-- time `swept_to`. Return the time; its leases as {token, pid, job, wanted}; and {lane, claims so
-- far} for each lane in which it could start a task that waits.
function steps.tend(worker, healthy, slots, lease_ms, most_ms, swept_to, lost_problem, late_problem)
  keep_alive(worker, healthy, lease_ms)
  local own, running = {}, {short = 0, long = 0}
  for token, lease in pairs(all_leases()) do
    if lease.worker == worker then
      if lease.ends < now + 0.75 * lease_ms then
        lease.ends = now + lease_ms
        call('HSET', LEASES, token, cjson.encode(lease))
      end
      local spent = read(lease.job, 'spent').spent
      if spent and spent + now - lease.since > tonumber(most_ms) then
        fail_job(lease.job, late_problem)
      end
      running[lease.lane] = running[lease.lane] + 1
      table.insert(own, {token, lease.pid, lease.job, is_open(read(lease.job, 'status').status)})
    elseif lease.ends < tonumber(swept_to) then
      give_back(token, lease, lost_problem)
    end
  end
  call('ZREMRANGEBYSCORE', WORKERS, 0, now)
  local startable = {}
  for lane, busy in pairs(running) do
    if busy < tonumber(slots) and #own <= tonumber(slots) and #owners_in(lane) > 0 then
      table.insert(startable, {lane, call('HGET', claims_key(worker), lane) or '0'})
    end
  end
  return {now, own, startable}
end

-- Match each queue to its lane. A message may only be on its way to a process, so a lane is sent no
-- more than it lacked at the last look, which `...` gives. Return what each still lacks.
function steps.match_queues(...)
  local lacked, lacks = {...}, {}
  for i, lane in ipairs(LANES) do
    local missing = waiting(lane, MAX_MESSAGES) - call('LLEN', queue_key(lane))
    local lost = math.max(0, math.min(missing, tonumber(lacked[i] or 0)))
    withdraw(lane, -missing)
    send(lane, lost)
    lacks[i] = math.max(0, missing - lost)
  end
  -- Celery's one queue in the first release, whose API may go on filling it during an upgrade.
  call('DEL', PREFIX .. 'wake')
  return lacks
end

-- The process behind a lease is dead. With `fatal`, its job fails at once with the problem.
function steps.lose(worker, token, pid, problem, fatal)
  for other, lease in pairs(all_leases()) do
    if other == token then
      if fatal == '1' then fail_job(lease.job, problem) end
      give_back(token, lease, problem)
    elseif lease.worker == worker and lease.pid == tonumber(pid) then
      -- It moved on to this task just before it was killed, which is no fault of the task.
      give_back(other, lease)
    end
  end
end

-- The worker has stopped its pool: hand its tasks back, which is no fault of theirs.
function steps.leave(worker)
  for token, lease in pairs(all_leases()) do
    if lease.worker == worker then give_back(token, lease) end
  end
  call('ZREM', WORKERS, worker)
end
