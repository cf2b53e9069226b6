-- Checks all of one request's budgets, and then spends from all or from none.
-- A limit of -1 is none. KEYS has a key for each limit that there is: the total, the minute's
-- window, the route's rate. A last key, if there is one, makes a repeat of this call harmless.
-- The other modes: 'check' and 'look' write nothing, 'refund' gives back an undelivered call,
-- 'cancel' gives back a refused one with the route's rate, and 'probe' charges and cancels.
-- Returns a verdict and two numbers that depend on it.
local DONE, SPENT, OVER_TOKEN_RATE, OVER_ROUTE_RATE = 0, 1, 2, 3
local mode = ARGV[1]
local total, keep_seconds, per_minute = tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local period, burst = tonumber(ARGV[5]) / 1e3, tonumber(ARGV[6])

local taken = 0
local function key_if(is_given)
  if is_given then
    taken = taken + 1
    return KEYS[taken]
  end
end
local total_key, minute_key, rate_key = key_if(total >= 0), key_if(per_minute >= 0), key_if(period >= 0)
local call_key = KEYS[taken + 1]

-- Redis's clock, so that the replicas' clocks need not agree. Times are in microseconds.
local clock = redis.call('TIME')
local second = tonumber(clock[1])
local now = second * 1e6 + tonumber(clock[2])

if call_key then
  local done_in = redis.call('GET', call_key)
  if done_in then
    return {DONE, tonumber(done_in), 0}
  end
end

local function done()
  if call_key then
    redis.call('SET', call_key, second, 'PX', ARGV[8])
  end
  return {DONE, second, 0}
end

local function set_full_at(full_at)
  redis.call('SET', rate_key, string.format('%.2f', full_at), 'PX', string.format('%d', (full_at - now) / 1e3 + 1e3))
end

local function give_back(slot)
  if total_key and redis.call('DECR', total_key) <= 0 then
    redis.call('DEL', total_key)
  end
  if minute_key and redis.call('HINCRBY', minute_key, slot, -1) <= 0 then
    redis.call('HDEL', minute_key, slot)
  end
  if rate_key and mode ~= 'refund' then
    local full_at = tonumber(redis.call('GET', rate_key) or 0) - period
    if full_at > now then
      set_full_at(full_at)
    else
      redis.call('DEL', rate_key)
    end
  end
  return done()
end

if mode == 'refund' or mode == 'cancel' then
  return give_back(ARGV[7])
end

local used = 0
if total_key then
  used = tonumber(redis.call('GET', total_key) or 0)
end

-- One slot for each second. It counts until a minute after that second's end.
local slots, lapsed, calls = {}, {}, 0
if minute_key then
  local fields = redis.call('HGETALL', minute_key)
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
  return {DONE, used, calls}
end
if total_key and used >= total then
  return {SPENT, 0, 0}
end
if minute_key and calls >= per_minute then
  table.sort(slots, function(a, b) return a[1] < b[1] end)
  for _, slot in ipairs(slots) do
    calls = calls - slot[2]
    if calls < per_minute then
      return {OVER_TOKEN_RATE, math.min(slot[1] * 1e6 - now, 60e6), 0}
    end
  end
  return {OVER_TOKEN_RATE, 60e6, 0}
end

-- The generic cell rate algorithm, as governor has it: the key holds when the bucket is full again.
local full_at
if rate_key then
  full_at = math.max(tonumber(redis.call('GET', rate_key) or 0), now) + period
  local wait = full_at - burst * period - now
  if wait >= 1 then
    return {OVER_ROUTE_RATE, wait, 0}
  end
end
if mode == 'check' then
  return {DONE, 0, 0}
end

if rate_key then
  set_full_at(full_at)
end
if minute_key then
  redis.call('HINCRBY', minute_key, second, 1)
  if #lapsed > 0 then
    redis.call('HDEL', minute_key, unpack(lapsed))
  end
  redis.call('EXPIRE', minute_key, 62)
end
if total_key then
  local kept = redis.call('TTL', total_key)
  redis.call('INCR', total_key)
  if keep_seconds < 0 then
    redis.call('PERSIST', total_key)
  elseif kept ~= -1 and kept < keep_seconds then
    redis.call('EXPIRE', total_key, ARGV[3])
  end
end
if mode == 'probe' then
  give_back(second)
  redis.call('PERSIST', total_key)
end
return done()
