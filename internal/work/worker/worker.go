// Package worker runs the ledger's tasks as asynq delivers them: it filters out
// what is fresh, calls the loaders, and has the store write their answers.
package worker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/hibiken/asynq"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/semaphore"

	"github.com/freshet-sync/freshet/internal/work/runs"
	"github.com/freshet-sync/freshet/tasks"
)

const (
	// urgentTasks is how many tasks of the other queues run beside those of Sync.
	urgentTasks = 16
	// pollInterval is how often an idle worker looks for a task.
	pollInterval = 15 * time.Millisecond
	// handBackTime is the part of the grace period kept for handing tasks back.
	handBackTime = 2 * time.Second
)

// Worker is one process's share of the fleet. Set its fields, then call Run once.
type Worker struct {
	// ID is also the application_name of the process's database sessions.
	ID    string
	Runs  *runs.Runs
	Redis redis.UniversalClient
	// Control is a pool that tasks do not use, so that heartbeats never wait for them.
	Control *pgxpool.Pool
	// Grace is how long tasks may go on once the worker is told to stop.
	Grace time.Duration
	// RunsOnly leaves invalidations to the steps of runs and to other workers.
	// It is for a worker that lives only as long as one command.
	RunsOnly bool
	// Push runs a task of the type TypePush. It begins no request once stop has ended.
	Push func(ctx, stop context.Context, source string) error
	// Handlers serve further task types, on any of the queues.
	Handlers map[string]asynq.Handler

	// stopping ends when no further request should begin.
	stopping context.Context //nolint:containedctx // the worker's own lifetime, which handlers get no other way
	// overlaps keeps the pages that wait for their turn from taking the whole pool.
	overlaps *semaphore.Weighted
	mu       sync.Mutex
	jobs     map[*job]context.CancelCauseFunc
}

// Run works until ctx ends. It then lets requests under way finish, stores
// their answers, and hands the rest of its tasks back.
func (w *Worker) Run(ctx context.Context) error {
	w.stopping, w.jobs = ctx, map[*job]context.CancelCauseFunc{}
	w.overlaps = semaphore.NewWeighted(int64(min(maxUncommitted, w.Runs.Pool.Config().MaxConns/2)))
	working, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	stopBeating, err := w.startHeartbeat(working)
	if err != nil {
		return err
	}
	defer stopBeating()

	queues := w.Runs.Queues
	urgent := map[string]int{queues.Urgent: 3}
	if !w.RunsOnly {
		urgent[queues.Marks], urgent[queues.Invalidate] = 6, 6
	}
	mux := asynq.NewServeMux()
	for _, kind := range []string{tasks.TypePage, tasks.TypeRefs, tasks.TypeMarks, tasks.TypePush} {
		mux.HandleFunc(kind, w.deliver)
	}
	mux.HandleFunc(tasks.TypeInvalidate, w.invalidate)
	for kind, handler := range w.Handlers {
		mux.Handle(kind, handler)
	}
	// Two servers, so that a backfill cannot take the slots of urgent work.
	var stopped sync.WaitGroup
	defer stopped.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	for _, server := range []*asynq.Server{
		w.server(working, map[string]int{queues.Sync: 1}, runs.TasksPerWorker),
		w.server(working, urgent, urgentTasks),
	} {
		if err := server.Start(mux); err != nil {
			return fmt.Errorf("start the worker: %w", err)
		}
		stopped.Go(func() {
			<-ctx.Done()
			server.Shutdown()
		})
	}
	<-ctx.Done()
	deadline := time.AfterFunc(max(w.Grace-handBackTime, w.Grace/2), abort)
	defer deadline.Stop()
	stopped.Wait()
	return nil
}

func (w *Worker) server(base context.Context, queues map[string]int, slots int) *asynq.Server {
	return asynq.NewServerFromRedisClient(w.Redis, asynq.Config{
		Queues:                   queues,
		Concurrency:              slots,
		BaseContext:              func() context.Context { return base },
		TaskCheckInterval:        pollInterval,
		DelayedTaskCheckInterval: 200 * time.Millisecond,
		ShutdownTimeout:          max(w.Grace, handBackTime),
		Logger:                   asynqLogger{w.Runs.Log},
		LogLevel:                 asynq.ErrorLevel,
		IsFailure: func(err error) bool {
			later, ok := errors.AsType[*laterError](err)
			return !ok || later.failure
		},
		RetryDelayFunc: func(retried int, err error, _ *asynq.Task) time.Duration {
			if later, ok := errors.AsType[*laterError](err); ok {
				return later.wait
			}
			return min(time.Second<<min(retried, 10), 5*time.Minute)
		},
	})
}

// laterError has asynq deliver a task again after a wait.
type laterError struct {
	error
	wait    time.Duration
	failure bool
}

// Later returns the error with which a handler has its task delivered again
// after the wait, at no cost to its retries. asynq rounds the time down to a second.
func Later(reason error, wait time.Duration) error { return &laterError{error: reason, wait: wait} }

// asynqLogger passes on asynq's errors, which are all about reaching Redis.
type asynqLogger struct{ log *slog.Logger }

func (l asynqLogger) Debug(...any)      {}
func (l asynqLogger) Info(...any)       {}
func (l asynqLogger) Warn(...any)       {}
func (l asynqLogger) Error(args ...any) { l.log.Warn("asynq: " + fmt.Sprint(args...)) }
func (l asynqLogger) Fatal(args ...any) { l.log.Error("asynq: " + fmt.Sprint(args...)) }
