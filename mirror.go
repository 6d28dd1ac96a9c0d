package freshet

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/freshet-sync/freshet/freshness"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/server/fleet"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// Mirror is one process's hold on a mirror. It is safe for concurrent use.
type Mirror struct{ engine *engine.Engine }

// Open checks the sources, connects to PostgreSQL and Redis or starts the private
// servers, and creates or migrates the tables. It calls no source.
func Open(ctx context.Context, options Options) (*Mirror, error) {
	cfg, err := options.command().Load()
	if err != nil {
		return nil, err
	}
	e, err := engine.Open(ctx, cfg, engine.Options{Log: options.Log, Plans: options.Plans})
	if err != nil {
		return nil, err
	}
	if err := e.Apply(ctx); err != nil {
		e.Close()
		return nil, err
	}
	return &Mirror{engine: e}, nil
}

// Close disconnects, and stops the private servers unless another process uses
// them. Call it after every other call has returned.
func (m *Mirror) Close() { m.engine.Close() }

// DatabaseURL returns the URL of the mirror's database, also of a private one.
func (m *Mirror) DatabaseURL() string { return m.engine.Config.DatabaseURL }

// SyncMeta returns the freshness of every field, and the way to invalidate some.
func (m *Mirror) SyncMeta() freshness.SyncMeta { return m.engine.SyncMeta() }

// SyncOptions narrow or widen a sync. The zero value loads all that is stale.
type SyncOptions struct {
	// Entity limits the sync to one entity, and ID to one of its refs.
	Entity, ID string
	// Mode replaces the source's.
	Mode loaders.Mode
}

// Result is what a run did.
type Result struct {
	// Run is the run's id.
	Run string
	Counts
	// Errors holds the first causes of what the run missed.
	Errors, Warnings []string
}

// ErrIncomplete is wrapped by the error for a run that missed something or was
// cancelled. What it missed stays stale, and its Result is valid.
var ErrIncomplete = errors.New("the run is incomplete")

// Sync starts a sync of a source, or joins one that is under way, and waits for
// it. This process works on it meanwhile. If ctx ends first, the run is left to
// other workers or to the next Sync.
func (m *Mirror) Sync(ctx context.Context, source string, options SyncOptions) (Result, error) {
	return m.run(ctx, source, engine.Request{Kind: ledger.Sync, Entity: options.Entity, ID: options.ID, Mode: options.Mode})
}

// Heal is Sync for only the stale and never-synced fields of known refs.
func (m *Mirror) Heal(ctx context.Context, source string) (Result, error) {
	return m.run(ctx, source, engine.Request{Kind: ledger.Heal})
}

func (m *Mirror) run(ctx context.Context, source string, request engine.Request) (Result, error) {
	run, err := m.engine.Sync(ctx, source, request)
	if err != nil {
		return Result{}, err
	}
	if run.Status != ledger.Complete {
		err = fmt.Errorf("%w: %s", ErrIncomplete, strings.Join(run.Errors, "; "))
	}
	return Result{Run: run.ID, Counts: run.Counts, Errors: run.Errors, Warnings: run.Warnings}, err
}

// Work runs a worker, as "freshet worker" does. It returns nil once ctx has
// ended and the worker has finished or handed back its tasks.
func (m *Mirror) Work(ctx context.Context) error { return m.serve(ctx, fleet.Role{Worker: true}) }

// Schedule runs a scheduler with the API and dashboard until ctx ends, as
// "freshet scheduler" does.
func (m *Mirror) Schedule(ctx context.Context) error {
	return m.serve(ctx, fleet.Role{Scheduler: true})
}

// Serve is Work and Schedule together, as "freshet serve" is.
func (m *Mirror) Serve(ctx context.Context) error {
	return m.serve(ctx, fleet.Role{Worker: true, Scheduler: true})
}

func (m *Mirror) serve(ctx context.Context, role fleet.Role) error {
	listener, err := role.Listen(ctx, m.engine.Config.Settings)
	if err != nil {
		return err
	}
	if listener != nil {
		defer listener.Close()
	}
	return role.Run(ctx, m.engine, listener)
}
