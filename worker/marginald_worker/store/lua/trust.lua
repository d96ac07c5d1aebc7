-- Whose answers a job may trust.
--
-- A job's `fingerprints` are digests of the functions that are known to give its stored values.
-- ANONYMOUS stands for clients that send none. Since one such client cannot be told from the
-- next, a worker checks their answers after any break, and drops them if they are another model's.

local ANONYMOUS = '-'
local MOST_FINGERPRINT_BYTES = 8192

local function knows(id, fingerprint)
  return string.find(get(id, 'fingerprints') or '', ' ' .. fingerprint .. ' ', 1, true) ~= nil
end

local function learn(id, fingerprint)
  if knows(id, fingerprint) then return end
  local known = (get(id, 'fingerprints') or '') .. ' ' .. fingerprint .. ' '
  call('HSET', job(id), 'fingerprints', string.sub(known, -MOST_FINGERPRINT_BYTES))
end

local function unlearn(id, fingerprint)
  local known = get(id, 'fingerprints') or ''
  local first, last = string.find(known, ' ' .. fingerprint .. ' ', 1, true)
  if not first then return end
  call('HSET', job(id), 'fingerprints', string.sub(known, 1, first - 1) .. string.sub(known, last + 1))
end

local function journal_length(id) return call('LLEN', part(id, 'journal')) end

-- Whoever has answered since the journal had this `length` may have another model. Until a check
-- has passed, only the entries before are `trusted`.
local function doubt(id, length)
  local trusted = math.min(length or journal_length(id), get(id, 'trusted') or math.huge)
  call('HSET', job(id), 'trusted', trusted)
  unlearn(id, ANONYMOUS)
end

local function has_doubtful(id) return journal_length(id) > (tonumber(get(id, 'trusted')) or math.huge) end

-- The next client may not be the last one.
local function mark_break(id, length)
  if has_doubtful(id) then call('HSET', job(id), 'mixed', 1) end
  doubt(id, length)
end

local function forget_doubtful(id)
  local journal = part(id, 'journal')
  while has_doubtful(id) do
    local entry = call('RPOP', journal)
    call('HINCRBY', job(id), 'bytes', -#entry)
    call('HINCRBY', job(id), 'evaluations', -struct.unpack('<I4', entry))
  end
end

ops.trust = fenced(function(id)
  call('DEL', part(id, 'probe'))
  call('HDEL', job(id), 'trusted', 'mixed')
  call('HINCRBY', job(id), 'passed_checks', 1)
  learn(id, ANONYMOUS)
end)

-- Forget what another model answered, so that `refine` can go on with the right one.
ops.distrust = fenced(function(id)
  call('DEL', part(id, 'probe'))
  forget_doubtful(id)
end)

-- Returns the number of entries to check a client's function against, and whether it is known.
ops.begin_check = for_owner(function(id, fingerprint)
  local length = tonumber(get(id, 'trusted')) or journal_length(id)
  return {length, fingerprint ~= ANONYMOUS and knows(id, fingerprint) and 1 or 0}
end)

-- A check that takes several batches keeps their answers here, apart from the journal.
local CHECK_TIME, MOST_CHECK_ANSWERS = 30 * 86400000, 256

ops.note_check = for_owner(function(id, batch, answer)
  local key = part(id, 'checks')
  if call('HLEN', key) >= MOST_CHECK_ANSWERS then call('DEL', key) end
  call('HSET', key, batch, answer)
  call('PEXPIRE', key, math.min(CHECK_TIME, get(id, 'retention')))
end)

ops.check_answers = for_owner(function(id, ...) return call('HMGET', part(id, 'checks'), ...) end)

-- The trailing arguments are the check's batches.
ops.end_check = for_owner(function(id, fingerprint, passed, ...)
  if ... then call('HDEL', part(id, 'checks'), ...) end
  if fingerprint == ANONYMOUS then return end
  if passed == '1' then learn(id, fingerprint) else unlearn(id, fingerprint) end
end)
