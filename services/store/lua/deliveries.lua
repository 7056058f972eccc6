-- The schedule of webhook deliveries. A claim that nobody hears of only delays its deliveries.

local KEPT_ATTEMPTS = 100

-- How many due deliveries are searched for one whose owner is not busy.
local MAX_SEARCHED = 20000

-- Take deliveries that are due, except those of the busy owners in `...`. Each comes due again after
-- `hold_ms` unless it is recorded, so a sender that dies loses nothing. Return the time at which
-- they do, and the jobs.
function steps.claim(most, hold_ms, ...)
  local jobs, is_busy = {}, {}
  for _, owner in ipairs({...}) do is_busy[owner] = true end
  local searched = next(is_busy) and MAX_SEARCHED or most
  for _, id in ipairs(call('ZRANGEBYSCORE', DELIVERIES, 0, now, 'LIMIT', 0, searched)) do
    if #jobs == tonumber(most) then break end
    if not is_busy[call('HGET', job_key(id), 'owner')] then
      call('ZADD', DELIVERIES, now + hold_ms, id)
      table.insert(jobs, call('HGETALL', job_key(id)))
    end
  end
  return {now + hold_ms, jobs}
end

-- `state` is 'delivered', 'failed', or 'pending' with a retry after `delay_ms`. An attempt is known
-- by when it began, and counts once.
function steps.record(id, held_until, attempt, state, delay_ms)
  local job = read(id, 'status', 'attempts')
  if not job.status then return end
  local attempts = cjson.decode(job.attempts or '[]')
  attempt = cjson.decode(attempt)
  for _, earlier in ipairs(attempts) do
    if earlier.at == attempt.at then return end
  end
  table.insert(attempts, attempt)
  if #attempts > KEPT_ATTEMPTS then table.remove(attempts, 1) end
  call('HSET', job_key(id), 'attempts', cjson.encode(attempts))
  count('delivery ' .. state)
  -- Meanwhile the owner asked for it again, or another sender took over: that schedule stands.
  if tonumber(call('ZSCORE', DELIVERIES, id)) ~= tonumber(held_until) then return end
  call('HSET', job_key(id), 'delivery', state, 'delivery_due', now + delay_ms)
  if state == 'pending' then
    call('HINCRBY', job_key(id), 'delivery_failures', 1)
    call('ZADD', DELIVERIES, now + delay_ms, id)
  else
    call('ZREM', DELIVERIES, id)
    settle_expiry(id)
  end
end
