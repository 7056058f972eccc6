-- What every script shares. Times are milliseconds on the server's clock.
--
--   dataset:ID         hash   the table and its description
--   datasets:OWNER     zset   an owner's uploads, by the millisecond of each, made unique
--   dataset:ID:jobs    set    unfinished jobs that need it; it cannot expire while there are any
--   job:ID             hash   the request, the state, the result and the webhook's delivery
--   job:ID:todo        list   tasks to start: part numbers, or 'final', which makes the result
--   job:ID:parts       hash   the draws of finished parts
--   jobs:OWNER         zset   an owner's jobs, by sequence number
--   queued:OWNER       set    those of them that are queued
--   idempotency:HASH   string the job that an Idempotency-Key made; lives as long as the job
--   lane:LANE:OWNER    zset   an owner's jobs with a task to start, by priority
--   owners:LANE        set    the owners that have such jobs
--   turns:LANE         zset   owners, by the order in which each last started a task
--   lane:LANE          zset   jobs that release 0.1 has queued, until they are moved to the above
--   queue:short, :long list   Celery's queues: one message for each task that waits in the lane
--   leases             hash   the task that each claim holds, by the claim's token
--   claims:WORKER      hash   each process's last claim, and each lane's count of them
--   receipt:TICKET     string what a change by the API answered, for as long as it could come again
--   deliveries         zset   webhooks to send, by when they are due
--   expiring           zset   'OWNER ID' of data sets and ended jobs, by when they expire
--   sizes:OWNER        hash   the bytes that each of an owner's records is charged
--   usage              hash   the sum of those for each owner
--   erasures           hash   how many erasures were `made`, and how many are `purged` from the disk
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

local function job_key(id) return PREFIX .. 'job:' .. id end
local function dataset_key(id) return PREFIX .. 'dataset:' .. id end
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

-- Make a change at most once, and only while its caller waits. A ticket is a deadline on this clock
-- and a random name. A repeat gets the first answer, which must therefore hold nothing private.
local function once(ticket, change, ...)
  local key, deadline = PREFIX .. 'receipt:' .. ticket, tonumber(string.match(ticket, '^%d+'))
  if now >= deadline then error({err = 'LATE The call arrived after its deadline.'}) end
  local earlier = call('GET', key)
  if earlier then return cjson.decode(earlier) end
  local answer = change(...)
  call('SET', key, cjson.encode(answer), 'PXAT', deadline)
  return answer
end
