package ratelimit

import (
	"context"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/freshet-sync/freshet/loaders"
)

const (
	// longestSleep keeps a waiter's claim alive and lets it see budget come back early.
	longestSleep = time.Second
	// starvedAfter is how long a worker may lose to others before they have to
	// let it in. The worker that gives a lease back would otherwise always win.
	starvedAfter = 500 * time.Millisecond
	// unreachableRetry is the wait after Redis failed to answer.
	unreachableRetry = 250 * time.Millisecond
)

// A request's rank decides who gives way to whom. The scripts use the numbers.
const (
	rankOrdinary = 0
	rankStarved  = 1
	rankUrgent   = 2
)

// The outcomes of acquireScript.
const (
	granted = 0
	closed  = 1 // by the rate or a pause, for a known time
	busy    = 2 // by the concurrency limit or another's claim, for an unknown time
)

func (l *Limiter) acquireLimited(ctx context.Context, s *source, r Request) (func(), error) {
	index := lineIndex(r)
	q := &s.lines[index]
	leave, err := q.enter(ctx, r)
	if err != nil {
		return nil, err
	}
	defer leave()

	p := &permit{limiter: l, source: s, request: r, id: l.worker + strconv.FormatUint(l.serial.Add(1), 36)}
	claimant := l.worker + ":" + strconv.Itoa(index)
	began, answered := time.Now(), time.Now()
	for refusals := 0; ; refusals++ {
		rank := rankOrdinary
		if r.Urgent {
			rank = rankUrgent
		} else if refusals > 0 && time.Since(began) > starvedAfter {
			rank = rankStarved
		}
		// The seat is held only while asking, so a source that has to wait keeps
		// none from the others.
		free, err := l.takeSeat(ctx, r)
		if err != nil {
			return nil, err
		}
		outcome, wait, err := l.ask(ctx, p, rank, claimant, q.crowded())
		if err == nil && outcome == granted {
			return p.start(ctx, free), nil
		}
		free()

		pause := jitter(refusals)
		if err != nil {
			pause += unreachableRetry
			if r.MaxWait > 0 && time.Since(answered) > r.MaxWait {
				q.closeFor(r.MaxWait + longestSleep)
				return nil, &loaders.RateLimitError{Until: time.Now().Add(longestSleep)}
			}
		} else {
			answered = time.Now()
			q.closeFor(wait)
			if err := r.tooLong(wait); err != nil {
				return nil, err
			}
			pause += min(wait, longestSleep)
		}
		var wake <-chan struct{}
		if outcome == busy {
			wake = q.wake
			pause += 2 * time.Millisecond
		}
		if err := sleep(ctx, pause, wake); err != nil {
			return nil, err
		}
	}
}

// jitter spreads the workers that wait for the same permit, the more widely
// the more often one has lost, which is a measure of how many there are.
func jitter(refusals int) time.Duration {
	return rand.N(time.Millisecond << min(refusals, 5)) //nolint:gosec // not a secret
}

// ask makes one attempt to get p. With more, an urgent claim outlives a grant,
// for the next in the line.
func (l *Limiter) ask(ctx context.Context, p *permit, rank int, claimant string, more bool) (outcome int64, wait time.Duration, err error) {
	s, r := p.source, p.request
	l.mu.Lock()
	wait = time.Until(s.pause.until)
	l.mu.Unlock()
	if wait > 0 {
		return closed, wait, nil
	}
	reply, err := l.run(ctx, acquireScript, s.keys, p.id, claimant, rank, r.Again, more,
		r.Rate.Requests, milliseconds(r.Rate.Per), r.MaxConcurrency)
	if err != nil {
		return closed, 0, err
	}
	if r.Rate.Requests > 0 && reply[2] > 0 {
		l.mu.Lock()
		s.per, s.used, s.usedAt = r.Rate.Per, int(reply[2]), time.Now()
		l.mu.Unlock()
	}
	return reply[0], time.Duration(reply[1]) * time.Millisecond, nil
}
