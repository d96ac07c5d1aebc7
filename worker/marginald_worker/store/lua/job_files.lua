-- Jobs on their way to and from files: exports, imports, and the shelf.
--
-- A job that is `shelved` has only its hash in memory, less its request and summary. The field
-- holds its size. A job is marked `unused` some time before that, and any use removes the mark.

local READERS = {
  string = function(key) return {call('GET', key)} end,
  hash = function(key) return call('HGETALL', key) end,
  set = function(key) return call('SMEMBERS', key) end,
  zset = function(key) return call('ZRANGE', key, 0, -1, 'WITHSCORES') end,
  list = function(key) return call('LLEN', key) end,
  none = function() return {} end,
}

-- The type and contents of each key at one moment. Of a list, which only grows, just its length.
function ops.snapshot(...)
  local found = {}
  for i, key in ipairs({...}) do
    local kind = call('TYPE', key).ok
    found[i] = {kind, READERS[kind](key)}
  end
  return found
end

-- Whether nothing but a request of its owner's can make the job move.
local function rests(id)
  if call('EXISTS', job(id)) == 0 or get(id, 'shelved') or not is_kept_for_good(id) then return false end
  return get(id, 'ended_at') or (tonumber(call('ZSCORE', QUEUE, id)) or now) > NEVER
end

-- Some of the jobs that nobody has used for `time`.
function ops.unused(time)
  local found = {}
  for _, id in ipairs(call('ZRANGEBYSCORE', RESTING, '-inf', now - time, 'LIMIT', 0, 100)) do
    call('ZREM', RESTING, id)
    if rests(id) then
      call('ZADD', RESTING, now, id)
      local awaits_webhook = call('ZSCORE', WEBHOOKS, id)
      if not awaits_webhook and call('HSETNX', job(id), 'unused', 1) == 0 then found[#found + 1] = id end
    end
  end
  return found
end

-- Drop the keys that are now in the job's file, unless it has been used meanwhile.
function ops.shelve(id, ...)
  if not (rests(id) and get(id, 'unused')) then return false end
  even_when_full()
  call('HSET', job(id), 'shelved', string.format('%d', stored_bytes(id)))
  call('HDEL', job(id), 'request', 'summary', 'unused')
  call('ZREM', RESTING, id)
  if ... then call('UNLINK', ...) end
  return true
end

function ops.peek(id) return view(id, true) end

-- Make a job of the keys that an import has written under the id `draft`. It gets the id `wanted`
-- if that is free. Returns whether it is new, and its id. The trailing arguments name its parts.
function ops.adopt(draft, wanted, owner, ...)
  if get(wanted, 'owner') == owner then
    local is_same = true
    for _, field in ipairs({'created_at', 'evaluations', 'converged'}) do
      is_same = is_same and get(wanted, field) == get(draft, field)
    end
    if is_same then return {0, wanted} end
  end
  local id = call('EXISTS', job(wanted)) == 0 and wanted or draft
  call('HSET', job(draft), 'owner', owner, 'imported_parts', table.concat({...}, ' '))
  for _, suffix in ipairs({'', ...}) do
    local from = suffix == '' and job(draft) or part(draft, suffix)
    call('PERSIST', from)
    if id ~= draft then call('RENAME', from, suffix == '' and job(id) or part(id, suffix)) end
  end
  if not get(id, 'ended_at') then
    call('HSET', job(id), 'status', 'cancelled', 'stage', 'cancelled', 'ended_at', now)
  end
  keep(id)
  stop(id)
  enlist(id, owner)
  return {1, id}
end
