package verify

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	// timeSlice is how long a check works before it lets other tasks have its seat.
	timeSlice = 5 * time.Second
	// idleTime is how long it keeps its seat when it has to wait for other tasks.
	idleTime = 200 * time.Millisecond
)

// A step has the name of its loader, or one of these.
const (
	stepGauge  = "get beside the list"
	stepAbsent = "rows that the list lacks"
	stepMark   = "marking for repair"
	stepReload = "loading again"
)

// state is a check's checkpoint.
type state struct {
	Result `json:"result"`
	// Definition is the digest of the entity as the verification was asked for.
	Definition string `json:"definition"`
	// Began is when the comparison began, on the database's clock. Steps are those after Step.
	Began time.Time `json:"began,omitzero"`
	Steps []string  `json:"steps,omitempty"`
	// Failures counts the refs of the step that could not be read.
	Failures int64 `json:"failures,omitempty"`
	// Supplied holds the columns that some answer of the step had a key for.
	Supplied map[string]bool `json:"supplied,omitempty"`
	// Disputed holds the columns of which the list and get give different values.
	Disputed map[string]bool `json:"disputed,omitempty"`
	// Listed says that the list was read to its end, and Whole that it gave all its records.
	Listed bool   `json:"listed,omitempty"`
	Whole  bool   `json:"whole,omitempty"`
	Repair repair `json:"repair,omitzero"`
}

// check is one attempt at the task of one entity.
type check struct {
	Config
	state
	id      int64
	request Request
	task    *ledger.Task
	table   *catalog.Table
	ended   bool
	stop    context.Context //nolint:containedctx // ends when no further request should begin
}

// Work runs a task of tasks.TypeVerify for a time slice. It begins no request once stop has ended.
func (v *Verifier) Work(ctx, stop context.Context, task *ledger.Task) error {
	c := &check{Config: v.cfg, task: task, stop: stop}
	if err := c.load(ctx); err != nil {
		return err
	}
	var err error
	for deadline := time.Now().Add(timeSlice); err == nil && !c.ended; {
		if err = c.advance(ctx); err == nil && !c.ended && (stop.Err() != nil || time.Now().After(deadline)) {
			err = caller.ErrStopped
		}
	}
	if err == nil || ctx.Err() != nil || interrupted(err) || errors.Is(err, ledger.ErrSuperseded) || passing(err) {
		return err
	}
	// Another attempt would fare no better, and the result has to say why.
	if err := c.load(ctx); err != nil {
		return err
	}
	c.fail(err.Error())
	return c.commit(ctx, c.conclude)
}

// interrupted reports whether the worker will deliver the task again at no cost to its attempts.
func interrupted(err error) bool {
	_, limited := errors.AsType[*loaders.RateLimitError](err)
	return limited || errors.Is(err, caller.ErrStopped)
}

func passing(err error) bool {
	return db.Passing(err) && !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded)
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// idle gives up the seat, but not so soon that a waiting check would spin.
func (c *check) idle() error {
	_ = sleep(c.stop, idleTime) // it ends either way
	return caller.ErrStopped
}

func (c *check) load(ctx context.Context) error {
	c.state = state{}
	err := c.Pool.QueryRow(ctx, `SELECT id, request, state, ended_at IS NOT NULL FROM freshet.verify_checks WHERE task_id = $1`,
		c.task.ID).Scan(&c.id, &c.request, &c.state, &c.ended)
	if errors.Is(err, pgx.ErrNoRows) {
		c.ended, err = true, nil
	}
	return err
}

// begun has a transaction go from a batch to keys and read in key order, whatever the
// statistics say: a check's rows are too new to be in them. For the same reason its
// queries look up each id by itself, behind OFFSET 0.
var begun = pgx.TxOptions{BeginQuery: `BEGIN;
	SET LOCAL enable_bitmapscan = off;
	SET LOCAL enable_hashjoin = off;
	SET LOCAL enable_mergejoin = off`}

