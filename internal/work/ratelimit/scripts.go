package ratelimit

import (
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// unsettledFor is how long after its grant a request is taken to have
	// arrived if its worker never says so.
	unsettledFor = 5 * time.Second
	// leaseFor is how long a dead worker's requests count as in flight.
	leaseFor = 8 * time.Second
	// recoverFor is how long Redis grants nothing after it lost its state:
	// several beats, and the time that a client takes to reconnect.
	recoverFor = 2 * time.Second
)

// Times are milliseconds on Redis's clock. Nothing relies on the expiry of
// keys, which only tidies up.
//
//	version  hash: epoch, count, called (the last call), recovering (until when)
//	state    hash: paused (until when), urgent (last seen), owed and owed_at; see also refuseScript
//	permits  sorted by the time by which the request arrived
//	leases   sorted by expiry
//	urgent, starved  claims of waiting lines, sorted by expiry
var preamble = fmt.Sprintf(`
local unsettled_for, lease_for, recover_for, longest_sleep = %d, %d, %d, %d
local version, state, permits, leases, urgent, starved = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5], KEYS[6]
local clock = redis.call('TIME')
local now = tonumber(clock[1]) * 1000 + math.floor(tonumber(clock[2]) / 1000)

local function field(key, name)
  return tonumber(redis.call('HGET', key, name) or 0)
end

local function keep(key, duration)
  if redis.call('PTTL', key) < duration then
    redis.call('PEXPIRE', key, duration)
  end
end
`, unsettledFor.Milliseconds(), leaseFor.Milliseconds(), recoverFor.Milliseconds(), longestSleep.Milliseconds())

// versionCheck ends a script whose caller saw a state that Redis has lost.
const versionCheck = `
local seen_epoch, seen_count = tonumber(ARGV[1]), tonumber(ARGV[2])
local stored = redis.call('HMGET', version, 'epoch', 'count', 'called', 'recovering')
local epoch, count = tonumber(stored[1] or 0), tonumber(stored[2] or 0)
local called, recovering = tonumber(stored[3] or 0), tonumber(stored[4] or 0)
if epoch == 0 or (epoch == seen_epoch and count < seen_count) then
  epoch = math.max(now, seen_epoch + 1)
end
local lost = seen_epoch ~= 0 and seen_epoch ~= epoch
-- After a long silence Redis was out of reach, and leases await their renewal.
if lost or (seen_epoch ~= 0 and now - called > lease_for / 2) then
  recovering = now + recover_for
end
count = count + 1
redis.call('HSET', version, 'epoch', epoch, 'count', count, 'called', now, 'recovering', recovering)
redis.call('PEXPIRE', version, 3600000)
if lost then
  return {epoch, count}
end
`

func checked(body string) *redis.Script {
	return redis.NewScript(preamble + versionCheck + body + "\nreturn {epoch, count}")
}

var beatScript = checked(``)

