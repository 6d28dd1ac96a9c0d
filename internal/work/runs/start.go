package runs

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// Start begins a run, or joins one that is under way or queued and does all
// that is asked. A request that none covers is queued behind them.
func (r *Runs) Start(ctx context.Context, name string, req ledger.Request) (id string, joined bool, err error) {
	if req.Kind == "" {
		req.Kind = ledger.Sync
	}
	if err := validate(req); err != nil {
		return "", false, err
	}
	run := &ledger.Run{ID: uuid.Must(uuid.NewV7()).String(), Source: name, Status: ledger.Queued, Request: req}
	source, err := r.discover(ctx, run)
	if err != nil {
		return "", false, err
	}
	if len(run.Errors) == 0 || len(source.Entities) > 0 {
		if err := r.prepare(ctx, source, run); err != nil {
			return "", false, err
		}
	}
	err = r.tx(ctx, func(tx pgx.Tx) error {
		id, joined = run.ID, false
		if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtextextended('freshet.runs ' || $1, 0))`, name); err != nil {
			return err
		}
		open, err := ledger.OpenRuns(ctx, tx, name)
		if err != nil {
			return err
		}
		for _, other := range open {
			if other.Lane != run.Lane || !covers(other.Request, run.Request) {
				continue
			}
			if other, err = ledger.GetRun(ctx, tx, other.ID, true); err != nil {
				return err
			}
			if other.EndedAt == nil {
				id, joined, other.Joined = other.ID, true, other.Joined || !req.Scheduled
				other.Warnings = other.Warnings.With(run.Warnings...)
				if err := renew(ctx, tx, other, run); err != nil {
					return err
				}
				return other.Save(ctx, tx)
			}
		}
		return run.Save(ctx, tx)
	})
	if err != nil {
		return "", false, fmt.Errorf("record the run: %w", err)
	}
	if err := r.Advance(ctx, id); err != nil {
		r.log.Warn("the run is recorded, and the reconciler will start it", "run", id, "error", err)
	}
	return id, joined, nil
}

// renew gives a run that was interrupted long ago the steps of the one that
// joins it. It still resumes from its checkpoints, and then also loads what has
// gone stale since its earlier steps ended.
func renew(ctx context.Context, tx pgx.Tx, run, joining *ledger.Run) error {
	const abandoned = 15 * time.Minute
	open, err := ledger.Tasks(ctx, tx, run.ID)
	if err != nil || len(open) == 0 || slices.ContainsFunc(open, func(t *ledger.Task) bool {
		return t.Now.Sub(t.TouchedAt) < abandoned || t.NotBefore != nil && t.Now.Sub(*t.NotBefore) < abandoned
	}) {
		return err
	}
	first := run.Steps[len(run.Steps)-1].Stage + 1
	for _, planned := range joining.Steps {
		step := *planned
		step.Stage += first
		run.Steps = append(run.Steps, &step)
	}
	run.StartedAt = &open[0].Now
	_, err = tx.Exec(ctx, `UPDATE freshet.tasks SET touched_at = clock_timestamp() - interval '1 min' WHERE run_id = $1`, run.ID)
	return err
}

func validate(req ledger.Request) error {
	problem := ""
	switch {
	case !slices.Contains([]string{ledger.Sync, ledger.Heal, ledger.Refresh}, req.Kind):
		problem = fmt.Sprintf("unknown kind of run %q", req.Kind)
	case !slices.Contains([]loaders.Mode{loaders.ModeAuto, loaders.ModeInitial, loaders.ModeOngoing, loaders.ModeFull}, req.Mode):
		problem = fmt.Sprintf("unknown mode %q; use initial, ongoing or full", req.Mode)
	case req.ID != "" && req.Entity == "":
		problem = "an id needs its entity"
	case req.Clear && (req.ID != "" || req.Mode == loaders.ModeInitial):
		problem = "clear rebuilds whole tables, so it goes with neither an id nor the mode initial"
	case req.Kind != ledger.Sync && (req.Clear || req.Mode != loaders.ModeAuto):
		problem = "only a sync has a mode"
	}
	if problem != "" {
		return &mistake.InputError{Problem: problem}
	}
	return nil
}

// prepare sets up the source's tables and gives the run its steps.
func (r *Runs) prepare(ctx context.Context, source *loaders.Source, run *ledger.Run) error {
	if run.Request.Kind != ledger.Refresh { // which is started by a worker, whose definition may be the older one
		warnings, err := r.schema.Apply(ctx, source.Name)
		if err != nil {
			return err
		}
		run.Warnings = run.Warnings.With(warnings...)
	}
	err := r.plan(source, run, func(entity string) (*catalog.Table, error) { return r.catalog.TableIn(ctx, r.pool, source, entity) })
	if err != nil || !run.Request.Clear {
		return err
	}
	return r.forgetFindings(ctx, source, run)
}

// covers reports whether a run for a does all that b asks.
func covers(a, b ledger.Request) bool {
	mode := a.Mode == b.Mode || a.Mode == loaders.ModeFull || a.Mode == loaders.ModeOngoing && b.Mode == loaders.ModeAuto
	return mode && (a.Kind == b.Kind || a.Kind == ledger.Sync && b.Kind == ledger.Heal) &&
		(a.Entity == "" || a.Entity == b.Entity) && (a.Clear || !b.Clear) &&
		(a.Definition == b.Definition || b.Scheduled && a.Scheduled)
}

func definition(source *loaders.Source) string {
	sum := sha256.New()
	for i := range source.Entities {
		sum.Write([]byte(catalog.Digest(source, &source.Entities[i])))
	}
	return fmt.Sprintf("%.8x", sum.Sum(nil))
}

func fullResync(source *loaders.Source) time.Duration {
	if source.FullResync > 0 {
		return source.FullResync
	}
	return 7 * 24 * time.Hour
}

// discover returns the run's source, after fetching its description if that is
// due. A failure to fetch it goes into the run's report.
func (r *Runs) discover(ctx context.Context, run *ledger.Run) (*loaders.Source, error) {
	source, fetchedAt, err := r.catalog.Described(ctx, run.Source)
	req := run.Request
	if err != nil || source.Discovery == nil || source.Discovery.Fetch == nil || req.Kind != ledger.Sync ||
		time.Since(fetchedAt) < fullResync(source) && req.Mode != loaders.ModeFull && !req.Clear {
		return source, err
	}
	call := caller.Call{Source: source, Loader: "discovery", MaxWait: time.Minute, Warn: func(m string) { run.Warnings = run.Warnings.With(m) }}
	var description json.RawMessage
	for attempts := 1; ; attempts++ {
		var requests int64
		requests, err = r.caller.Do(ctx, call, func(ctx context.Context) (err error) {
			description, err = source.Discovery.Fetch(ctx)
			return err
		})
		run.Counts.Requests += requests
		if err == nil || attempts >= caller.MaxAttempts(source.Retry, err, false) {
			break
		}
		select {
		case <-time.After(caller.Backoff(source.Retry, attempts)):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if err == nil {
		err = r.catalog.Describe(ctx, run.Source, description)
	}
	if _, invalid := errors.AsType[*loaders.DefinitionError](err); invalid {
		return nil, err
	} else if err != nil {
		run.Counts.Failed++
		run.Errors = run.Errors.With(fmt.Sprintf("%s: find its entities: %v", run.Source, err))
		return source, nil
	}
	return r.catalog.Source(ctx, run.Source)
}

// tx runs a transaction that may hold a run's lock. If this process freezes in
// it, the database ends it, and the run goes on elsewhere.
func (r *Runs) tx(ctx context.Context, fn func(pgx.Tx) error) error {
	return db.TxBegun(ctx, r.pool, `BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10s'`, fn)
}