// commit saves the checkpoint together with what fn writes, unless the attempt was superseded.
func (c *check) commit(ctx context.Context, fn func(context.Context, pgx.Tx) error) error {
	return pgx.BeginTxFunc(ctx, c.Pool, begun, func(tx pgx.Tx) error {
		if err := fn(ctx, tx); err != nil {
			return err
		}
		batch := &pgx.Batch{}
		c.task.QueueCheckpoint(batch, nil)
		batch.Queue(`
			UPDATE freshet.verify_checks SET state = $2, concluded = $3, ended_at = CASE WHEN $3 THEN clock_timestamp() END
			WHERE id = $1`, c.id, c.state, c.ended)
		return tx.SendBatch(ctx, batch).Close()
	})
}

func (c *check) fail(problem string) { c.Errors = c.Errors.With(db.Text(problem)) }

func (c *check) note(format string, args ...any) {
	c.Notes = c.Notes.With(db.Text(fmt.Sprintf(format, args...)))
}

// advance makes one round of requests, or else moves on to the next step.
func (c *check) advance(ctx context.Context) error {
	if err := c.findTable(ctx); err != nil {
		return err
	}
	switch {
	case c.Began.IsZero():
		return c.commit(ctx, c.begin)
	case c.Step == stepMark:
		return c.commit(ctx, c.mark)
	case c.Step == stepReload:
		return c.reload(ctx)
	case c.Step != stepAbsent && !c.table.Defines(c.loader()):
		return fmt.Errorf("%s left the configuration while it was compared", c.Step)
	}
	items, err := c.nextItems(ctx)
	switch {
	case err != nil:
		return err
	case len(items) == 0:
		return c.commit(ctx, c.nextStep)
	case c.Step == stepAbsent:
		return c.commit(ctx, func(ctx context.Context, tx pgx.Tx) error { return c.settleAbsent(ctx, tx, items) })
	}
	return c.round(ctx, items)
}

// nextItems returns as many of the step's items as one round takes.
func (c *check) nextItems(ctx context.Context) (items []*item, err error) {
	const absentRows = 1000
	limit := c.Concurrency * c.table.BatchSize(c.loader())
	if c.Step == stepAbsent {
		limit = absentRows
	}
	err = pgx.BeginTxFunc(ctx, c.Pool, begun, func(tx pgx.Tx) error {
		rows, _ := tx.Query(ctx, `SELECT id, place FROM freshet.verify_owed WHERE check_id = $1 ORDER BY id LIMIT $2`, c.id, limit)
		items, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (*item, error) {
			it := &item{}
			err := row.Scan(&it.id, &it.place)
			return it, err
		})
		return err
	})
	return items, err
}

// findTable leaves the check to a worker that has the definition it was asked for, if this one has another.
func (c *check) findTable(ctx context.Context) (err error) {
	c.table, err = c.Catalog.Table(ctx, c.task.Source, c.task.Entity)
	if passing(err) || err == nil && catalog.Digest(c.table.Source, c.table.Entity) == c.Definition || errors.Is(err, catalog.ErrNotApplied) {
		return err
	}
	workers, listErr := ledger.Workers(ctx, c.Pool)
	if slices.ContainsFunc(workers, func(w ledger.Worker) bool { return slices.Contains(w.Definitions, c.Definition) }) {
		return c.idle()
	}
	return errors.Join(err, listErr)
}

// loader names the loader that the step calls.
func (c *check) loader() string {
	switch c.Step {
	case stepGauge:
		return catalog.GetLoader
	case stepAbsent:
		return catalog.ListLoader
	}
	return c.Step
}

// begin takes over what the entity's last check has found, and plans the steps.
func (c *check) begin(ctx context.Context, tx pgx.Tx) error {
	_, err := tx.Exec(ctx, `
		INSERT INTO freshet.verify_differences
		SELECT $1, true, `+differenceColumns+` FROM freshet.verify_differences
		WHERE NOT earlier AND check_id = (SELECT max(id) FROM freshet.verify_checks WHERE source = $2 AND entity = $3 AND concluded)`,
		c.id, c.task.Source, c.task.Entity)
	if err != nil {
		return err
	}
	if !c.table.Current {
		c.note("the configuration has changed since the last sync; what it adds is not compared")
	}
	return c.plan(ctx, tx)
}

