-- Take the date of expiry from every job. It stands alone, since it also runs while a server loads
-- its log, which is before the jobs whose date has passed are deleted.

local call = redis.call
for _, key in ipairs(call('KEYS', PREFIX .. 'job:*')) do
  call('PERSIST', key)
  local id = string.match(string.sub(key, #PREFIX + 1), '^job:([^:]+)$')
  if id then
    call('HSET', key, 'retention', FOR_GOOD)
    call('HDEL', key, 'expires_at')
    call('ZADD', PREFIX .. 'resting', 0, id)
    local idempotency = call('HGET', key, 'idempotency')
    if idempotency then call('PERSIST', idempotency) end
  end
end
call('DEL', PREFIX .. 'expiry')
