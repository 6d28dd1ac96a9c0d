// Package verify compares the mirror with its source, trusting no cursor, hash,
// validator or TTL. A verification is one check for each entity, and a check is
// a task of the ledger that keeps all it knows in this package's tables.
//
// task.go moves a check from step to step. pages.go and refs.go make a step's
// requests, compare.go finds the differences, and cause.go explains them.
package verify

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/members"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/queue"
	"github.com/freshet-sync/freshet/internal/work/runs"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/tasks"
)

// DefaultSample is the size of a sample that nothing else sets.
const DefaultSample = 200

// Request says what a verification is for.
type Request struct {
	// Entity limits it to one entity.
	Entity string `json:"entity,omitempty"`
	// Sample is how many records of each entity are asked for, unless All is set.
	Sample int  `json:"sample,omitempty"`
	All    bool `json:"all"`
	// Repair has what differs loaded again, and then compared again.
	Repair bool `json:"repair"`
}

// Config is what a Verifier needs.
type Config struct {
	Pool        *pgxpool.Pool
	Catalog     *catalog.Catalog
	Collections *members.Collections
	Runs        *runs.Runs
	Queues      *queue.Queues
	Caller      *caller.Caller
	Log         *slog.Logger
	Edits       store.EditedColumns
	// Concurrency is the most requests that one check has in flight.
	Concurrency int
}

// Verifier is safe for concurrent use.
type Verifier struct{ cfg Config }

// New returns the verifier of an installation.
func New(c Config) *Verifier { return &Verifier{c} }

// Start begins a verification, or joins an unfinished one of the same request.
func (v *Verifier) Start(ctx context.Context, name string, req Request) (id string, joined bool, err error) {
	source, err := v.cfg.Catalog.Source(ctx, name)
	if err != nil {
		return "", false, err
	}
	entities, err := scope(source, req)
	if err != nil {
		return "", false, err
	}
	if !req.All && req.Sample == 0 {
		req.Sample = DefaultSample
	}
	var added []*ledger.Task
	err = db.Tx(ctx, v.cfg.Pool, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtextextended('freshet.verify ' || $1, 0))`, name); err != nil {
			return err
		}
		open, err := db.Collect[string](ctx, tx, `
			SELECT c.verification::text FROM freshet.verify_checks c JOIN freshet.tasks t ON t.id = c.task_id
			WHERE c.source = $1 AND c.ended_at IS NULL AND c.request = $2 LIMIT 1`, name, req)
		if joined = len(open) > 0; joined {
			id = open[0]
		}
		if err != nil || joined {
			return err
		}
		id, added = uuid.Must(uuid.NewV7()).String(), nil
		for _, e := range entities {
			task := &ledger.Task{Type: tasks.TypeVerify, Queue: v.cfg.Queues.Sync, Source: name, Entity: e.Name}
			if err := ledger.AddTasks(ctx, tx, task); err != nil {
				return err
			}
			added = append(added, task)
			_, err := tx.Exec(ctx, `
				INSERT INTO freshet.verify_checks (verification, source, entity, request, task_id, state) VALUES ($1, $2, $3, $4, $5, $6)`,
				id, name, e.Name, req, task.ID, state{Definition: catalog.Digest(source, e)})
			if err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return "", false, fmt.Errorf("record the verification: %w", err)
	}
	if err := v.cfg.Queues.Enqueue(ctx, added...); err != nil {
		v.cfg.Log.Warn("the verification is recorded, and the reconciler will enqueue it", "verification", id, "error", err)
	}
	return id, joined, nil
}

// scope returns the entities to check. One that only collections supply is
// compared where they are read, so it brings its parents.
func scope(source *loaders.Source, req Request) ([]*loaders.Entity, error) {
	named := source.Entity(req.Entity)
	switch {
	case source.Local:
		return nil, &mistake.InputError{Problem: source.Name + " is a local source, so there is nothing to compare it with"}
	case req.Sample < 0:
		return nil, &mistake.InputError{Problem: "a sample has at least one record"}
	case req.Sample > 0 && req.All:
		return nil, &mistake.InputError{Problem: "give the size of a sample, or all, but not both"}
	case len(source.Entities) == 0:
		return nil, &mistake.InputError{Problem: source.Name + " has no entities yet; run freshet sync"}
	case req.Entity != "" && named == nil:
		unknown := &mistake.UnknownError{Kind: "entity", Name: req.Entity}
		for _, e := range source.Entities {
			unknown.Known = append(unknown.Known, e.Name)
		}
		return nil, unknown
	}
	var entities []*loaders.Entity
	for i := range source.Entities {
		e := &source.Entities[i]
		if named == nil || e == named || onlyCollected(named) &&
			slices.ContainsFunc(e.Collections, func(c loaders.Collection) bool { return c.Entity == named.Name }) {
			entities = append(entities, e)
		}
	}
	return entities, nil
}

func onlyCollected(e *loaders.Entity) bool { return e.List == nil && e.Get == nil }

// Cancel ends the unfinished verifications of the source with that name, or the
// one with that id, and returns their ids. A repair's run goes on.
func (v *Verifier) Cancel(ctx context.Context, sourceOrID string) ([]string, error) {
	ids, err := db.Collect[string](ctx, v.cfg.Pool, `
		WITH dropped AS (
			DELETE FROM freshet.tasks t USING freshet.verify_checks c
			WHERE t.id = c.task_id AND c.ended_at IS NULL AND $1 IN (c.source, c.verification::text)
			RETURNING c.verification)
		SELECT DISTINCT verification::text FROM dropped`, sourceOrID)
	if err != nil {
		return nil, err
	}
	return ids, v.closeAbandoned(ctx)
}

// closeAbandoned ends the checks that have lost their tasks.
func (v *Verifier) closeAbandoned(ctx context.Context) error {
	return db.Tx(ctx, v.cfg.Pool, func(tx pgx.Tx) error {
		ids, err := db.Collect[int64](ctx, tx, `
			UPDATE freshet.verify_checks c SET ended_at = clock_timestamp()
			WHERE ended_at IS NULL AND NOT EXISTS (SELECT FROM freshet.tasks WHERE id = c.task_id)
			RETURNING id`)
		if err != nil {
			return err
		}
		return empty(ctx, tx, ids, "owed", "seen", "differences")
	})
}

// empty removes the rows of checks from the tables freshet.verify_*.
func empty(ctx context.Context, tx pgx.Tx, checks []int64, tables ...string) error {
	for _, table := range tables {
		if _, err := tx.Exec(ctx, `DELETE FROM freshet.verify_`+table+` WHERE check_id = ANY ($1)`, checks); err != nil {
			return err
		}
	}
	return nil
}

// Prune removes the verifications that ended longer ago than retention, but for
// those that hold the latest result of an entity.
func (v *Verifier) Prune(ctx context.Context, retention time.Duration) error {
	if err := v.closeAbandoned(ctx); err != nil {
		return err
	}
	_, err := v.cfg.Pool.Exec(ctx, `
		WITH pruned AS (
			DELETE FROM freshet.verify_checks WHERE verification IN (
				SELECT verification FROM freshet.verify_checks
				GROUP BY verification
				HAVING every(coalesce(ended_at < statement_timestamp() - $1::interval, false))
				EXCEPT
				(SELECT DISTINCT ON (source, entity) verification FROM freshet.verify_checks
				 WHERE concluded ORDER BY source, entity, id DESC))
			RETURNING id)
		DELETE FROM freshet.verify_differences WHERE check_id = ANY (ARRAY(SELECT id FROM pruned))`, retention)
	return err
}
