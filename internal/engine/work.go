package engine

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/hibiken/asynq"

	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/worker"
)

const (
	reconcileInterval = time.Second
	pruneInterval     = 10 * time.Minute
	// commandGrace is how long a command's own worker may finish its requests.
	commandGrace = 4 * time.Second
)

// Work sets up the tables and runs a worker of the fleet until ctx ends. It
// returns when the worker has handed back what it could not finish.
func (e *Engine) Work(ctx context.Context) error {
	if err := e.Apply(ctx); err != nil {
		return err
	}
	return e.work(ctx, e.Config.ShutdownGrace, false)
}

// WorkForRuns runs a worker for a command that waits for runs, until ctx ends.
// It leaves invalidations to the steps of those runs, which thus count their loads.
func (e *Engine) WorkForRuns(ctx context.Context) error {
	return e.work(ctx, min(e.Config.ShutdownGrace, commandGrace), true)
}

func (e *Engine) work(ctx context.Context, grace time.Duration, runsOnly bool) error {
	// A process has one worker id, so its workers take turns.
	select {
	case e.working <- struct{}{}:
		defer func() { <-e.working }()
	case <-ctx.Done():
		return nil
	}
	w := worker.New(worker.Config{
		ID: e.id, Pool: e.Pool, Control: e.control, Redis: e.Redis,
		Catalog: e.Catalog, Schema: e.Schema, Collections: e.collections, Store: e.Store,
		Queues: e.Queues, Caller: e.Caller, Runs: e.Runs, Events: e.Events, Log: e.Log,
		Concurrency: e.Config.Concurrency, Grace: grace, RunsOnly: runsOnly,
		Push: e.Outbox.Push, Verify: e.Verifier.Work, Replicate: e.exchange,
	})
	var background sync.WaitGroup
	defer background.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	background.Go(func() { e.Reconcile(ctx) })
	background.Go(func() { e.Outbox.Watch(ctx, runsOnly) })
	return w.Run(ctx)
}

// Reconcile takes this process's turns at the reconciler, and prunes old runs
// and changes, until ctx ends. Every worker does; so may a scheduler.
func (e *Engine) Reconcile(ctx context.Context) {
	var lastError string
	var prune time.Time
	for {
		turn, cancel := context.WithTimeout(ctx, time.Minute)
		mine, err := ledger.TakeTurn(turn, e.control, reconcileInterval*3/4)
		if mine {
			err = e.Runs.Reconcile(turn, e.control)
		}
		if mine && time.Now().After(prune) {
			prune = time.Now().Add(pruneInterval)
			err = errors.Join(err, e.prune(turn))
		}
		cancel()
		if err == nil {
			lastError = ""
		} else if ctx.Err() == nil && err.Error() != lastError {
			lastError = err.Error()
			e.Log.Warn("the reconciler will try again", "error", err)
		}
		// Jitter keeps any one process, whose configuration may be outdated, from having every turn.
		select {
		case <-time.After(reconcileInterval*3/4 + rand.N(reconcileInterval/2)): //nolint:gosec // jitter
		case <-ctx.Done():
			return
		}
	}
}

func (e *Engine) prune(ctx context.Context) error {
	_, err := changelog.Prune(ctx, e.Pool, e.Config.ChangeRetention)
	return errors.Join(err, syncmeta.PruneFailures(ctx, e.Pool), syncmeta.Prune(ctx, e.Pool),
		ledger.Prune(ctx, e.Pool, e.Config.RunRetention), e.Verifier.Prune(ctx, e.Config.RunRetention))
}

// Start begins a run of a source, or joins one that does all that is asked. The
// run may have ended when Start returns, if nothing was stale.
func (e *Engine) Start(ctx context.Context, source string, req Request) (id string, joined bool, err error) {
	if !req.Scheduled {
		e.recordInvalidations(ctx)
	}
	return e.Runs.Start(ctx, source, req)
}

// recordInvalidations commits those that other services have enqueued while no
// worker ran, so that the run which is about to be planned serves them.
func (e *Engine) recordInvalidations(ctx context.Context) {
	const pageSize = 500
	if workers, err := ledger.Workers(ctx, e.Pool); err != nil || len(workers) > 0 {
		return
	}
	inspector, name := e.Queues.Inspector, e.Queues.Invalidate
	for page := 1; ; {
		pending, err := inspector.ListPendingTasks(name, asynq.PageSize(pageSize), asynq.Page(page))
		if err != nil || len(pending) == 0 {
			return
		}
		recorded := false
		for _, task := range pending {
			// One that fails is left for a worker, which archives it with its error.
			if worker.RecordInvalidation(ctx, e.Runs, task.Payload) == nil && inspector.DeleteTask(name, task.ID) == nil {
				recorded = true
			}
		}
		if !recorded {
			page++
		}
	}
}

// Run returns a run with its progress.
func (e *Engine) Run(ctx context.Context, id string) (*Run, error) { return e.Runs.View(ctx, id) }

// Wait returns a run once it has ended, wherever its tasks run.
func (e *Engine) Wait(ctx context.Context, id string) (*Run, error) { return e.Runs.Wait(ctx, id) }

// Cancel ends a run. What it has stored stays, and the rest stays stale.
func (e *Engine) Cancel(ctx context.Context, id string) error { return e.Runs.Cancel(ctx, id) }

// Sync starts or joins a run and waits for it, with a worker of its own for as long as it takes.
func (e *Engine) Sync(ctx context.Context, source string, req Request) (*Run, error) {
	id, _, err := e.Start(ctx, source, req)
	if err != nil {
		return nil, err
	}
	if run, err := e.Run(ctx, id); err != nil || run.Ended() {
		return run, err
	}
	ctx, stop := context.WithCancel(ctx)
	worked := make(chan error, 1)
	go func() {
		defer stop()
		worked <- e.WorkForRuns(ctx)
	}()
	run, err := e.Wait(ctx, id)
	stop()
	if workErr := <-worked; err != nil && workErr != nil {
		err = workErr
	}
	return run, err
}
