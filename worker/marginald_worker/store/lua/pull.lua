-- Pull mode. A worker offers a round of points. Clients take it in batches, and their answers go
-- straight to the journal, so a round goes on whether or not a worker holds the job.
--
-- round: a hash of the open round. points: its rows. lent: when each open batch's lease ends.
-- batches: "first rows time" of each open batch, and "=digest rows" of each answered one.

local function round(id, field) return tonumber(call('HGET', part(id, 'round'), field)) end

-- Whoever answers next may be another client with another model. Until a probe has passed, only
-- the entries before this one are `trusted`.
local function doubt(id) call('HSETNX', job(id), 'trusted', call('LLEN', part(id, 'journal'))) end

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

ops.offer = fenced(function(id, points, rows, probing)
  if round(id, 'rows') then return end
  call('SET', part(id, 'points'), points)
  call('DEL', part(id, 'probe'))
  call('HSET', part(id, 'round'), 'rows', rows, 'unanswered', rows, 'next', 0,
    'row_bytes', #points / rows, 'probing', probing, 'touched', now)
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
  doubt(id)
  call('HSET', job(id), 'parked', 1)
  call('HDEL', job(id), 'lost')
  enqueue(id, math.min(round(id, 'touched') + get(id, 'retention'), now + time_left))
  tell('clients', 'progress', id)
  return true
end)

ops.withdraw = fenced(close_round)

ops.trust = fenced(function(id)
  call('DEL', part(id, 'probe'))
  call('HDEL', job(id), 'trusted')
end)

-- Forget what another model answered, so that `refine` can go on with the right one.
ops.distrust = fenced(forget_doubtful)

-- A lease is several times what the batch should take, so that a slow one is not paid twice.
local LEASE_MARGIN = 4

-- Work that takes less than this is not worth a request of its own.
local TRIVIAL_TIME = 50

local function seen(id)
  call('HSET', part(id, 'round'), 'touched', now)
  call('HDEL', job(id), 'parked')
end

-- A whole multiple of `fewest` rows. With several `workers` it is at most a share of what is left,
-- so batches shrink towards a round's end and all end together (guided self-scheduling).
local function batch_rows(id, fewest, most, workers)
  local left = round(id, 'rows') - round(id, 'next')
  local trivial = math.floor(TRIVIAL_TIME / math.max(get(id, 'point_time') or TRIVIAL_TIME, 1e-6))
  local least = math.min(trivial, math.ceil(round(id, 'rows') / workers))
  local rows = math.min(get(id, 'batch_size') or 1, math.max(math.ceil(left / workers), least))
  if rows < left then rows = math.max(1, math.floor(rows / fewest)) * fewest end
  return math.min(rows, most, left)
end

-- `holding` lists the batches that the client is still working on, whose leases are renewed.
ops.lend = for_owner(function(id, fewest, most, workers, holding, shortest_lease)
  if get(id, 'source') ~= 'pull' then return redis.error_reply('REFUSED not_a_pull_job') end
  if get(id, 'ended_at') then return redis.error_reply('REFUSED job_ended') end
  for held in string.gmatch(holding, '[^,%s]+') do
    if call('ZSCORE', part(id, 'lent'), held) then
      call('ZADD', part(id, 'lent'), 'GT', now + shortest_lease, held)
      seen(id)
    end
  end
  if most == '0' then return false end
  local batch, first, rows = due(part(id, 'lent'), 1)[1], round(id, 'next'), nil
  if batch then
    first, rows = open_batch(id, batch)
    doubt(id)
  elseif first and first < round(id, 'rows') then
    rows = batch_rows(id, fewest, most, workers)
    batch = 'b' .. call('HINCRBY', job(id), 'batch_count', 1)
  else
    return false
  end
  local lease = math.max(shortest_lease, LEASE_MARGIN * rows * (get(id, 'point_time') or 0))
  call('HSET', part(id, 'batches'), batch, string.format('%d %d %d', first, rows, now))
  call('ZADD', part(id, 'lent'), now + math.ceil(lease), batch)
  call('HSET', part(id, 'round'), 'next', math.max(round(id, 'next'), first + rows))
  seen(id)
  return {batch, rows_of(id, first, rows), get(id, 'request')}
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
    get(id, 'columns'), get(id, 'request'),
  }
end)

-- The trailing arguments are those of `record`.
ops.answer = for_owner(function(id, batch, digest, batch_size, point_time, ...)
  local entry, _, columns, failures = ...
  local earlier = answered_batch(id, batch)
  if earlier then return earlier == digest or redis.error_reply('REFUSED batch_already_answered') end
  local _, rows = open_batch(id, batch)
  if not rows then return no_such_batch(id) end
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
  seen(id)
  if call('HINCRBY', part(id, 'round'), 'unanswered', -rows) == 0 then
    close_round(id)
    if call('ZSCORE', QUEUE, id) then enqueue(id, now) else tell('workers', 'answered', id) end
  elseif failures ~= '0' then
    tell('workers', 'answered', id)
  end
  return true
end)
