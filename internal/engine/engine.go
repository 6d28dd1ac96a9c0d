// Package engine wires Freshet together for one process. The commands, the API
// and the root package all go through it.
package engine

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/google/uuid"
	"github.com/hibiken/asynq"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/freshet-sync/freshet/freshness"
	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/changes/replica"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/embedded"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/redisconn"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/queue"
	"github.com/freshet-sync/freshet/internal/work/ratelimit"
	"github.com/freshet-sync/freshet/internal/work/runs"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/planner"
)

// The types that callers of the engine deal in.
type (
	Request      = ledger.Request
	Run          = runs.View
	Estimate     = runs.Estimate
	Invalidation = store.Invalidation
	// UnknownError and InputError are the caller's mistakes: 4xx, or exit 2.
	UnknownError = store.UnknownError
	InputError   = store.InputError
)

// Options are what a process adds to its configuration.
type Options struct {
	// Log is slog.Default if nil.
	Log *slog.Logger
	// Plans holds, by source, the plans that replace the derived one of a whole sync.
	Plans map[string]planner.Plan
	// LazyRedis lets Open succeed while Redis is down, for a process that runs no task.
	LazyRedis bool
}

// OpenError says which of the two servers Open could not use.
type OpenError struct{ Database, Redis error }

func (e *OpenError) Error() string { return e.Unwrap().Error() }
func (e *OpenError) Unwrap() error { return errors.Join(e.Database, e.Redis) }

// Engine is safe for concurrent use. Its fields do not change after Open.
type Engine struct {
	// Config has the URLs in use, also when the servers are embedded.
	Config  config.Config
	Log     *slog.Logger
	Pool    *pgxpool.Pool
	Redis   redis.UniversalClient
	Events  *events.Bus
	Store   *store.Store
	Queues  *queue.Queues
	Limiter *ratelimit.Limiter
	Caller  *caller.Caller
	Runs    *runs.Runs
	Outbox  *outbox.Outbox

	id       string
	control  *pgxpool.Pool
	handlers map[string]asynq.Handler
	services []func(context.Context)
	closers  []func()
	working  chan struct{}
}

// Open starts the embedded servers where the configuration names none,
// connects, and migrates Freshet's own schema. It leaves the sources' tables alone.
func Open(ctx context.Context, cfg config.Config, options Options) (_ *Engine, err error) {
	sources := make([]*loaders.Source, len(cfg.Sources))
	for i := range cfg.Sources {
		sources[i] = replica.Define(cfg.Sources[i])
		if err := sources[i].Validate(); err != nil {
			return nil, fmt.Errorf("source %s: %w", sources[i].Name, err)
		}
	}
	e := &Engine{
		Config: cfg, Log: options.Log, Events: &events.Bus{},
		id: "freshet-" + uuid.NewString()[:13], handlers: map[string]asynq.Handler{}, working: make(chan struct{}, 1),
	}
	if e.Log == nil {
		e.Log = slog.Default()
	}
	defer func() {
		if err != nil {
			e.Close()
		}
	}()
	var installation string
	var closeDatabase, closeRedis []func()
	var redisErr error
	var connected sync.WaitGroup
	connected.Go(func() { closeRedis, redisErr = e.openRedis(ctx, options.LazyRedis) })
	installation, closeDatabase, err = e.openDatabase(ctx)
	connected.Wait()
	e.closers = append(closeDatabase, closeRedis...)
	if err != nil || redisErr != nil {
		return nil, &OpenError{Database: err, Redis: redisErr}
	}

	e.Store = store.New(e.Pool, sources, e.Events)
	e.Queues = queue.New(e.Redis, cfg.Namespace, installation)
	e.Limiter = ratelimit.New(e.Redis, e.Queues.Prefix, cfg.Concurrency)
	if cfg.RedisURL == "" {
		e.closers = append(e.closers, e.keepLimits(ctx))
	}
	e.closers = append(e.closers, e.Limiter.Close)
	e.Caller = &caller.Caller{Limiter: e.Limiter, Store: e.Store, Events: e.Events, Log: e.Log}
	e.Runs = &runs.Runs{
		Pool: e.Pool, Store: e.Store, Queues: e.Queues, Caller: e.Caller, Events: e.Events, Log: e.Log,
		Concurrency: cfg.Concurrency, Plans: options.Plans,
	}
	e.Outbox = outbox.New(e.Runs)
	for _, extend := range extensions {
		extend(e)
	}
	return e, nil
}

