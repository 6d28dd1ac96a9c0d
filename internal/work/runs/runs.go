// Package runs turns plans into tasks and moves runs from step to step. It
// keeps nothing in memory: any process can take any run one move further.
package runs

import (
	"context"
	"log/slog"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/members"
	"github.com/freshet-sync/freshet/internal/mirror/schema"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/queue"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/planner"
)

// BeforePull is asked at every move of a sync that has not begun its first step,
// with the run locked in tx. While it returns a reason to wait, the sync waits.
// It may add to the run's Report.
type BeforePull func(ctx context.Context, tx pgx.Tx, source *loaders.Source, run *ledger.Run) (waiting string, err error)

// Config is what Runs needs.
type Config struct {
	Pool        *pgxpool.Pool
	Catalog     *catalog.Catalog
	Schema      *schema.Schema
	Collections *members.Collections
	Store       *store.Store
	Queues      *queue.Queues
	Caller      *caller.Caller
	Events      *events.Bus
	Log         *slog.Logger
	// Concurrency is a worker's, by which tasks are sized.
	Concurrency int
	// Plans holds, by source, the plans that replace the derived one of a whole sync.
	Plans      map[string]planner.Plan
	BeforePull BeforePull
}

// Runs is safe for concurrent use.
type Runs struct {
	pool        *pgxpool.Pool
	catalog     *catalog.Catalog
	schema      *schema.Schema
	collections *members.Collections
	store       *store.Store
	queues      *queue.Queues
	caller      *caller.Caller
	events      *events.Bus
	log         *slog.Logger
	concurrency int
	plans       map[string]planner.Plan
	beforePull  BeforePull
}

// New returns the runs of an installation.
func New(c Config) *Runs {
	return &Runs{
		pool: c.Pool, catalog: c.Catalog, schema: c.Schema, collections: c.Collections, store: c.Store,
		queues: c.Queues, caller: c.Caller, events: c.Events, log: c.Log,
		concurrency: c.Concurrency, plans: c.Plans, beforePull: c.BeforePull,
	}
}