// acquireScript returns an outcome, the wait if it is closed, and how many
// permits count against the rate.
var acquireScript = checked(`
local id, claimant, rank = ARGV[3], ARGV[4], tonumber(ARGV[5])
local again, more = ARGV[6] == '1', ARGV[7] == '1'
local limit, per, max_leases = tonumber(ARGV[8]), tonumber(ARGV[9]), tonumber(ARGV[10])
local granted, closed, busy = 0, 1, 2
local used = 0

-- A claim makes lower ranks give way until the claimant asks again.
local function claim(duration)
  local claims = rank == 2 and urgent or starved
  if rank > 0 then
    redis.call('ZADD', claims, now + math.min(duration, longest_sleep) + 150, claimant)
    keep(claims, 10 * longest_sleep)
  end
end

local function claimed(claims)
  redis.call('ZREMRANGEBYSCORE', claims, '-inf', now)
  return redis.call('ZCARD', claims) > 0
end

local paused = field(state, 'paused')
if paused > now then
  return {epoch, count, closed, paused - now, 0}
end
if recovering > now then
  return {epoch, count, closed, recovering - now, 0}
end

if limit > 0 then
  redis.call('ZREM', permits, id) -- granted before, if the reply was lost
  redis.call('ZREMRANGEBYSCORE', permits, '-inf', now - per)
  used = redis.call('ZCARD', permits)

  -- Stand in for the permits of workers that were gone when Redis lost its state.
  local owed = field(state, 'owed')
  if owed > 0 then
    local at = field(state, 'owed_at')
    while at > now - per and used < owed do
      used = used + 1
      redis.call('ZADD', permits, at, id .. ':' .. used)
    end
    redis.call('HDEL', state, 'owed', 'owed_at')
    keep(permits, per + unsettled_for)
  end

  -- A backfill spends a window's budget at once, so some is kept from it: a
  -- twentieth while urgent loads are about, and always a fiftieth of a long window.
  local allowed = limit
  if rank == 2 then
    redis.call('HSET', state, 'urgent', now)
    keep(state, per + 30000)
  elseif limit >= 4 and now - field(state, 'urgent') < 30000 then
    allowed = limit - math.ceil(limit / 20)
  elseif per > 10000 then
    allowed = limit - math.floor(limit / 50)
  end
  if used >= allowed then
    local next_out = redis.call('ZRANGE', permits, used - allowed, used - allowed, 'WITHSCORES')
    local wait = math.min(tonumber(next_out[2]), now) + per - now
    if wait <= longest_sleep then
      claim(wait)
    end
    return {epoch, count, closed, wait, used}
  end
end

-- Whoever asks again holds a lease that a claimant may be waiting for.
local blocked = not again and ((rank < 2 and claimed(urgent)) or (rank < 1 and claimed(starved)))
if not blocked and max_leases > 0 then
  redis.call('ZREM', leases, id)
  redis.call('ZREMRANGEBYSCORE', leases, '-inf', now)
  blocked = redis.call('ZCARD', leases) >= max_leases
end
if blocked then
  claim(0)
  return {epoch, count, busy, 0, used}
end

if limit > 0 then
  used = used + 1
  redis.call('ZADD', permits, now + unsettled_for, id)
  keep(permits, per + 60000)
end
if max_leases > 0 then
  redis.call('ZADD', leases, now + lease_for, id)
  keep(leases, 10 * lease_for)
end
if rank == 2 and more then
  claim(0)
else
  redis.call('ZREM', rank == 2 and urgent or starved, claimant)
end
do return {epoch, count, granted, 0, used} end
`)

var settleScript = checked(`
if ARGV[4] == '1' then
  redis.call('ZADD', permits, 'XX', now + 1, ARGV[3])
end
if ARGV[5] == '1' then
  redis.call('ZREM', leases, ARGV[3])
end
`)

// leaseScript renews leases. It adds missing ones only when told to, because a
// renewal can cross a release.
var leaseScript = checked(`
for i = 4, #ARGV do
  if ARGV[3] == '1' or redis.call('ZSCORE', leases, ARGV[i]) then
    redis.call('ZADD', leases, now + lease_for, ARGV[i])
  end
end
keep(leases, 10 * lease_for)
`)

var pauseScript = checked(`
local duration = tonumber(ARGV[3])
if now + duration > field(state, 'paused') then
  redis.call('HSET', state, 'paused', now + duration + 1)
  keep(state, duration + 1000)
end
`)

// restoreScript takes the window, how many permits the fleet had and how long
// ago, then pairs of a permit and its arrival relative to now.
var restoreScript = checked(`
local per, owed, age = tonumber(ARGV[3]), tonumber(ARGV[4]), tonumber(ARGV[5])
if age < per then
  redis.call('HSET', state, 'owed', math.max(owed, field(state, 'owed')), 'owed_at', math.max(now - age, field(state, 'owed_at')))
  keep(state, per + recover_for)
end
for i = 6, #ARGV, 2 do
  redis.call('ZADD', permits, now + 1 + tonumber(ARGV[i + 1]), ARGV[i])
end
keep(permits, per + 60000)
`)

var usageScript = redis.NewScript(preamble + `
return {
  redis.call('ZCOUNT', permits, now - tonumber(ARGV[1]) + 1, '+inf'),
  redis.call('ZCOUNT', leases, now + 1, '+inf'),
  math.max(field(state, 'paused') - now, 0),
}
`)