func (e *Engine) openDatabase(ctx context.Context) (installation string, closers []func(), err error) {
	if e.Config.DatabaseURL == "" {
		server, err := embedded.Postgres(ctx, e.Config.DataDir)
		if err != nil {
			return "", nil, err
		}
		e.Config.DatabaseURL, closers = server.URL, append(closers, e.stopper(server))
	}
	if e.Pool, err = db.Open(ctx, e.Config.DatabaseURL, e.id); err != nil {
		return "", closers, err
	}
	closers = append(closers, e.Pool.Close)
	control := e.Pool.Config()
	control.MaxConns, control.MinConns, control.MinIdleConns = 2, 0, 0
	if e.control, err = pgxpool.NewWithConfig(ctx, control); err != nil {
		return "", closers, err
	}
	closers = append(closers, e.control.Close)
	if err := db.Migrate(ctx, e.Pool); err != nil {
		return "", closers, err
	}
	err = e.Pool.QueryRow(ctx, `SELECT id::text FROM freshet.installation`).Scan(&installation)
	return installation, closers, err
}

func (e *Engine) openRedis(ctx context.Context, lazy bool) (closers []func(), err error) {
	if e.Config.RedisURL == "" {
		server, err := embedded.Redis(ctx, e.Config.DataDir)
		if err != nil {
			return nil, err
		}
		e.Config.RedisURL, closers = server.URL, append(closers, e.stopper(server))
	}
	if lazy {
		e.Redis, err = redisconn.Lazy(e.Config.RedisURL)
	} else {
		e.Redis, err = redisconn.Open(ctx, e.Config.RedisURL)
	}
	if err != nil {
		return closers, err
	}
	return append(closers, func() { _ = e.Redis.Close() }), nil
}

func (e *Engine) stopper(server *embedded.Server) func() {
	return func() {
		if err := server.Close(); err != nil {
			e.Log.Warn("could not stop an embedded server", "error", err)
		}
	}
}

// Close disconnects. Call it after Work has returned.
func (e *Engine) Close() {
	for i := len(e.closers) - 1; i >= 0; i-- {
		e.closers[i]()
	}
	e.closers = nil
}

// Apply makes the tables of all sources match the configuration. A definition
// that the stored data rules out is a *loaders.DefinitionError.
func (e *Engine) Apply(ctx context.Context) error {
	for _, name := range e.Store.SourceNames() {
		warnings, err := e.Store.Apply(ctx, name)
		if err != nil {
			return err
		}
		for _, warning := range warnings {
			e.Log.Warn(warning)
		}
	}
	return nil
}

// Table returns an entity's catalog, and makes its table first if it has none.
func (e *Engine) Table(ctx context.Context, source, entity string) (*store.Table, error) {
	t, err := e.Store.Table(ctx, source, entity)
	if errors.Is(err, store.ErrNotApplied) {
		if _, err = e.Store.Apply(ctx, source); err == nil {
			t, err = e.Store.Table(ctx, source, entity)
		}
	}
	return t, err
}

// Invalidate commits marks and has them served. It returns how many refs it marked.
func (e *Engine) Invalidate(ctx context.Context, in Invalidation) (int64, error) {
	return e.Runs.Invalidate(ctx, in)
}

// SyncMeta returns the mirror's freshness.
func (e *Engine) SyncMeta() freshness.SyncMeta {
	return store.SyncMeta{Store: e.Store, Mark: e.Invalidate}
}
