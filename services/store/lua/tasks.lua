-- What a pool process does. It holds at most one lease, and a step whose lease is gone changes
-- nothing: that is why a job gets exactly one outcome.

local function lease_of(holder)
  local text = call('HGET', LEASES, holder)
  return text and cjson.decode(text)
end

-- End the holder's lease, and return it if its job still wants the work.
local function release(holder)
  local lease = lease_of(holder)
  if not lease then return false end
  call('HDEL', LEASES, holder)
  if not is_open(read(lease.job, 'status').status) then return false end
  call('HINCRBY', job_key(lease.job), 'spent', now - lease.since)
  return lease
end

-- Take the next task. A worker runs at most `slots` tasks of each lane and has one process more
-- than that, so long jobs never shut short ones out, nor short ones long.
function steps.claim(holder, worker, pid, slots, lease_ms)
  -- A lease that is here already was granted in a reply that never arrived.
  local unheard = lease_of(holder)
  if unheard then give_back(holder, unheard) end
  local running = {short = 0, long = 0}
  for _, lease in pairs(all_leases()) do
    if lease.worker == worker then running[lease.lane] = running[lease.lane] + 1 end
  end
  for _, lane in ipairs({'short', 'long'}) do
    local id = running[lane] < tonumber(slots) and call('ZRANGE', lane_key(lane), 0, 0)[1]
    if id then
      local task = call('LPOP', job_key(id) .. ':todo')
      offer(id)
      set_status(id, 'running')
      call('HSETNX', job_key(id), 'started', now)
      call('HSET', LEASES, holder, cjson.encode({job = id, task = task, lane = lane,
        worker = worker, pid = tonumber(pid), since = now, ends = now + lease_ms}))
      return {task, call('HGETALL', job_key(id))}
    end
  end
  return false
end

-- Return whether to go on. A `total` of zero leaves the progress as it is.
function steps.report(holder, done, total)
  local lease = lease_of(holder)
  if not (lease and is_open(read(lease.job, 'status').status)) then return false end
  if total ~= '0' then call('HSET', job_key(lease.job), 'done', done, 'total', total) end
  return true
end

function steps.save_part(holder, units, draws)
  local lease = release(holder)
  if not lease then return end
  local key = job_key(lease.job)
  call('HSET', key .. ':parts', lease.task, draws)
  call('HINCRBY', key, 'done', units)
  if call('HLEN', key .. ':parts') == tonumber(call('HGET', key, 'parts')) then
    call('RPUSH', key .. ':todo', 'final')
    offer(lease.job)
  end
end

function steps.succeed(holder, summary, details, seconds, bucket)
  local lease = release(holder)
  if not lease then return false end
  local job = read(lease.job, 'test', 'total')
  count('seconds ' .. job.test, seconds)
  count('bucket ' .. job.test .. ' ' .. bucket)
  return end_job(lease.job, 'succeeded', 'summary', summary, 'details', details, 'done', job.total)
end

function steps.fail(holder, problem)
  local lease = release(holder)
  if lease then fail_job(lease.job, problem) end
end

function steps.abandon(holder)
  local lease = lease_of(holder)
  if lease then give_back(holder, lease) end
end
