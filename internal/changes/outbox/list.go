package outbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/loaders"
)

// Operation is a local edit in the outbox, as a person sees it.
type Operation struct {
	ID       string                `json:"id"`
	Source   string                `json:"source"`
	Entity   string                `json:"entity"`
	RecordID string                `json:"record_id"`
	Kind     loaders.OperationKind `json:"kind"`
	State    string                `json:"state"`
	Attempts int                   `json:"attempts"`
	// Error is the last failure, with the source's reason.
	Error         string     `json:"error"`
	EditedAt      time.Time  `json:"edited_at"`
	NextAttemptAt *time.Time `json:"next_attempt_at"`
	// Blocked says that it waits for an earlier operation on its record, or for
	// the create of a record that it refers to.
	Blocked bool `json:"blocked"`
	// Changes, Base and Server are by column: the edit's values, those that it
	// was made on, and the source's. The last two cover the edited columns and
	// those that the source has changed. Server is nil if it is unknown.
	Changes usertable.Values `json:"changes"`
	Base    usertable.Values `json:"base"`
	Server  usertable.Values `json:"server"`
	// Gone says that the source no longer has the record.
	Gone bool `json:"gone"`
	// Transaction names the one that made a held edit, and HeldTogether is how
	// many of its operations are held.
	Transaction  string `json:"transaction,omitempty"`
	HeldTogether int    `json:"held_together,omitempty"`
}

// Filter selects operations. Its zero value selects all.
type Filter struct {
	Source, Entity, State string
	// Transaction selects the held operations of one.
	Transaction string
	Limit       int
}

// selected is true for an operation o of the entity e that a filter's args select.
const selected = `$1 IN ('', e.source) AND $2 IN ('', e.name) AND $3 IN ('', o.state) AND ($4 = '' OR o.xact = $4 AND o.state = 'held')`

func (f Filter) args() []any {
	return []any{db.Text(f.Source), db.Text(f.Entity), f.State, db.Text(f.Transaction)}
}

// List returns operations in the order in which they were made.
func (o *Outbox) List(ctx context.Context, filter Filter) ([]Operation, error) {
	if err := o.check(ctx, filter); err != nil {
		return nil, err
	}
	if filter.State == "" || filter.State == Ignored {
		o.reviewAll(ctx)
	}
	type row struct {
		operation
		NextAttemptAt *time.Time
		Blocked       bool
		Transaction   string
	}
	rows, _ := o.pool.Query(ctx, `
		SELECT `+operationColumns+`,
		       CASE WHEN o.state = 'pending' AND isfinite(o.not_before) THEN o.not_before END,
		       o.state <> 'held' AND (o.not_before = 'infinity' OR `+awaitsTarget+`),
		       CASE o.state WHEN 'held' THEN o.xact ELSE '' END
		FROM `+listed+` WHERE `+selected+`
		ORDER BY o.seq LIMIT nullif($5, 0)`, append(filter.args(), filter.Limit)...)
	found, err := pgx.CollectRows(rows, pgx.RowToStructByPos[row])
	if err != nil {
		return nil, fmt.Errorf("read the outbox: %w", err)
	}
	list := make([]Operation, len(found))
	for i, op := range found {
		list[i] = Operation{
			ID: op.ID, Source: op.Source, Entity: op.Entity, RecordID: op.RecordID, Kind: op.Kind, State: op.State,
			Attempts: op.Attempts, Error: op.Error, EditedAt: op.EditedAt, NextAttemptAt: op.NextAttemptAt, Blocked: op.Blocked,
			Changes: op.Changes, Base: op.Before, Gone: op.Gone, Transaction: op.Transaction,
		}
		if op.State == Ignored {
			list[i].Server = op.Before
		}
		if op.ServerRecord == nil {
			continue
		}
		t, err := o.catalog.Table(ctx, op.Source, op.Entity)
		if _, undefined := errors.AsType[*mistake.UnknownError](err); undefined {
			continue
		} else if err != nil {
			return nil, err
		}
		list[i].compare(t, &op.operation)
	}
	return list, o.countHeld(ctx, list)
}

