-- Checks all of one request's budgets, and then spends from all or from none.
-- KEYS: the total, the minute's window, the route's rate. A limit of -1 is none.
-- The other modes: 'check' and 'look' write nothing, 'refund' gives back an undelivered call,
-- and 'cancel' gives back a refused one, which includes the route's rate.
-- Returns a verdict and two numbers that depend on it.
local mode = ARGV[1]
local total, keep_seconds, per_minute = tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local period, burst = tonumber(ARGV[5]), tonumber(ARGV[6])

-- Redis's clock, so that the replicas' clocks need not agree. Times are in microseconds.
local clock = redis.call('TIME')
local second = tonumber(clock[1])
local now = second * 1e6 + tonumber(clock[2])

local function set_full_at(full_at)
  redis.call('SET', KEYS[3], string.format('%.2f', full_at), 'PX', string.format('%d', (full_at - now) / 1e3 + 1e3))
end

if mode == 'refund' or mode == 'cancel' then
  local slot = ARGV[7]
  if total >= 0 and redis.call('DECR', KEYS[1]) <= 0 then
    redis.call('DEL', KEYS[1])
  end
  if per_minute >= 0 and redis.call('HINCRBY', KEYS[2], slot, -1) <= 0 then
    redis.call('HDEL', KEYS[2], slot)
  end
  if mode == 'cancel' and period >= 0 then
    local full_at = tonumber(redis.call('GET', KEYS[3]) or 0) - period
    if full_at > now then
      set_full_at(full_at)
    else
      redis.call('DEL', KEYS[3])
    end
  end
  return {'refunded', 0, 0}
end

local used = 0
if total >= 0 then
  used = tonumber(redis.call('GET', KEYS[1]) or 0)
end

-- One slot for each second. It counts until a minute after that second's end.
local slots, lapsed, calls = {}, {}, 0
if per_minute >= 0 then
  local fields = redis.call('HGETALL', KEYS[2])
  for index = 1, #fields, 2 do
    local ends, count = tonumber(fields[index]) + 61, tonumber(fields[index + 1])
    if ends <= second then
      table.insert(lapsed, fields[index])
    else
      table.insert(slots, {ends, count})
      calls = calls + count
    end
  end
end

if mode == 'look' then
  return {'looked', used, calls}
end
if total >= 0 and used >= total then
  return {'spent', 0, 0}
end
if per_minute >= 0 and calls >= per_minute then
  table.sort(slots, function(a, b) return a[1] < b[1] end)
  for _, slot in ipairs(slots) do
    calls = calls - slot[2]
    if calls < per_minute then
      return {'token_rate', math.min(slot[1] * 1e6 - now, 60e6), 0}
    end
  end
  return {'token_rate', 60e6, 0}
end

-- The generic cell rate algorithm, as governor has it: the key holds when the bucket is full again.
local full_at
if period >= 0 then
  full_at = math.max(tonumber(redis.call('GET', KEYS[3]) or 0), now) + period
  local wait = full_at - burst * period - now
  if wait >= 1 then
    return {'route_rate', wait, 0}
  end
end
if mode == 'check' then
  return {'available', 0, 0}
end

if period >= 0 then
  set_full_at(full_at)
end
if per_minute >= 0 then
  redis.call('HINCRBY', KEYS[2], second, 1)
  if #lapsed > 0 then
    redis.call('HDEL', KEYS[2], unpack(lapsed))
  end
  redis.call('EXPIRE', KEYS[2], 62)
end
if total >= 0 then
  local kept = redis.call('TTL', KEYS[1])
  redis.call('INCR', KEYS[1])
  if keep_seconds < 0 then
    redis.call('PERSIST', KEYS[1])
  elseif kept ~= -1 and kept < keep_seconds then
    redis.call('EXPIRE', KEYS[1], ARGV[3])
  end
end
return {'charged', second, 0}
