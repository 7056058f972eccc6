-- The queues. In each of two lanes every owner has its own, and the owners take turns.

local LANES = {'short', 'long'}
-- A message takes 400 bytes, and a long job can have thousands of tasks. Upkeep sends the rest.
local MAX_MESSAGES = 10000

local function lane_key(lane, owner) return PREFIX .. 'lane:' .. lane .. ':' .. owner end
local function owners_key(lane) return PREFIX .. 'owners:' .. lane end

local function enqueue(lane, owner, id, priority)
  call('ZADD', lane_key(lane, owner), priority, id)
  call('SADD', owners_key(lane), owner)
end

local function dequeue(lane, owner, id)
  call('ZREM', lane_key(lane, owner), id)
  if call('EXISTS', lane_key(lane, owner)) == 0 then call('SREM', owners_key(lane), owner) end
end

-- Return the owners with jobs in a lane. Release 0.1 has one queue for all owners, which its API
-- goes on filling during an upgrade, so this first moves whatever is there.
local function owners_in(lane)
  local shared = PREFIX .. 'lane:' .. lane
  local entries = call('ZRANGE', shared, 0, -1, 'WITHSCORES')
  for i = 1, #entries, 2 do
    local owner = read(entries[i], 'owner').owner
    if owner then enqueue(lane, owner, entries[i], entries[i + 1]) end
  end
  if #entries > 0 then call('DEL', shared) end
  return call('SMEMBERS', owners_key(lane))
end

-- Queue a job if it has a task to start. An owner's short jobs go in order of arrival. Its long ones
-- go by when they could be done, so that a job of a minute passes a job of an hour, yet none starves.
local function offer(id)
  local job = read(id, 'owner', 'lane', 'sequence', 'cost', 'parts')
  local left = call('LLEN', job_key(id) .. ':todo')
  if left == 0 then return dequeue(job.lane, job.owner, id) end
  local priority = job.sequence
  if job.lane == 'long' then priority = now + 1000 * job.cost * left / math.max(job.parts, 1) end
  enqueue(job.lane, job.owner, id, priority)
end

-- Return an owner's first job in a lane. Release 0.1 can end one and leave it here.
local function first_job(lane, owner)
  while true do
    local id = call('ZRANGE', lane_key(lane, owner), 0, 0)[1]
    if not id or call('EXISTS', job_key(id) .. ':todo') == 1 then return id end
    dequeue(lane, owner, id)
  end
end

-- Return the job whose turn it is, and its owner: the one with the fewest tasks running in the lane
-- and, among equals, the one that has waited longest since it started a task.
local function next_job(lane, leases)
  local running, best = {}, nil
  for _, lease in pairs(leases) do
    if lease.lane == lane and lease.owner then running[lease.owner] = (running[lease.owner] or 0) + 1 end
  end
  for _, owner in ipairs(owners_in(lane)) do
    local id, tasks = first_job(lane, owner), running[owner] or 0
    local turn = tonumber(call('ZSCORE', PREFIX .. 'turns:' .. lane, owner)) or 0
    if id and (not best or tasks < best.tasks or tasks == best.tasks and turn < best.turn) then
      best = {id = id, owner = owner, tasks = tasks, turn = turn}
    end
  end
  if best then return best.id, best.owner end
end

local function end_turn(lane, owner)
  local turns = PREFIX .. 'turns:' .. lane
  call('ZADD', turns, (call('ZRANGE', turns, -1, -1, 'WITHSCORES')[2] or 0) + 1, owner)
end

-- Count the tasks that wait in a lane, but stop at `most`. A short job is one task.
local function waiting(lane, most)
  local tasks = 0
  for _, owner in ipairs(owners_in(lane)) do
    if lane == 'short' then
      tasks = tasks + call('ZCARD', lane_key(lane, owner))
    else
      for _, id in ipairs(call('ZRANGE', lane_key(lane, owner), 0, -1)) do
        tasks = tasks + call('LLEN', job_key(id) .. ':todo')
        if tasks >= most then return most end
      end
    end
  end
  return math.min(tasks, most)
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
