-- What follows the end of a record's life. Any API process or worker may run these at any time.

-- A data set that is due but still needed by a job is looked at again after this long.
local RECHECK_MS = 2000

local function sweep(most)
  local expired = {}
  for _, entry in ipairs(call('ZRANGEBYSCORE', EXPIRING, 0, '(' .. now, 'LIMIT', 0, most)) do
    local owner, id = string.match(entry, '(%S+) (%S+)')
    if call('EXISTS', record_key(id)) == 1 then
      call('ZADD', EXPIRING, now + RECHECK_MS, entry)
    else
      erase(owner, id)
      table.insert(expired, entry)
    end
  end
  return expired
end

-- Redis removes an expired record by itself. Take it off its owner's lists, and return 'OWNER ID'
-- of each. The ticket keeps the answer, so that a lost reply loses no line of the log.
function steps.sweep(ticket, most) return once(ticket, sweep, most) end

local function erasures()
  local counts = call('HMGET', ERASURES, 'made', 'purged')
  return tonumber(counts[1]) or 0, tonumber(counts[2]) or 0
end

-- Return the time, whether a record is due, and the counts of erasures made and purged.
function steps.look()
  return {now, #call('ZRANGEBYSCORE', EXPIRING, 0, '(' .. now, 'LIMIT', 0, 1), erasures()}
end

-- Return whether the append-only file is this attempt's to rewrite. One attempt a period wins.
function steps.take_compaction(attempt, period_ms)
  local key = PREFIX .. 'compacted'
  -- A longer period was set before the setting changed, or by release 0.1.
  if call('PTTL', key) > tonumber(period_ms) or call('PTTL', key) == -1 then call('DEL', key) end
  call('SET', key, attempt, 'NX', 'PX', period_ms)
  return call('GET', key) == attempt
end

-- A rewrite that began after this many erasures has ended.
function steps.purged(number)
  local made, purged = erasures()
  if tonumber(number) > purged then call('HSET', ERASURES, 'purged', math.min(number, made)) end
end

-- Enter records that release 0.1 stored in the ledger. For any other record this changes nothing.
function steps.adopt(dataset_ttl, ...)
  for _, id in ipairs({...}) do
    local fields = call('HMGET', record_key(id), 'owner', 'expires', 'inline', 'dataset')
    local owner, expires, inline, dataset = unpack(fields)
    if owner and not is_job(id) and not charged(owner, id) then
      index_dataset(owner, id, math.max(0, math.min(now, expires - dataset_ttl)))
      call('ZADD', EXPIRING, expires, owner .. ' ' .. id)
    end
    if owner and not charged(owner, id) then measure(owner, id) end
    if inline and not charged(owner, dataset) and call('EXISTS', dataset_key(dataset)) == 1 then
      measure(owner, dataset)
      if expires then call('ZADD', EXPIRING, expires, owner .. ' ' .. dataset) end
    end
  end
end