// Pick returns the ids of the operations that a filter selects, from the last, so
// that giving up one never has a worker send the next. Unless withHeld, held ones
// are among them only if the filter asks for them.
func (o *Outbox) Pick(ctx context.Context, filter Filter, withHeld bool) ([]string, error) {
	if err := o.check(ctx, filter); err != nil {
		return nil, err
	}
	o.reviewAll(ctx)
	return db.Collect[string](ctx, o.pool, `
		SELECT o.id::text FROM `+listed+` WHERE `+selected+` AND ($5 OR o.state <> 'held' OR $3 <> '' OR $4 <> '')
		ORDER BY o.seq DESC`, append(filter.args(), withHeld)...)
}

// Has reports whether a source has operations, which outlive its definition.
func (o *Outbox) Has(ctx context.Context, source string) (has bool, err error) {
	err = o.pool.QueryRow(ctx, `SELECT EXISTS (SELECT FROM `+listed+` WHERE e.source = $1)`, db.Text(source)).Scan(&has)
	return has, err
}

// check keeps a misspelt state or entity from looking like an empty outbox. It goes
// by the catalog, because operations outlive their entity's definition.
func (o *Outbox) check(ctx context.Context, filter Filter) error {
	if !slices.Contains([]string{"", Held, Ignored, Pending, Conflict, Rejected}, filter.State) {
		return &mistake.InputError{Problem: fmt.Sprintf("unknown state %.80q; use held, ignored, pending, conflict or rejected", filter.State)}
	}
	if filter.Entity == "" {
		return nil
	}
	var known []string
	err := o.pool.QueryRow(ctx, `SELECT ARRAY(SELECT DISTINCT name FROM freshet.entities WHERE $1 IN ('', source) ORDER BY name)`,
		db.Text(filter.Source)).Scan(&known)
	if err == nil && len(known) > 0 && !slices.Contains(known, filter.Entity) {
		return &mistake.UnknownError{Kind: "entity", Name: filter.Entity, Known: known}
	}
	return err
}

func (view *Operation) compare(t *catalog.Table, op *operation) {
	server := columnsIn(t, withCleared(t, op.ServerRecord, op.Changes), op.Base)
	view.Server = usertable.Values{}
	for _, f := range t.Fields() {
		name := f.Column
		if op.Changes[name] == nil && same(f, op.Base[name], server[name]) || server[name] == nil {
			continue
		}
		if view.Server[name] = server[name]; view.Base[name] == nil && op.Base[name] != nil {
			view.Base[name] = op.Base[name]
		}
	}
}

// Depth says how much of one source's outbox is in each state.
type Depth struct {
	Pending  int64 `json:"pending"`
	Conflict int64 `json:"conflict"`
	Rejected int64 `json:"rejected"`
	Held     int64 `json:"held"`
	Ignored  int64 `json:"ignored"`
	// OldestSeconds is the age of the oldest operation.
	OldestSeconds float64 `json:"oldest_seconds"`
}

// Depths returns the Depth of each source that takes edits or has operations.
func Depths(ctx context.Context, q db.Querier) (map[string]Depth, error) {
	rows, _ := q.Query(ctx, `
		SELECT e.source, count(*) FILTER (WHERE o.state = 'pending'), count(*) FILTER (WHERE o.state = 'conflict'),
		       count(*) FILTER (WHERE o.state = 'rejected'), count(*) FILTER (WHERE o.state = 'held'),
		       count(*) FILTER (WHERE o.state = 'ignored'), coalesce(extract(epoch FROM clock_timestamp() - min(o.edited_at)), 0)::float8
		FROM freshet.watched w
		JOIN freshet.entities e ON e.id = w.entity_id
		LEFT JOIN (SELECT entity_id, state, edited_at FROM freshet.outbox
		           UNION ALL SELECT entity_id, 'ignored', edited_at FROM freshet.ignored_edits WHERE ignored_at IS NOT NULL) o ON o.entity_id = e.id
		WHERE w.mode = 'write' OR o.state IS NOT NULL
		GROUP BY e.source`)
	depths := map[string]Depth{}
	var source string
	var d Depth
	_, err := pgx.ForEachRow(rows, []any{&source, &d.Pending, &d.Conflict, &d.Rejected, &d.Held, &d.Ignored, &d.OldestSeconds}, func() error {
		depths[source] = d
		return nil
	})
	return depths, err
}
