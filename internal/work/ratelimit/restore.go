package ratelimit

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	beatEvery   = 500 * time.Millisecond
	callTimeout = 2 * time.Second
	// restoreChunk keeps one script call short. It is even: permits are pairs.
	restoreChunk = 2000
)

var errForgotten = errors.New("the limits in Redis were lost again while they were restored")

// version identifies the state in Redis that this worker last saw. Another
// epoch, or a lower count, means that Redis was emptied or fell back to an
// older copy. It then grants nothing until every worker has had time to notice
// and to tell it again what it used.
type version struct{ epoch, count int64 }

// run calls a script that starts with versionCheck, and returns the script's
// own results. The call outlives ctx, so that nothing is granted unseen.
func (l *Limiter) run(ctx context.Context, script *redis.Script, keys []string, args ...any) ([]int64, error) {
	for range 2 {
		l.mu.Lock()
		seen := l.seen
		l.mu.Unlock()
		now, results, err := l.call(ctx, seen, script, keys, args...)
		if err != nil {
			return nil, err
		}
		if seen.epoch != 0 && now.epoch != seen.epoch {
			if err := l.restore(ctx, seen, now); err != nil {
				return nil, err
			}
			continue
		}
		l.mu.Lock()
		if l.seen.epoch == 0 || l.seen.epoch == now.epoch && l.seen.count < now.count {
			l.seen = now
		}
		l.mu.Unlock()
		return results, nil
	}
	return nil, errForgotten
}

func (l *Limiter) call(ctx context.Context, seen version, script *redis.Script, keys []string, args ...any) (version, []int64, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), callTimeout)
	defer cancel()
	reply, err := script.Run(ctx, l.client, keys, append([]any{seen.epoch, seen.count}, args...)...).Int64Slice()
	if err != nil {
		return version{}, nil, err
	}
	return version{epoch: reply[0], count: reply[1]}, reply[2:], nil
}

// restore tells Redis this worker's permits, leases and pauses, then adopts
// the new version.
func (l *Limiter) restore(ctx context.Context, lost, now version) error {
	l.restoring.Lock()
	defer l.restoring.Unlock()
	l.mu.Lock()
	done := l.seen.epoch != lost.epoch
	sources := slices.Collect(maps.Values(l.sources))
	l.mu.Unlock()
	if done {
		return nil
	}
	for _, s := range sources {
		if err := l.restoreSource(ctx, s, now); err != nil {
			return err
		}
	}
	l.mu.Lock()
	l.seen = now
	l.mu.Unlock()
	return nil
}

func (l *Limiter) restoreSource(ctx context.Context, s *source, now version) error {
	l.mu.Lock()
	header := []any{milliseconds(s.per), s.used, min(time.Since(s.usedAt), s.per).Milliseconds()}
	paused, leases := time.Until(s.pause.until), s.leaseIDs()
	var permits []any
	for _, p := range s.permits {
		permits = append(permits, p.id, milliseconds(time.Until(p.arrivedBy)))
	}
	l.mu.Unlock()

	var errs []error
	send := func(script *redis.Script, args ...any) {
		_, _, err := l.call(ctx, now, script, s.keys, args...)
		errs = append(errs, err)
	}
	if paused > 0 {
		send(pauseScript, milliseconds(paused))
	}
	if len(leases) > 0 {
		send(leaseScript, append([]any{true}, leases...)...)
	}
	send(restoreScript, header...)
	for chunk := range slices.Chunk(permits, restoreChunk) {
		send(restoreScript, slices.Concat(header, chunk)...)
	}
	return errors.Join(errs...)
}

// beat renews this worker's leases and notices when Redis has lost its state.
// A failure is left to the next beat.
func (l *Limiter) beat() {
	for {
		if _, err := l.run(l.closed, beatScript, []string{l.prefix + "version"}); err == nil {
			l.mu.Lock()
			sources := slices.Collect(maps.Values(l.sources))
			l.mu.Unlock()
			for _, s := range sources {
				l.renew(s)
			}
		}
		if sleep(l.closed, beatEvery, nil) != nil {
			return
		}
	}
}

func (l *Limiter) renew(s *source) {
	l.mu.Lock()
	for len(s.permits) > 0 && time.Since(s.permits[0].arrivedBy) > s.per {
		s.permits[0] = nil
		s.permits = s.permits[1:]
	}
	leases, unsent := s.leaseIDs(), s.pause.unsent
	l.mu.Unlock()
	if len(leases) > 0 {
		_, _ = l.run(l.closed, leaseScript, s.keys, append([]any{false}, leases...)...)
	}
	if unsent {
		_ = l.sendPause(l.closed, s)
	}
}

func (s *source) leaseIDs() []any {
	ids := make([]any, 0, len(s.leases))
	for id := range s.leases {
		ids = append(ids, id)
	}
	return ids
}
