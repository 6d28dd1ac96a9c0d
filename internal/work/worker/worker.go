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

	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/members"
	"github.com/freshet-sync/freshet/internal/mirror/schema"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/queue"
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

// Config is what a Worker needs.
type Config struct {
	// ID is also the application_name of the process's database sessions.
	ID   string
	Pool *pgxpool.Pool
	// Control is a pool that tasks do not use, so that heartbeats never wait for them.
	Control     *pgxpool.Pool
	Redis       redis.UniversalClient
	Catalog     *catalog.Catalog
	Schema      *schema.Schema
	Collections *members.Collections
	Store       *store.Store
	Queues      *queue.Queues
	Caller      *caller.Caller
	Runs        *runs.Runs
	Events      *events.Bus
	Log         *slog.Logger
	// Concurrency is the most requests that one task has in flight.
	Concurrency int
	// Grace is how long tasks may go on once the worker is told to stop.
	Grace time.Duration
	// RunsOnly leaves invalidations to the steps of runs and to other workers.
	// It is for a worker that lives only as long as one command.
	RunsOnly bool
	// Push runs a task of tasks.TypePush. It begins no request once stop has ended.
	Push func(ctx, stop context.Context, source string) error
	// Verify likewise runs a task of tasks.TypeVerify.
	Verify func(ctx, stop context.Context, task *ledger.Task) error
	// Replicate runs a task of tasks.TypeReplicate, which the ledger does not hold.
	Replicate asynq.HandlerFunc
}

// Worker is one process's share of the fleet.
type Worker struct {
	id          string
	pool        *pgxpool.Pool
	control     *pgxpool.Pool
	redis       redis.UniversalClient
	catalog     *catalog.Catalog
	schema      *schema.Schema
	collections *members.Collections
	store       *store.Store
	queues      *queue.Queues
	caller      *caller.Caller
	runs        *runs.Runs
	events      *events.Bus
	log         *slog.Logger
	concurrency int
	grace       time.Duration
	runsOnly    bool
	push        func(ctx, stop context.Context, source string) error
	verify      func(ctx, stop context.Context, task *ledger.Task) error
	replicate   asynq.HandlerFunc

	// stopping ends when no further request should begin.
	stopping context.Context //nolint:containedctx // the worker's own lifetime, which handlers get no other way
	// overlaps keeps the pages that wait for their turn from taking the whole pool.
	overlaps *semaphore.Weighted
	mu       sync.Mutex
	jobs     map[*job]context.CancelCauseFunc
}

// New returns a worker that can Run once.
func New(c Config) *Worker {
	return &Worker{
		id: c.ID, pool: c.Pool, control: c.Control, redis: c.Redis,
		catalog: c.Catalog, schema: c.Schema, collections: c.Collections, store: c.Store,
		queues: c.Queues, caller: c.Caller, runs: c.Runs, events: c.Events, log: c.Log,
		concurrency: c.Concurrency, grace: c.Grace, runsOnly: c.RunsOnly, push: c.Push, verify: c.Verify, replicate: c.Replicate,
		overlaps: semaphore.NewWeighted(int64(min(maxUncommitted, c.Pool.Config().MaxConns/2))),
		jobs:     map[*job]context.CancelCauseFunc{},
	}
}

// Run works until ctx ends. It then lets requests under way finish, stores
// their answers, and hands the rest of its tasks back.
func (w *Worker) Run(ctx context.Context) error {
	w.stopping = ctx
	working, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	stopBeating, err := w.startHeartbeat(working)
	if err != nil {
		return err
	}
	defer stopBeating()

	queues := w.queues
	urgent := map[string]int{queues.Urgent: 3}
	if !w.runsOnly {
		urgent[queues.Marks], urgent[queues.Invalidate] = 6, 6
	}
	mux := asynq.NewServeMux()
	for _, kind := range []string{tasks.TypePage, tasks.TypeRefs, tasks.TypeMarks, tasks.TypePush, tasks.TypeVerify} {
		mux.HandleFunc(kind, w.deliver)
	}
	mux.HandleFunc(tasks.TypeInvalidate, w.invalidate)
	mux.Handle(tasks.TypeReplicate, w.replicate)
	// Two servers, so that a backfill cannot take the seats of urgent work.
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
	deadline := time.AfterFunc(max(w.grace-handBackTime, w.grace/2), abort)
	defer deadline.Stop()
	stopped.Wait()
	return nil
}

func (w *Worker) server(base context.Context, queues map[string]int, seats int) *asynq.Server {
	return asynq.NewServerFromRedisClient(w.redis, asynq.Config{
		Queues:                   queues,
		Concurrency:              seats,
		BaseContext:              func() context.Context { return base },
		TaskCheckInterval:        pollInterval,
		DelayedTaskCheckInterval: 200 * time.Millisecond,
		ShutdownTimeout:          max(w.grace, handBackTime),
		Logger:                   asynqLogger{w.log},
		LogLevel:                 asynq.ErrorLevel,
		IsFailure: func(err error) bool {
			snooze, ok := errors.AsType[*snoozeError](err)
			return !ok || snooze.failure
		},
		RetryDelayFunc: func(retried int, err error, _ *asynq.Task) time.Duration {
			if snooze, ok := errors.AsType[*snoozeError](err); ok {
				return snooze.wait
			}
			return min(time.Second<<min(retried, 10), 5*time.Minute)
		},
	})
}

// snoozeError has asynq deliver a task again after a wait.
type snoozeError struct {
	error
	wait    time.Duration
	failure bool
}

// Snooze returns the error with which a handler has its task delivered again
// after the wait, at no cost to its retries. asynq rounds the time down to a second.
func Snooze(reason error, wait time.Duration) error { return &snoozeError{error: reason, wait: wait} }

// asynqLogger passes on asynq's errors, which are all about reaching Redis.
type asynqLogger struct{ log *slog.Logger }

func (l asynqLogger) Debug(...any)      {}
func (l asynqLogger) Info(...any)       {}
func (l asynqLogger) Warn(...any)       {}
func (l asynqLogger) Error(args ...any) { l.log.Warn("asynq: " + fmt.Sprint(args...)) }
func (l asynqLogger) Fatal(args ...any) { l.log.Error("asynq: " + fmt.Sprint(args...)) }
