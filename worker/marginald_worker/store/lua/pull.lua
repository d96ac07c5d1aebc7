-- Pull mode. A worker offers a round of points. Clients take it in batches, and their answers go
-- straight to the journal, so a round goes on whether or not a worker holds the job.
--
-- round: a hash of the open round. points: its rows. lent: when each open batch's lease ends.
-- batches: "first rows time" of each open batch, and "=digest rows" of each answered one.

local function rows_of(id, first, rows)
  local width = round(id, 'row_bytes')
  return call('GETRANGE', part(id, 'points'), first * width, (first + rows) * width - 1)
end

local function open_batch(id, batch)
  if not call('ZSCORE', part(id, 'lent'), batch) then return nil end
  return string.match(call('HGET', part(id, 'batches'), batch), '(%d+) (%d+) (%d+)')
end

local function answered_batch(id, batch)
  return string.match(call('HGET', part(id, 'batches'), batch) or '', '^=(%x+) (%d+)')
end

local function no_such_batch(id)
  return redis.error_reply(get(id, 'ended_at') and 'REFUSED job_ended' or 'REFUSED batch_not_found')
end

ops.offer = fenced(function(id, points, rows, probing, most_rows)
  if round(id, 'rows') or probing == '1' and not get(id, 'trusted') then return end
  call('SET', part(id, 'points'), points)
  call('HSET', part(id, 'round'), 'rows', rows, 'unanswered', rows, 'next', 0,
    'row_bytes', #points / rows, 'probing', probing, 'most_rows', most_rows, 'touched', now)
  tell('clients', 'offered', id)
end)

local function deserted(id, patience)
  local last_lease = tonumber(call('ZRANGE', part(id, 'lent'), -1, -1, 'WITHSCORES')[2]) or 0
  return now >= math.max(round(id, 'touched') or now, last_lease) + patience
end

-- A round is deserted once no client has been seen for `patience`.
ops.await_round = fenced(function(id, patience, failed_points)
  if not round(id, 'touched') then return 'answered' end
  local failed = tonumber(get(id, 'failed_points') or 0) > tonumber(failed_points)
  if failed and not get(id, 'trusted') then return 'failures' end
  if not deserted(id, patience) then return 'open' end
  return now >= round(id, 'touched') + get(id, 'retention') and 'abandoned' or 'deserted'
end)

-- The job waits in the queue until its round is answered, or `time_left` is up.
ops.park = fenced(function(id, patience, time_left)
  if not deserted(id, patience) then return false end
  even_when_full()
  mark_break(id)
  call('HSET', job(id), 'parked', 1)
  call('HDEL', part(id, 'round'), 'turned_away')
  call('HDEL', job(id), 'lost')
  enqueue(id, math.min(round(id, 'touched') + get(id, 'retention'), now + time_left))
  tell('clients', 'progress', id)
  return true
end)

ops.withdraw = fenced(close_round)

-- A lease is several times what the batch should take, so that a slow one is not paid twice.
local LEASE_MARGIN = 4

-- Work that takes less than this is not worth a request of its own.
local TRIVIAL_TIME = 50

local function seen(id)
  call('HSET', part(id, 'round'), 'touched', now)
  call('HDEL', job(id), 'parked')
  put_off_expiry(id)
end

local function end_round(id)
  close_round(id)
  if call('ZSCORE', QUEUE, id) then enqueue(id, now) else tell('workers', 'answered', id) end
end

-- A whole multiple of `fewest` rows. With several `workers` it is at most a share of what is left,
-- so batches shrink towards a round's end and all end together (guided self-scheduling).
local function batch_rows(id, fewest, most, workers)
  local left = round(id, 'rows') - round(id, 'next')
  local trivial = math.floor(TRIVIAL_TIME / math.max(get(id, 'point_time') or TRIVIAL_TIME, 1e-6))
  local least = math.min(trivial, math.ceil(round(id, 'rows') / workers))
  local rows = math.min(get(id, 'batch_size') or 1, math.max(math.ceil(left / workers), least))
  if rows < left then rows = math.max(1, math.floor(rows / fewest)) * fewest end
  return math.min(rows, most, left, round(id, 'most_rows') or left)
end

-- Whether a client with this fingerprint may take or answer batches. It is nil while the job has
-- no value to check it against, and another function is at work on the first.
local function admits(id, fingerprint, is_answering)
  if not knows(id, fingerprint) then
    local is_empty = journal_length(id) == 0
    local is_first = is_empty and (is_answering or call('ZCOUNT', part(id, 'lent'), now + 1, '+inf') == 0)
    if is_first then
      call('HSET', job(id), 'fingerprints', ' ' .. fingerprint .. ' ')
      call('HDEL', job(id), 'trusted')
    elseif fingerprint == ANONYMOUS then
      doubt(id)
    elseif is_empty then
      return nil
    else
      return false
    end
  end
  -- A function that the job knows needs no check by the worker, unless others have answered too.
  if fingerprint == ANONYMOUS or not get(id, 'trusted') then return true end
  if has_doubtful(id) then
    call('HSET', job(id), 'mixed', 1)
  else
    call('HDEL', job(id), 'trusted')
    call('HSETNX', job(id), 'passed_checks', 1)
    call('DEL', part(id, 'probe'))
  end
  return true
end

-- The round remembers how long the journal was when each batch's client was last heard from.
local function lease(id, batch, time)
  call('ZADD', part(id, 'lent'), now + math.ceil(time), batch)
  call('HSET', part(id, 'round'), 'heard:' .. batch, journal_length(id))
  seen(id)
end

local function renew(id, batch, shortest_lease, beat_lease)
  local ends = call('ZSCORE', part(id, 'lent'), batch)
  if not ends then return end
  if beat_lease ~= '' then call('HSET', part(id, 'round'), 'beats:' .. batch, beat_lease) end
  lease(id, batch, round(id, 'beats:' .. batch) or math.max(shortest_lease, ends - now))
end

-- `holding` lists the batches that the client is still working on, whose leases are renewed.
-- `beat_lease` is the lease of a client that has promised heartbeats, or empty.
ops.lend = for_owner(function(id, fewest, most, workers, holding, fingerprint, beat_lease, shortest_lease)
  if get(id, 'source') ~= 'pull' then return redis.error_reply('REFUSED not_a_pull_job') end
  if get(id, 'ended_at') then return redis.error_reply('REFUSED job_ended') end
  for held in string.gmatch(holding, '[^,%s]+') do renew(id, held, shortest_lease, beat_lease) end
  if most == '0' then return false end
  local admitted = admits(id, fingerprint, false)
  if admitted == false then return redis.error_reply('REFUSED check_needed') end
  if round(id, 'probing') == 1 and not get(id, 'trusted') then end_round(id) end
  local batch, first, rows = due(part(id, 'lent'), 1)[1], round(id, 'next'), nil
  if not first then return false end
  if not admitted or not batch and first >= round(id, 'rows') then
    if holding == '' then call('HSETNX', part(id, 'round'), 'turned_away', 1) end
    return false
  elseif batch then
    first, rows = open_batch(id, batch)
    -- This client may have come when the batch's own fell silent, and have answered since.
    if fingerprint == ANONYMOUS and journal_length(id) > 0 then
      mark_break(id, round(id, 'heard:' .. batch))
    end
  else
    rows = batch_rows(id, fewest, most, workers)
    batch = 'b' .. call('HINCRBY', job(id), 'batch_count', 1)
  end
  local expected = rows * (get(id, 'point_time') or 0)
  call('HSET', part(id, 'batches'), batch, string.format('%d %d %d', first, rows, now))
  lease(id, batch, tonumber(beat_lease) or math.max(shortest_lease, LEASE_MARGIN * expected))
  call('HSET', part(id, 'round'), 'next', math.max(round(id, 'next'), first + rows),
    'beats:' .. batch, beat_lease)
  call('HDEL', part(id, 'round'), 'turned_away')
  return {batch, rows_of(id, first, rows)}
end)

-- End the leases that no heartbeat keeps, but for the client's own.
ops.take_over = for_owner(function(id, holding)
  local own = {}
  for held in string.gmatch(holding, '[^,%s]+') do own[held] = true end
  for _, batch in ipairs(call('ZRANGE', part(id, 'lent'), 0, -1)) do
    if not own[batch] and not round(id, 'beats:' .. batch) then
      call('ZADD', part(id, 'lent'), 'LT', now, batch)
    end
  end
end)

ops.give_back = for_owner(function(id, batch, reason)
  if not open_batch(id, batch) then return no_such_batch(id) end
  call('ZADD', part(id, 'lent'), now, batch)
  if reason ~= '' then
    call('HSET', job(id), 'client_error', reason)
    tell('clients', 'progress', id)
  end
  tell('clients', 'offered', id)
end)

-- What the API needs to read an answer. An answered batch has no points any more.
ops.loan = for_owner(function(id, batch)
  local first, rows, lent_at = open_batch(id, batch)
  local points = first and rows_of(id, first, rows) or ''
  rows = rows or select(2, answered_batch(id, batch))
  if not rows then return no_such_batch(id) end
  return {
    tonumber(rows), points, now - (lent_at or now), tonumber(get(id, 'batch_size') or 1),
    get(id, 'columns'),
  }
end)

-- The trailing arguments are those of `record`.
ops.answer = for_owner(function(id, batch, fingerprint, digest, batch_size, point_time, ...)
  local entry, _, columns, failures = ...
  local earlier = answered_batch(id, batch)
  if earlier then return earlier == digest or redis.error_reply('REFUSED batch_already_answered') end
  local _, rows = open_batch(id, batch)
  if not rows then return no_such_batch(id) end
  if not admits(id, fingerprint, true) then return redis.error_reply('REFUSED check_needed') end
  -- Another client's first answer has settled the columns since this one was read.
  if columns ~= '' and columns ~= (get(id, 'columns') or columns) then return false end
  if round(id, 'probing') == 1 then
    call('RPUSH', part(id, 'probe'), entry)
  else
    record(id, ...)
  end
  call('ZREM', part(id, 'lent'), batch)
  call('HSET', part(id, 'batches'), batch, '=' .. digest .. ' ' .. rows)
  call('HSET', job(id), 'batch_size', batch_size, 'point_time', point_time)
  call('HDEL', job(id), 'client_error')
  call('HDEL', part(id, 'round'), 'turned_away', 'heard:' .. batch, 'beats:' .. batch)
  seen(id)
  if call('HINCRBY', part(id, 'round'), 'unanswered', -rows) == 0 then
    end_round(id)
  elseif failures ~= '0' then
    tell('workers', 'answered', id)
  end
  return true
end)
