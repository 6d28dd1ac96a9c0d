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
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/changes/replica"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/embedded"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/invalidation"
	"github.com/freshet-sync/freshet/internal/mirror/members"
	"github.com/freshet-sync/freshet/internal/mirror/schema"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/redisconn"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/queue"
	"github.com/freshet-sync/freshet/internal/work/ratelimit"
	"github.com/freshet-sync/freshet/internal/work/runs"
	"github.com/freshet-sync/freshet/internal/work/verify"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/planner"
)

// The types that callers of the engine deal in.
type (
	Request      = ledger.Request
	Run          = runs.View
	Estimate     = runs.Estimate
	Invalidation = invalidation.Request
	// UnknownError and InputError are the caller's mistakes: 4xx, or exit 2.
	UnknownError = mistake.UnknownError
	InputError   = mistake.InputError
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
	Config   config.Config
	Log      *slog.Logger
	Pool     *pgxpool.Pool
	Redis    redis.UniversalClient
	Events   *events.Bus
	Catalog  *catalog.Catalog
	Schema   *schema.Schema
	Store    *store.Store
	Queues   *queue.Queues
	Limiter  *ratelimit.Limiter
	Caller   *caller.Caller
	Runs     *runs.Runs
	Outbox   *outbox.Outbox
	Verifier *verify.Verifier

	id          string
	control     *pgxpool.Pool
	collections *members.Collections
	closers     []func()
	working     chan struct{}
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
		id: "freshet-" + uuid.NewString()[:13], working: make(chan struct{}, 1),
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

	e.Queues = queue.New(e.Redis, cfg.Namespace, installation)
	e.Limiter = ratelimit.New(e.Redis, e.Queues.Prefix, cfg.Concurrency)
	if cfg.RedisURL == "" {
		e.closers = append(e.closers, e.keepLimits(ctx))
	}
	e.closers = append(e.closers, e.Limiter.Close)
	e.wire(sources, options.Plans)
	return e, nil
}

// wire builds the stages, each on those before it.
func (e *Engine) wire(sources []*loaders.Source, plans map[string]planner.Plan) {
	e.Catalog = catalog.New(e.Pool, sources)
	e.Schema = schema.New(e.Pool, e.Catalog)
	e.collections = members.New(e.Pool, e.Catalog)
	e.Store = store.New(store.Config{
		Pool: e.Pool, Catalog: e.Catalog, Schema: e.Schema, Collections: e.collections, Events: e.Events, Edited: outbox.EditedColumns,
	})
	e.Caller = caller.New(e.Limiter, e.Pool, e.Events, e.Log)
	e.Runs = runs.New(runs.Config{
		Pool: e.Pool, Catalog: e.Catalog, Schema: e.Schema, Collections: e.collections, Store: e.Store,
		Queues: e.Queues, Caller: e.Caller, Events: e.Events, Log: e.Log,
		Concurrency: e.Config.Concurrency, Plans: plans, BeforePull: outbox.BeforePull,
	})
	e.Outbox = outbox.New(outbox.Config{
		Pool: e.Pool, Catalog: e.Catalog, Collections: e.collections, Store: e.Store, Runs: e.Runs,
		Queues: e.Queues, Caller: e.Caller, Events: e.Events, Log: e.Log, Concurrency: e.Config.Concurrency,
	})
	e.Verifier = verify.New(verify.Config{
		Pool: e.Pool, Catalog: e.Catalog, Collections: e.collections, Runs: e.Runs,
		Queues: e.Queues, Caller: e.Caller, Log: e.Log, Edits: outbox.EditedColumns, Concurrency: e.Config.Concurrency,
	})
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
	for _, name := range e.Catalog.SourceNames() {
		warnings, err := e.Schema.Apply(ctx, name)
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
func (e *Engine) Table(ctx context.Context, source, entity string) (*catalog.Table, error) {
	return e.Schema.Table(ctx, source, entity)
}

// Invalidate commits marks and has them served. It returns how many refs it marked.
func (e *Engine) Invalidate(ctx context.Context, in Invalidation) (int64, error) {
	return e.Runs.Invalidate(ctx, in)
}
