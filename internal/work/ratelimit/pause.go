package ratelimit

import (
	"context"
	"fmt"
	"time"

	"github.com/freshet-sync/freshet/loaders"
)

const (
	// pauseCache is how long a source without limits goes without asking Redis
	// whether another worker has paused it.
	pauseCache = 50 * time.Millisecond
	// pausePatience is the longest that such a source waits for the answer.
	pausePatience = 250 * time.Millisecond
)

// pause is what this worker knows of a source's pause.
type pause struct {
	until     time.Time
	unsent    bool          // Redis may not know of it
	checkAt   time.Time     // when to ask Redis again
	checking  chan struct{} // closed when the question under way is answered
	impatient time.Time     // when to stop waiting for that
}

// Pause stops the fleet from calling the source until then. It never shortens
// a pause. After an error this worker is paused, and tells Redis when it can.
func (l *Limiter) Pause(ctx context.Context, source string, until time.Time) error {
	s := l.source(source)
	l.extendPause(s, until)
	return l.sendPause(ctx, s)
}

func (l *Limiter) extendPause(s *source, until time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if until.After(s.pause.until) {
		s.pause.until = until
	}
}

func (l *Limiter) sendPause(ctx context.Context, s *source) error {
	l.mu.Lock()
	left := time.Until(s.pause.until)
	s.pause.unsent = false
	l.mu.Unlock()
	if left <= 0 {
		return nil
	}
	if _, err := l.run(ctx, pauseScript, s.keys, milliseconds(left)); err != nil {
		l.mu.Lock()
		s.pause.unsent = true
		l.mu.Unlock()
		return fmt.Errorf("pause %s for the other workers: %w", s.name, err)
	}
	return nil
}

// pausedUntil asks Redis at most once per pauseCache, however many call it.
func (l *Limiter) pausedUntil(ctx context.Context, s *source) time.Time {
	p := &s.pause
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if now.Before(p.checkAt) || now.Before(p.until) {
		return p.until
	}
	if p.checking == nil {
		p.checking, p.impatient = make(chan struct{}), now.Add(pausePatience)
		go l.checkPause(s)
	}
	checking, patience := p.checking, time.Until(p.impatient)
	l.mu.Unlock()
	_ = sleep(ctx, patience, checking) // a cancelled caller's request fails by itself
	l.mu.Lock()
	return p.until
}

func (l *Limiter) checkPause(s *source) {
	ctx, cancel := context.WithTimeout(l.closed, callTimeout)
	defer cancel()
	usage, err := l.Usage(ctx, s.name, loaders.Rate{})

	p := &s.pause
	l.mu.Lock()
	defer l.mu.Unlock()
	p.checkAt = time.Now().Add(pauseCache)
	if err != nil {
		p.checkAt = time.Now().Add(longestSleep)
	}
	if usage.PausedUntil.After(p.until) {
		p.until = usage.PausedUntil
	}
	close(p.checking)
	p.checking = nil
}
