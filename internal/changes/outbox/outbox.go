// Package outbox takes local edits to their source.
//
// Triggers on users' tables queue each edit as an operation, in the editor's
// transaction. One task per source pushes them (pusher.go): an attempt sends an
// operation and sees its conflicts through (attempt.go), and its end is stored
// together with the source's answer (settle.go). What no strategy can decide
// waits for a person (decide.go), as do the edits of a large transaction (hold.go)
// and those that the source has ignored (taken.go, ignored.go).
//
// Whoever changes a record's operations holds the lock on its ref, as the
// triggers do.
package outbox

import (
	"context"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/members"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/queue"
	"github.com/freshet-sync/freshet/internal/work/runs"
	"github.com/freshet-sync/freshet/loaders"
)

// The states of an operation. In all but the first it waits for a person.
const (
	Pending  = "pending"
	Conflict = "conflict"
	Rejected = "rejected"
	// Held is for the edits of a transaction that exceeded confirm_over.
	Held = "held"
	// Ignored is for what the source answered with success and did not do.
	Ignored = "ignored"
)

// Config is what an Outbox needs.
type Config struct {
	Pool        *pgxpool.Pool
	Catalog     *catalog.Catalog
	Collections *members.Collections
	// Store has to leave alone what EditedColumns names, and Runs to ask BeforePull.
	Store  *store.Store
	Runs   *runs.Runs
	Queues *queue.Queues
	Caller *caller.Caller
	Events *events.Bus
	Log    *slog.Logger
	// Concurrency is the most operations that are sent at once.
	Concurrency int
}

// Outbox is safe for concurrent use.
type Outbox struct {
	pool        *pgxpool.Pool
	catalog     *catalog.Catalog
	collections *members.Collections
	store       *store.Store
	runs        *runs.Runs
	queues      *queue.Queues
	caller      *caller.Caller
	events      *events.Bus
	log         *slog.Logger
	concurrency int
}

// New returns the outbox of an installation.
func New(c Config) *Outbox {
	return &Outbox{
		pool: c.Pool, catalog: c.Catalog, collections: c.Collections, store: c.Store, runs: c.Runs,
		queues: c.Queues, caller: c.Caller, events: c.Events, log: c.Log, concurrency: c.Concurrency,
	}
}

// operation is a row of freshet.outbox.
type operation struct {
	Seq       int64
	ID        string
	Source    string
	Entity    string
	RecordID  string
	Kind      loaders.OperationKind
	Temporary bool
	Changes   usertable.Values
	Before    usertable.Values
	EditedAt  time.Time

	Base          usertable.Values
	BaseRecord    []byte
	BaseValidator string

	State    string
	Attempts int
	Failures int
	Round    int
	Error    string

	ParkedAt        *time.Time
	ServerRecord    []byte
	ServerValidator string
	ServerVersion   []byte
	Gone            bool
	Forced          bool
}

// operationColumns are those of the operation o of the entity e.
const operationColumns = `
	o.seq, o.id::text, e.source, e.name, o.record_id, o.kind, o.temporary, o.changes, o.before, o.edited_at,
	o.base, o.base_record, o.base_validator, o.state, o.attempts, o.failures, o.round, o.error,
	o.parked_at, o.server_record, o.server_validator, o.server_version, o.gone, o.forced`

const operations = `freshet.outbox o JOIN freshet.entities e ON e.id = o.entity_id`

// awaitsTarget is true for an operation o that refers to a record which the
// source has not been given yet.
const awaitsTarget = `EXISTS (
	SELECT FROM freshet.fields f
	JOIN freshet.entities target ON target.source = e.source AND target.name = f.ref_entity
	CROSS JOIN jsonb_path_query(o.changes -> f.column_name, 'lax $[*]') ref
	WHERE f.entity_id = o.entity_id AND EXISTS (
		SELECT FROM freshet.outbox c
		WHERE c.entity_id = target.id AND c.record_id = ref #>> '{}' AND c.kind = 'create' AND c.seq < o.seq OFFSET 0)
	OFFSET 0)`

// ready is true for an operation o of the source $1, in one of its entities $2,
// that only its backoff may hold up.
const ready = `o.source = $1 AND e.name = ANY ($2) AND o.state = 'pending' AND o.not_before < 'infinity' AND NOT ` + awaitsTarget

func query(ctx context.Context, q db.Querier, sql string, args ...any) ([]*operation, error) {
	rows, _ := q.Query(ctx, sql, args...)
	return pgx.CollectRows(rows, pgx.RowToAddrOfStructByPos[operation])
}

// byDueTime runs a query for the first operations that are ready. The statistics
// are usually those of an empty outbox, by which PostgreSQL would sooner check
// and sort all operations than walk the index, each time it is asked for a few.
func (o *Outbox) byDueTime(ctx context.Context, read func(pgx.Rows) error, sql string, args ...any) error {
	batch := &pgx.Batch{}
	batch.Queue(`SELECT set_config('enable_sort', 'off', true), set_config('enable_bitmapscan', 'off', true)`)
	batch.Queue(sql, args...).Query(read)
	return o.pool.SendBatch(ctx, batch).Close()
}

// ofRecord returns a record's operations in their order; with a limit of zero, all.
func ofRecord(ctx context.Context, q db.Querier, t *catalog.Table, id string, limit int) ([]*operation, error) {
	return query(ctx, q, `
		SELECT `+operationColumns+` FROM `+operations+`
		WHERE o.entity_id = $1 AND o.record_id = $2 ORDER BY o.seq LIMIT nullif($3, 0)`, t.ID, id, limit)
}

func (op *operation) event() events.Operation {
	return events.Operation{ID: op.ID, Source: op.Source, Entity: op.Entity, RecordID: op.RecordID, Kind: op.Kind}
}

func (op *operation) server() version {
	return version{record: op.ServerRecord, validator: op.ServerValidator, stated: op.ServerVersion}
}

// writable returns the names of a source's entities that take edits.
func writable(source *loaders.Source) []string {
	var names []string
	for _, e := range source.Entities {
		if e.Write != nil {
			names = append(names, e.Name)
		}
	}
	return names
}

// EditedColumns returns, by id, the columns that have an edit in the outbox.
func EditedColumns(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string) (map[string][]string, error) {
	if t.Entity.Write == nil {
		return nil, nil
	}
	rows, _ := tx.Query(ctx, `
		SELECT DISTINCT i.id, kind, ARRAY(SELECT jsonb_object_keys(changes))
		FROM unnest($2::text[]) i (id),
		     LATERAL (SELECT kind, changes FROM freshet.outbox WHERE entity_id = $1 AND record_id = i.id OFFSET 0) o`, t.ID, ids)
	columns := map[string][]string{}
	var id string
	var kind loaders.OperationKind
	var changed []string
	_, err := pgx.ForEachRow(rows, []any{&id, &kind, &changed}, func() error {
		columns[id] = append(columns[id], changed...)
		if kind != loaders.Update {
			columns[id] = append(columns[id], catalog.DeletedAt)
		}
		if kind == loaders.Create {
			for _, f := range t.Fields() {
				columns[id] = append(columns[id], f.Column)
			}
		}
		return nil
	})
	return columns, err
}
