package scheduler

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/schedule"
)

const (
	firstRetry   = time.Second
	longestRetry = time.Minute
	// longestSleep keeps a wait on the database's clock when this machine's
	// drifts or is suspended.
	longestSleep = time.Minute
)

type scheduler struct {
	id    string
	pool  *pgxpool.Pool
	log   *slog.Logger
	lease time.Duration
	jobs  []job
}

// job is something that the leader does on a schedule, one turn at a time.
type job struct {
	name     string
	schedule schedule.Schedule
	// run does the turn that was due at that time. It is called again for the
	// same turn after an error, and by the next leader if this one never
	// recorded the end.
	run func(ctx context.Context, due time.Time) error
}

// keep runs j whenever it is due, until ctx ends.
func (s *scheduler) keep(ctx context.Context, j job) {
	retry := firstRetry
	for {
		wait, err := s.step(ctx, j)
		if err == nil {
			retry = firstRetry
		} else if ctx.Err() == nil {
			s.log.Error("a scheduled job failed", "job", j.name, "error", err, "retry_in", retry)
			wait, retry = retry, min(2*retry, longestRetry)
		}
		if !sleep(ctx, min(wait, longestSleep)) {
			return
		}
	}
}

// step does j's turn if one is due, or else returns how long there is to wait.
func (s *scheduler) step(ctx context.Context, j job) (time.Duration, error) {
	// An interval is first due at once, a cron expression at its next time.
	_, err := s.pool.Exec(ctx, `
		INSERT INTO freshet.schedules (job, due_at, owed) VALUES ($1, clock_timestamp(), $2)
		ON CONFLICT DO NOTHING`, j.name, j.schedule.Interval() > 0)
	if err != nil {
		return 0, fmt.Errorf("start the schedule: %w", err)
	}
	var last, now time.Time
	var owed bool
	err = s.pool.QueryRow(ctx, `SELECT due_at, owed, clock_timestamp() FROM freshet.schedules WHERE job = $1`,
		j.name).Scan(&last, &owed, &now)
	if err != nil {
		return 0, fmt.Errorf("read the schedule: %w", err)
	}

	due := j.schedule.Next(last)
	switch {
	case due.IsZero() || due.After(now):
		if !owed {
			return until(due, now), nil
		}
		due = last
	case now.Sub(due) > min(j.schedule.Next(due).Sub(due)/10, time.Second):
		// However many turns were missed, one makes up for them, and the next
		// does not follow on its heels.
		due = now
	}
	if ours, err := s.record(ctx, j, last, due, true); !ours {
		return s.lease / 10, err
	}
	if err := j.run(ctx, due); err != nil {
		return 0, err
	}
	_, err = s.record(ctx, j, due, due, false)
	return 0, err
}

func until(due, now time.Time) time.Duration {
	if due.IsZero() {
		return longestSleep
	}
	return due.Sub(now)
}

// record moves j's clock from last to due, if it still stands there and the
// database still sees this scheduler as the leader.
func (s *scheduler) record(ctx context.Context, j job, last, due time.Time, owed bool) (bool, error) {
	tag, err := s.pool.Exec(ctx, `
		UPDATE freshet.schedules SET due_at = $3, owed = $4
		WHERE job = $1 AND due_at = $2
		  AND EXISTS (SELECT FROM freshet.leader WHERE holder = $5 AND expires_at > clock_timestamp())`,
		j.name, last, due, owed, s.id)
	if err != nil {
		return false, fmt.Errorf("record the turn: %w", err)
	}
	return tag.RowsAffected() == 1, nil
}
