package ratelimit

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// longestGrowth bounds how far refusals lengthen a wait. The source may ask for longer.
	longestGrowth = 15 * time.Minute
	// forgetAfter ends a series of refusals in which nothing is asked for so long after a
	// pause. One that was given up ends sooner, so that the next run has all its waits.
	forgetAfter        = time.Hour
	forgetGivenUpAfter = time.Minute
	// servedEvery is how often a worker that knows of no refusal reports a success.
	servedEvery = time.Second
)

// Refusal is a source's answer that a request has to wait.
type Refusal struct {
	Source string
	// Began is when the request was made, and Until the end of the wait that the source asks for.
	Began, Until time.Time
	Cause        string
	// The fleet gives up once it has waited Waits times in a row, and for Patience in all.
	Waits    int
	Patience time.Duration
}

// The fields of a source's state that these scripts keep:
//
//	refusals  how many in a row, each of a request made after the wait before
//	first, last  when they came
//	due       the end of the last one's wait
//	cause     set once the fleet has given up
var refuseScript = checked(fmt.Sprintf(`
local longest_growth, forget_after, forget_given_up_after = %d, %d, %d
local wait, began = tonumber(ARGV[3]), now - tonumber(ARGV[4])
local waits, patience, cause = tonumber(ARGV[5]), tonumber(ARGV[6]), ARGV[7]
local refusals, paused = field(state, 'refusals'), field(state, 'paused')
if now - paused > (redis.call('HEXISTS', state, 'cause') == 1 and forget_given_up_after or forget_after) then
  refusals = 0
end
if refusals == 0 then
  redis.call('HSET', state, 'first', now, 'due', 0)
  redis.call('HDEL', state, 'cause')
end

-- Requests that were under way together are refused together.
local further = began >= field(state, 'due')
if further then
  refusals = refusals + 1
  if refusals > waits and now - field(state, 'first') >= patience then
    redis.call('HSET', state, 'cause', cause)
  end
end
local given_up = redis.call('HEXISTS', state, 'cause')
if further then
  if given_up == 0 then
    wait = math.max(wait, math.min(math.min(wait, 60000) * 2 ^ math.min(refusals - 1, 30), longest_growth))
  end
  redis.call('HSET', state, 'refusals', refusals, 'last', now, 'due', now + wait)
end
paused = math.max(paused, now + wait + 1)
redis.call('HSET', state, 'paused', paused)
keep(state, paused - now + forget_after)
do return {epoch, count, paused - now, given_up} end
`, longestGrowth.Milliseconds(), forgetAfter.Milliseconds(), forgetGivenUpAfter.Milliseconds()))

var servedScript = checked(`
if now - tonumber(ARGV[3]) >= field(state, 'last') then
  redis.call('HDEL', state, 'refusals', 'first', 'last', 'due', 'cause')
end
`)

var givenUpScript = redis.NewScript(preamble + `
return field(state, 'paused') > now and redis.call('HGET', state, 'cause') or ''
`)

// Refuse pauses the source like [Limiter.Pause], for twice as long with each
// refusal that follows a wait with no success between. It reports whether the
// fleet gives up; the pause is then only what the source asks for.
func (l *Limiter) Refuse(ctx context.Context, r Refusal) (givenUp bool, err error) {
	s, wait := l.source(r.Source), time.Until(r.Until)
	if wait <= 0 {
		return false, nil
	}
	l.extendPause(s, r.Until)
	reply, err := l.run(ctx, refuseScript, s.keys, milliseconds(wait), time.Since(r.Began).Milliseconds(), r.Waits, milliseconds(r.Patience), r.Cause)
	if err != nil {
		return false, l.sendPause(ctx, s)
	}
	l.extendPause(s, time.Now().Add(time.Duration(reply[0])*time.Millisecond))
	return reply[1] == 1, nil
}

// Served ends a series of refusals, unless the request that succeeded began before the last.
func (l *Limiter) Served(source string, began time.Time) {
	s := l.source(source)
	l.mu.Lock()
	due := began.Sub(s.servedAt) >= servedEvery || s.servedAt.Before(s.pause.until) && !began.Before(s.pause.until)
	if due {
		s.servedAt = began
	}
	l.mu.Unlock()
	if due {
		l.spawn(func() { _, _ = l.run(context.Background(), servedScript, s.keys, time.Since(began).Milliseconds()) })
	}
}

// GivenUp returns the cause if the source is paused by a refusal that the fleet
// does not wait out, and else "", also if Redis does not answer.
func (l *Limiter) GivenUp(ctx context.Context, source string) string {
	ctx, cancel := context.WithTimeout(ctx, pausePatience)
	defer cancel()
	cause, _ := givenUpScript.Run(ctx, l.client, l.source(source).keys).Text()
	return cause
}
