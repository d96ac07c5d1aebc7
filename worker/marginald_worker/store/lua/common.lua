-- The stored format, and what the other files share. They are joined into one script, whose
-- first argument names a function in `ops`. PREFIX holds the format's version.
--
-- A script that fails is not rolled back. So a job is added to its next set before it is removed
-- from its last, and at worst it is run again. News may fail, and nothing else does for it.

local call = redis.call
local ops = {}

-- The server's clock is the only one, so machines need not agree. Times are in milliseconds.
local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

-- Sorted sets, scored by time. A job that has not ended is in exactly one of QUEUE and LEASES.
local QUEUE = PREFIX .. 'queue' -- job: when it may be claimed
local LEASES = PREFIX .. 'leases' -- job: when its worker is given up for lost
local WEBHOOKS = PREFIX .. 'webhooks' -- job: when its webhook is next tried
local EXPIRY = PREFIX .. 'expiry' -- "job owner": when it leaves its owner's list
local WORKERS = PREFIX .. 'workers' -- worker: when it is given up for lost
local RESTING = PREFIX .. 'resting' -- job: since when it could move from memory to a file
local COUNTS = PREFIX .. 'counts' -- a hash of metrics

-- A full Redis refuses a script only if its first write can take memory. So what must be refused
-- starts with an addition, and what must work starts with this removal of nothing.
local function even_when_full() call('ZREM', LEASES, '') end

local function job(id) return PREFIX .. 'job:' .. id end
local function part(id, name) return job(id) .. ':' .. name end
local function owned(owner, name) return PREFIX .. 'owner:' .. owner .. ':' .. name end

local JOB_FIELDS = {
  'status', 'source', 'model', 'seed', 'label', 'refines', 'created_at', 'started_at', 'ended_at',
  'expires_at', 'stage', 'parked', 'evaluations', 'cdf_error', 'converged', 'error', 'delivery',
  'parameters', 'expected_evaluations', 'has_interim', 'failed_points', 'model_errors',
  'client_error',
}

local function get(id, field) return call('HGET', job(id), field) end

-- A job that is queued for later than this waits for a client, with no end.
local NEVER = now + 10 * 365 * 86400000

local function is_kept_for_good(id) return tonumber(get(id, 'retention')) >= FOR_GOOD end

local function round(id, field) return tonumber(call('HGET', part(id, 'round'), field)) end

local function hash_bytes(key)
  local bytes = 0
  for _, field in ipairs(call('HKEYS', key)) do bytes = bytes + call('HSTRLEN', key, field) end
  return bytes
end

-- Of a job's request, evaluations, checkpoint and result.
local function stored_bytes(id)
  if get(id, 'shelved') then return tonumber(get(id, 'shelved')) end
  return get(id, 'bytes') + (get(id, 'result_bytes') or hash_bytes(part(id, 'result')))
    + call('HSTRLEN', job(id), 'request') + call('HSTRLEN', job(id), 'summary')
    + call('STRLEN', part(id, 'earlier')) + call('STRLEN', part(id, 'checkpoint'))
end

-- What a job waits for, if anything: a word, and a number that goes with it.
local function wait_of(id)
  if get(id, 'ended_at') then return false end
  local queued_at = tonumber(call('ZSCORE', QUEUE, id))
  if (queued_at or now) <= now and call('ZCOUNT', WORKERS, now, '+inf') == 0 then return 'worker' end
  if queued_at and queued_at <= now then return 'queue ' .. call('ZRANK', QUEUE, id) end
  if round(id, 'turned_away') then return 'leases ' .. round(id, 'unanswered') end
  return get(id, 'parked') and 'client'
end

-- The job as its owner sees it: names and values in turn.
local function view(id, with_summary)
  local shown = {
    'id', id, 'summary', with_summary and get(id, 'summary') or false, 'wait', wait_of(id),
    'stored_bytes', string.format('%d', stored_bytes(id)),
  }
  for i, value in ipairs(call('HMGET', job(id), unpack(JOB_FIELDS))) do
    table.insert(shown, JOB_FIELDS[i])
    table.insert(shown, value)
  end
  return shown
end

-- The members of a sorted set whose time has come.
local function due(key, most) return call('ZRANGEBYSCORE', key, '-inf', now, 'LIMIT', 0, most) end

-- News only wakes those who wait; they also look for themselves now and then.
local function tell(audience, news, id)
  redis.pcall('PUBLISH', PREFIX .. audience, news .. ' ' .. id)
end

local function count(id, name, amount)
  call('HINCRBYFLOAT', COUNTS, name, amount)
  call('PEXPIRE', COUNTS, get(id, 'retention'))
end

local function enqueue(id, time)
  call('ZADD', QUEUE, time, id)
  call('HINCRBY', job(id), 'attempt', 1)
  call('ZREM', LEASES, id)
  if time <= now then tell('workers', 'queued', id) else call('HDEL', job(id), 'tried') end
  if time > NEVER and is_kept_for_good(id) then call('ZADD', RESTING, now, id) end
