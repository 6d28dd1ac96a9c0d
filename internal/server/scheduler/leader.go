package scheduler

import (
	"context"
	"sync"
	"time"
)

// campaign takes the lease whenever it is free, and leads for as long as it can
// renew it.
func (s *scheduler) campaign(ctx context.Context) {
	defer s.resign(ctx)
	for ctx.Err() == nil {
		if until, ok := s.renew(ctx); ok {
			s.log.Info("leading the schedulers", "scheduler", s.id)
			s.hold(ctx, until)
			if ctx.Err() == nil {
				s.log.Warn("no longer leading the schedulers", "scheduler", s.id)
			}
		}
		sleep(ctx, s.lease/10)
	}
}

// hold leads until the lease runs out on this process's own clock, which is
// never later than on the database's. It returns when all work has stopped.
func (s *scheduler) hold(ctx context.Context, until time.Time) {
	term, end := context.WithCancel(ctx)
	defer end()
	expiry := time.AfterFunc(time.Until(until), end)
	defer expiry.Stop()

	var work sync.WaitGroup
	defer work.Wait()
	for _, j := range s.jobs {
		work.Go(func() { s.keep(term, j) })
	}
	for sleep(term, s.lease/10) {
		if until, ok := s.renew(term); ok {
			expiry.Reset(time.Until(until))
		}
	}
}

// renew takes or extends the lease in one statement, so that a process frozen
// at any point holds no lock.
func (s *scheduler) renew(ctx context.Context) (until time.Time, ok bool) {
	until = time.Now().Add(s.lease)
	ctx, cancel := context.WithTimeout(ctx, s.lease/2)
	defer cancel()
	tag, err := s.pool.Exec(ctx, `
		UPDATE freshet.leader
		SET holder = $1, expires_at = clock_timestamp() + $2
		WHERE holder = $1 OR expires_at < clock_timestamp()`, s.id, s.lease)
	if err != nil {
		s.log.Debug("cannot renew the leader's lease", "error", err)
	}
	return until, tag.RowsAffected() == 1
}

// resign saves the next leader the wait for the lease. If it fails, it waits.
func (s *scheduler) resign(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_, _ = s.pool.Exec(ctx, `UPDATE freshet.leader SET holder = '', expires_at = '-infinity' WHERE holder = $1`, s.id)
}

// sleep reports whether ctx is still live afterwards.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}
