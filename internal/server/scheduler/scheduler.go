// Package scheduler starts each source's syncs when they are due. Any number of
// schedulers may run: one leads, through a lease in PostgreSQL, where the
// schedules' clocks are too.
package scheduler

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/schedule"
	"github.com/freshet-sync/freshet/loaders"
)

// lease is the longest that schedules wait for a leader that has died or frozen.
const lease = 5 * time.Second

// Run sets up the tables, then stands for leader and takes turns at the
// reconciler until ctx ends. It outlasts outages of PostgreSQL and Redis.
func Run(ctx context.Context, e *engine.Engine) error {
	s := &scheduler{id: uuid.NewString(), pool: e.Pool, log: e.Log, lease: lease}
	for i := range e.Config.Sources {
		if err := s.addSource(e, &e.Config.Sources[i]); err != nil {
			return fmt.Errorf("source %s: %w", e.Config.Sources[i].Name, err)
		}
	}
	if err := e.Apply(ctx); err != nil {
		return err
	}
	var reconciler sync.WaitGroup
	defer reconciler.Wait()
	reconciler.Go(func() { e.Reconcile(ctx) })
	s.campaign(ctx)
	return nil
}

// addSource adds the jobs of a source.
func (s *scheduler) addSource(e *engine.Engine, source *config.Source) error {
	if err := s.addExchanges(e, source); err != nil || source.Local {
		return err
	}
	if err := s.addVerifications(e, source); err != nil {
		return err
	}
	return s.add("sync "+source.Name, source.Schedule, func(ctx context.Context, due time.Time) error {
		return startSync(ctx, e, source.Name, due)
	})
}

func (s *scheduler) add(name, text string, run func(ctx context.Context, due time.Time) error) error {
	when, err := schedule.Parse(text)
	if err != nil {
		return &loaders.DefinitionError{Path: []string{"schedule"}, Problem: err.Error()}
	}
	if !when.Off() {
		s.jobs = append(s.jobs, job{name: name, schedule: when, run: run})
	}
	return nil
}

// startSync starts the turn's run unless an earlier leader did. A sync that is
// still under way is joined, so runs do not pile up.
func startSync(ctx context.Context, e *engine.Engine, source string, due time.Time) error {
	var started bool
	err := e.Pool.QueryRow(ctx, `
		SELECT EXISTS (
			SELECT FROM freshet.runs
			WHERE source = $1 AND created_at >= $2 AND request->>'kind' = 'sync' AND request->>'scheduled' = 'true')`,
		source, due).Scan(&started)
	if err != nil || started {
		return err
	}
	id, joined, err := e.Start(ctx, source, engine.Request{Scheduled: true})
	if err == nil && joined {
		e.Log.Info("a sync is due, and the last is still under way", "source", source, "run", id)
	}
	return err
}
