-- What the API does with jobs and named models.

local INHERITED_FIELDS = {
  'evaluations', 'bytes', 'columns', 'trusted', 'given_as_data', 'fingerprints',
}

local function copy_part(parent, name, id, new_name)
  call('COPY', part(parent, name), part(id, new_name), 'REPLACE')
  call('PERSIST', part(id, new_name))
end

-- For another posterior a method asks for other points, so the stored ones are its data at once,
-- and its checkpoint becomes the former one.
local function inherit(id, parent)
  for _, name in ipairs({'journal', 'earlier', 'former_checkpoint'}) do
    copy_part(parent, name, id, name)
  end
  if get(id, 'takes_checkpoint') then
    local name = get(id, 'new_parameters') and 'former_checkpoint' or 'checkpoint'
    copy_part(parent, 'checkpoint', id, name)
  end
  call('HSET', job(id), 'refines', parent)
  for _, field in ipairs(INHERITED_FIELDS) do
    local value = get(parent, field)
    if value then call('HSET', job(id), field, value) end
  end
  mark_break(id)
  -- Only a pull client can vouch for what one has answered.
  if get(id, 'source') ~= 'pull' then forget_doubtful(id) end
  call('HSET', job(id), 'inherited', call('LLEN', part(id, 'journal')))
  if get(id, 'new_parameters') then call('HSET', job(id), 'given_as_data', get(id, 'trusted')) end
end

-- `key` is a digest of the Idempotency-Key, and `fingerprint` of the body that came with it.
-- `evaluations` are the request's earlier ones. The trailing arguments are fields of the job.
function ops.submit(id, owner, most_waiting, key, fingerprint, parent, evaluations, ...)
  local idempotency = owned(owner, 'idempotency:' .. key)
  local earlier = key ~= '' and call('GET', idempotency)
  if earlier then
    if get(earlier, 'fingerprint') == fingerprint then return use(earlier) or view(earlier, true) end
    return redis.error_reply('REFUSED idempotency_key_reused')
  end
  if parent ~= '' and get(parent, 'owner') ~= owner then
    return redis.error_reply('REFUSED job_not_found')
  end
  local refusal = parent ~= '' and use(parent)
  if refusal then return refusal end
  if call('SCARD', owned(owner, 'active')) >= tonumber(most_waiting) then
    return redis.error_reply('REFUSED too_many_jobs')
  end
  call('HSET', job(id), 'owner', owner, 'status', 'queued', 'stage', 'queued', 'created_at', now,
    'evaluations', 0, 'bytes', 0, ...)
  call('PEXPIRE', job(id), get(id, 'retention')) -- in case it never reaches the queue
  if parent ~= '' then inherit(id, parent) end
  if evaluations ~= '' then call('SET', part(id, 'earlier'), evaluations) end
  call('PERSIST', job(id))
  if get(id, 'source') == 'pull' then put_off_expiry(id) end
  enqueue(id, now)
  enlist(id, owner)
  call('SADD', owned(owner, 'active'), id)
  if key ~= '' then
    call('HSET', job(id), 'idempotency', idempotency, 'fingerprint', fingerprint)
    call('SET', idempotency, id)
  end
  return view(id)
end

ops.job = for_owner(function(id) return view(id, true) end)

ops.fields = for_owner(function(id, ...) return call('HMGET', job(id), ...) end)

ops.result_fields = for_owner(function(id, ...)
  if get(id, 'status') ~= 'succeeded' then return redis.error_reply('REFUSED no_result') end
  return call('HMGET', part(id, 'result'), ...)
end)

ops.interim = for_owner(function(id) return call('HGETALL', part(id, 'interim')) end)

ops.interim_fields = for_owner(function(id, ...) return call('HMGET', part(id, 'interim'), ...) end)

ops.evaluations = for_owner(function(id, first)
  return {get(id, 'columns'), page(part(id, 'journal'), tonumber(first), math.huge)}
end)

-- Returns the cursor of the next page, if there is one, and the jobs.
function ops.list(owner, before, limit)
  local found = call('ZREVRANGEBYSCORE', owned(owner, 'jobs'), '(' .. before, '-inf',
    'WITHSCORES', 'LIMIT', 0, limit + 1)
  local jobs = {}
  for i = 1, math.min(#found, 2 * limit), 2 do
    if call('EXISTS', job(found[i])) == 1 then jobs[#jobs + 1] = view(found[i]) end
  end
  return {#found > 2 * limit and string.format('%.0f', found[2 * limit]), jobs}
end

ops.cancel = for_owner(function(id)
  if not get(id, 'ended_at') then
    even_when_full()
    finish(id, 'cancelled')
  end
  return view(id, true)
end)

function ops.owns(id, owner)
  return get(id, 'owner') == owner or redis.error_reply('REFUSED job_not_found')
end

function ops.delete(id, owner)
  if get(id, 'owner') ~= owner then return redis.error_reply('REFUSED job_not_found') end
  even_when_full()
  stop(id)
  unlist(id, owner)
  return call('UNLINK', part(id, 'checks'), unpack(kept_keys(id)))
end

function ops.census()
  local queued = call('ZCOUNT', QUEUE, '-inf', now)
  return {
    queued, call('ZCARD', LEASES), call('ZCARD', QUEUE) - queued,
    call('ZCOUNT', WORKERS, now, '+inf'), call('HGETALL', COUNTS),
  }
end

-- An owner's named models last for a year after any of them was written or read.
local function models(owner)
  call('PEXPIRE', owned(owner, 'models'), 365 * 86400000)
  return owned(owner, 'models')
end

function ops.put_model(owner, name, definition, most)
  local key = owned(owner, 'models')
  if call('HEXISTS', key, name) == 0 and call('HLEN', key) >= tonumber(most) then
    return redis.error_reply('REFUSED too_many_models')
  end
  local created = call('HSET', key, name, definition)
  models(owner)
  return created
end

function ops.model(owner, name) return call('HGET', models(owner), name) end

function ops.model_names(owner) return call('HKEYS', models(owner)) end

function ops.delete_model(owner, name) return call('HDEL', models(owner), name) end