func (c *check) plan(ctx context.Context, tx pgx.Tx) (err error) {
	e := c.table.Entity
	c.Steps, c.Listed, c.Whole = nil, false, false
	switch {
	case e.List != nil && e.Get != nil:
		c.Steps = []string{catalog.ListLoader, stepGauge, catalog.GetLoader}
	case e.List != nil:
		c.Steps = []string{catalog.ListLoader, stepAbsent}
	case e.Get != nil:
		c.Steps = []string{catalog.GetLoader}
		if !c.Repair.Done {
			c.note("there is no list, so a record that nothing refers to cannot be found missing")
		}
	}
	for _, l := range e.Loaders {
		c.Steps = append(c.Steps, l.Name)
	}
	for _, l := range e.Collections {
		c.Steps = append(c.Steps, l.Name)
	}
	if c.Began, err = db.Now(ctx, tx); err != nil {
		return err
	}
	return c.nextStep(ctx, tx)
}

// nextStep goes on to the next step that has something to ask for.
func (c *check) nextStep(ctx context.Context, tx pgx.Tx) error {
	if c.Failures > 1 {
		c.Errors = append(c.Errors, fmt.Sprintf("%s: %d records could not be compared", c.Step, c.Failures))
	}
	for len(c.Steps) > 0 {
		c.Step, c.Steps, c.Done, c.Total, c.Failures, c.Supplied = c.Steps[0], c.Steps[1:], 0, 0, 0, nil
		if !c.table.Defines(c.loader()) {
			c.fail(c.loader() + " was never synced; run freshet sync")
		} else if owed, err := c.fill(ctx, tx); err != nil || owed {
			return err
		}
	}
	c.Failures = 0
	if !c.request.Repair || c.Repair.Done {
		return c.conclude(ctx, tx)
	}
	if err := c.summarize(ctx, tx); err != nil {
		return err
	}
	if c.Wrong+c.Behind == 0 {
		return c.conclude(ctx, tx)
	}
	c.Step, c.Done, c.Total = stepMark, 0, 0
	c.BeforeRepair, c.Repair.Found = c.Findings, c.Wrong+c.Behind
	return nil
}

// conclude ends the check, and keeps of its rows only what the next one looks at again.
func (c *check) conclude(ctx context.Context, tx pgx.Tx) error {
	const kept = 1000
	if err := c.summarize(ctx, tx); err != nil {
		return err
	}
	if c.Repair.Done && len(c.Errors) <= c.Repair.Errors {
		c.Repaired = max(c.Repair.Found-c.Wrong-c.Behind, 0)
	}
	if c.Wrong+c.Behind > 0 {
		c.Log.Info("the mirror differs from its source", "source", c.task.Source, "entity", c.task.Entity, "wrong", c.Wrong, "behind", c.Behind)
	}
	c.Step, c.Done, c.Total = "", 0, 0
	c.state, c.ended = state{Result: c.Result}, true
	batch := &pgx.Batch{}
	batch.Queue(`
		WITH removed AS (DELETE FROM freshet.verify_differences WHERE check_id = $1 RETURNING *)
		INSERT INTO freshet.verify_differences
		SELECT * FROM removed WHERE NOT earlier AND `+blamed+` ORDER BY verdict DESC LIMIT $2`, c.id, kept)
	batch.Queue(`
		DELETE FROM freshet.verify_differences WHERE check_id = ANY (ARRAY(
			SELECT id FROM freshet.verify_checks WHERE source = $2 AND entity = $3 AND concluded AND id <> $1))`, c.id, c.task.Source, c.task.Entity)
	if err := tx.SendBatch(ctx, batch).Close(); err != nil {
		return err
	}
	return empty(ctx, tx, []int64{c.id}, "owed", "seen")
}
