-- What workers do: claim jobs, keep their leases, write to them, and deliver webhooks.

local function claim(id, lease, lapsed)
  even_when_full()
  call('ZADD', LEASES, now + lease, id)
  call('ZREM', QUEUE, id)
  if lapsed and get(id, 'announced') then call('HINCRBY', job(id), 'deaths', 1) end
  call('HSETNX', job(id), 'started_at', now)
  if get(id, 'status') == 'queued' then
    call('HSET', job(id), 'status', 'running', 'stage', 'starting')
  end
  tell('clients', 'progress', id)
  return {
    id, call('HINCRBY', job(id), 'attempt', 1), call('HINCRBY', job(id), 'starts', 1),
    call('HINCRBY', job(id), 'lost', lapsed and 1 or 0), now - get(id, 'started_at'), get(id, 'request'),
    get(id, 'searched'),
  }
end

-- A job whose worker is lost comes first, for it has waited longest.
function ops.claim(lease, take_over)
  local lapsed = take_over == '1' and due(LEASES, 1)[1]
  local id = lapsed or due(QUEUE, 1)[1]
  return id and claim(id, lease, lapsed) or false
end

-- The newest job that was queued after `since`, and has not passed the queue in this way before.
-- Returns when it was queued, and the claim.
function ops.claim_newest(lease, since)
  for _, id in ipairs(call('ZREVRANGEBYSCORE', QUEUE, now, '(' .. since, 'LIMIT', 0, 1000)) do
    if not get(id, 'tried') then
      local claimed = {tonumber(call('ZSCORE', QUEUE, id)), claim(id, lease, false)}
      call('HSET', job(id), 'tried', 1)
      return claimed
    end
  end
  return false
end

-- Takes jobs and attempt numbers in turn. Returns whether each is still this worker's, and
-- whether other jobs are waiting.
function ops.beat(worker, lease, ...)
  call('ZREMRANGEBYSCORE', WORKERS, '-inf', now)
  call('ZADD', WORKERS, now + lease, worker)
  call('PEXPIREAT', WORKERS, string.format('%d', call('ZRANGE', WORKERS, -1, -1, 'WITHSCORES')[2]))
  local held, current = {...}, {}
  for i = 1, #held, 2 do
    local newest = get(held[i], 'attempt') == held[i + 1]
    if newest then call('ZADD', LEASES, now + lease, held[i]) end
    current[#current + 1] = newest and 1 or 0
  end
  for _, expired in ipairs(due(EXPIRY, 1000)) do unlist(string.match(expired, '(%S+) (.*)')) end
  return {current, #due(QUEUE, 1)}
end

function ops.leave(worker) return call('ZREM', WORKERS, worker) end

-- The job gets its place in the queue back.
ops.release = fenced(function(id)
  even_when_full()
  enqueue(id, math.min(now, get(id, 'created_at')))
end)

ops.absolve = fenced(function(id) return call('HDEL', job(id), 'lost') end)

-- A worker names the point that it evaluates next, and learns how many have died at that one.
ops.announce = fenced(function(id, point)
  if get(id, 'announced') ~= point then call('HSET', job(id), 'announced', point, 'deaths', 0) end
  return get(id, 'deaths')
end)

ops.report = fenced(function(id, stage, cdf_error, expected)
  call('HSET', job(id), 'stage', stage, 'cdf_error', cdf_error, 'expected_evaluations', expected)
  tell('clients', 'progress', id)
end)

local FIRST_INTERIM_FIELD = 4
ops.store_interim = fenced(function(id)
  call('HSET', job(id), 'has_interim', 1)
  call('UNLINK', part(id, 'interim'))
  store_arguments(part(id, 'interim'), FIRST_INTERIM_FIELD)
  tell('clients', 'progress', id)
end)

ops.earlier = fenced(function(id) return call('GET', part(id, 'earlier')) end)

ops.journal_state = fenced(function(id)
  return {
    journal_length(id), get(id, 'bytes') + call('STRLEN', part(id, 'checkpoint')),
    get(id, 'columns'), get(id, 'trusted'), tonumber(get(id, 'inherited') or 0),
    tonumber(get(id, 'given_as_data') or 0), tonumber(get(id, 'failed_points') or 0),
    tonumber(get(id, 'passed_checks') or 0),
    tonumber(get(id, 'mixed') or 0),
  }
end)

ops.store_checkpoint = fenced(function(id, state) call('SET', part(id, 'checkpoint'), state) end)

ops.checkpoints = fenced(function(id)
  return call('MGET', part(id, 'checkpoint'), part(id, 'former_checkpoint'))
end)

ops.entries = fenced(function(id, list, first, last)
  return page(part(id, list), tonumber(first), tonumber(last))
end)

-- `position` makes it safe to send again after a lost connection. The trailing arguments are
-- names of metrics and amounts, in turn.
ops.append = fenced(function(id, position, entry, rows, columns, failures, last_failure, ...)
  if call('LLEN', part(id, 'journal')) > tonumber(position) then return end
  record(id, entry, rows, columns, failures, last_failure)
  local amounts = {...}
  for i = 1, #amounts, 2 do count(id, amounts[i], amounts[i + 1]) end
end)

ops.fail = fenced(function(id, problem)
  even_when_full()
  call('HSET', job(id), 'error', problem)
  finish(id, 'failed')
end)

local FIRST_RESULT_FIELD = 7
ops.succeed = fenced(function(id, summary, converged, cdf_error)
  even_when_full()
  store_arguments(part(id, 'result'), FIRST_RESULT_FIELD)
  call('HSET', job(id), 'summary', summary, 'converged', converged, 'cdf_error', cdf_error)
  call('HSET', job(id), 'result_bytes', hash_bytes(part(id, 'result')))
  call('HDEL', job(id), 'has_interim')
  call('UNLINK', part(id, 'interim'))
  finish(id, 'succeeded')
end)

-- A delivery that is claimed and never reported comes due again.
function ops.claim_webhook(lease)
  local id = due(WEBHOOKS, 1)[1]
  if not id then return false end
  if call('EXISTS', job(id)) == 0 then
    call('ZREM', WEBHOOKS, id)
    return false
  end
  even_when_full()
  call('ZADD', WEBHOOKS, now + lease, id)
  return {view(id, true), get(id, 'request'), now - get(id, 'ended_at')}
end

function ops.report_webhook(id, delivery, retry_in)
  if not call('ZSCORE', WEBHOOKS, id) or call('EXISTS', job(id)) == 0 then return end
  even_when_full()
  call('HSET', job(id), 'delivery', delivery)
  if retry_in == '' then call('ZREM', WEBHOOKS, id) else call('ZADD', WEBHOOKS, now + retry_in, id) end
end
