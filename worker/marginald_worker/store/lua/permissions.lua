-- Returns the store's format, which it raises to this release's, and what this user may not do.
-- Its arguments: the format's key, this release's format, a scratch key, the two channels, and
-- then every command that the main script calls.

local format_key, format, scratch = ARGV[1], ARGV[2], ARGV[3]
local denied = {}

-- Redis 6.2 cannot be asked, so there the command is run, which touches only the scratch key.
local can_ask = rawget(redis, 'acl_check_cmd') ~= nil

-- True or false, or nil if the command takes another number of arguments.
local function permitted(...)
  if can_ask then
    local understood, allowed = pcall(redis.acl_check_cmd, ...)
    if understood then return allowed or false end
    return nil
  end
  local reply = redis.pcall(...)
  local fault = type(reply) == 'table' and reply.err or ''
  if string.find(fault, 'Wrong number of args') then return nil end
  return not string.find(fault, 'The user executing the script')
end

if not permitted('GET', format_key) then return {format, {'the keys'}} end

for i = 6, #ARGV do
  local words = {ARGV[i]}
  repeat
    local allowed = permitted(unpack(words))
    if allowed == false then table.insert(denied, ARGV[i]) end
    table.insert(words, scratch)
  until allowed ~= nil or #words > 6
end
if not can_ask then redis.pcall('DEL', scratch) end

for i = 4, 5 do
  local sends = permitted('PUBLISH', ARGV[i], 'check -')
  if not sends or permitted('SUBSCRIBE', ARGV[i]) == false then
    table.insert(denied, 'the channel ' .. ARGV[i])
  end
end

local stored = redis.call('GET', format_key) or '1'
if (tonumber(stored) or math.huge) < tonumber(format) then
  redis.pcall('SET', format_key, format) -- if the store is full, a later check does it
end
return {stored, denied}