end

local function close_round(id)
  call('DEL', part(id, 'round'), part(id, 'points'), part(id, 'lent'))
end

-- Take a job from the queue, its worker and its pull clients.
local function stop(id)
  call('SREM', owned(get(id, 'owner'), 'active'), id)
  call('HINCRBY', job(id), 'attempt', 1)
  call('HDEL', job(id), 'parked', 'expected_evaluations')
  call('DEL', part(id, 'probe'))
  close_round(id)
  call('ZREM', QUEUE, id)
  call('ZREM', LEASES, id)
  tell('workers', 'ended', id)
  tell('clients', 'ended', id)
end

-- The keys that outlive a job's end.
local function kept_keys(id)
  local keys = {job(id)}
  local names = 'journal earlier interim result batches checkpoint former_checkpoint '
  for name in string.gmatch(names .. (get(id, 'imported_parts') or ''), '%S+') do
    keys[#keys + 1] = part(id, name)
  end
  keys[#keys + 1] = get(id, 'idempotency') or nil
  return keys
end

-- A pull job whose client leaves now is kept at least until then.
local function put_off_expiry(id)
  if not is_kept_for_good(id) then call('HSET', job(id), 'expires_at', now + get(id, 'retention')) end
end

-- Start the time for which an ended job is kept.
local function keep(id)
  if is_kept_for_good(id) then return call('ZADD', RESTING, now, id) end
  local expires_at = now + get(id, 'retention')
  call('HSET', job(id), 'expires_at', expires_at)
  call('ZADD', EXPIRY, expires_at, id .. ' ' .. get(id, 'owner'))
  for _, key in ipairs(kept_keys(id)) do call('PEXPIREAT', key, expires_at) end
end

local function finish(id, status)
  call('HSET', job(id), 'status', status, 'stage', status, 'ended_at', now)
  if get(id, 'delivery') then call('ZADD', WEBHOOKS, now, id) end
  count(id, status, 1)
  keep(id)
  stop(id)
end

local function enlist(id, owner)
  -- Microseconds, so that no two jobs tie and the score can serve as a cursor.
  call('ZADD', owned(owner, 'jobs'), string.format('%d%06d', clock[1], clock[2]), id)
end

local function unlist(id, owner)
  call('ZREM', RESTING, id)
  call('ZREM', owned(owner, 'jobs'), id)
  call('ZREM', EXPIRY, id .. ' ' .. owner)
  call('ZREM', WEBHOOKS, id)
end

-- Add an answered batch to the journal. Progress clears the job of having killed its workers.
local function record(id, entry, rows, columns, failures, last_failure)
  call('RPUSH', part(id, 'journal'), entry)
  if columns ~= '' then call('HSETNX', job(id), 'columns', columns) end
  call('HINCRBY', job(id), 'evaluations', rows)
  call('HINCRBY', job(id), 'bytes', #entry)
  if last_failure ~= '' then
    call('HINCRBY', job(id), 'failed_points', failures)
    call('HSET', job(id), 'model_errors', last_failure)
  end
  call('HDEL', job(id), 'lost', 'announced', 'deaths')
  count(id, 'evaluations', rows)
  tell('clients', 'progress', id)
end

-- Entries `first` to `last` of a list, counted from 0, cut short after about 8 MiB.
local function page(key, first, last)
  local entries, bytes = {}, 0
  for i = first, math.min(last, first + 999, call('LLEN', key) - 1) do
    entries[#entries + 1] = call('LINDEX', key, i)
    bytes = bytes + #entries[#entries]
    if bytes > 2 ^ 23 then break end
  end
  return entries
end

-- Store the pairs of arguments from `first` on in a hash. They may be too many for Lua's stack.
local function store_arguments(key, first)
  for i = first, #ARGV, 2 do call('HSET', key, ARGV[i], ARGV[i + 1]) end
end

-- Note that a job is in use. Returns a refusal if it must first be read back from its file.
local function use(id)
  if get(id, 'shelved') then return redis.error_reply('REFUSED shelved ' .. id) end
  if get(id, 'unused') then redis.pcall('HDEL', job(id), 'unused') end -- the disk may be full
end

-- An operation of the API: another owner's job does not exist.
local function for_owner(operation)
  return function(id, owner, ...)
    if get(id, 'owner') ~= owner then return redis.error_reply('REFUSED job_not_found') end
    return use(id) or operation(id, ...)
  end
end

-- An operation of a worker: only the newest attempt may read or write.
local function fenced(operation)
  return function(id, attempt, ...)
    if get(id, 'attempt') ~= attempt then return redis.error_reply('REFUSED superseded') end
    return operation(id, ...)
  end
end
