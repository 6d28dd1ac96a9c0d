package outbox

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/changes/feed"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// StateError says that an operation or record is not in a state that allows what was asked.
type StateError struct{ Problem string }

func (e *StateError) Error() string { return e.Problem }

// shortestID is the fewest characters of an operation's id that may stand for it.
const shortestID = 4

// find returns the operation whose id is, or begins with, the given one.
func (o *Outbox) find(ctx context.Context, id string) (*operation, error) {
	const lowest, highest = "00000000-0000-0000-0000-000000000000", "ffffffff-ffff-ffff-ffff-ffffffffffff"
	unknown := &mistake.UnknownError{Kind: "operation", Name: id}
	if len(id) < shortestID || len(id) > len(lowest) || strings.Trim(strings.ToLower(id), "0123456789abcdef-") != "" {
		return nil, unknown
	}
	ops, err := query(ctx, o.pool, `SELECT `+operationColumns+` FROM `+listed+` WHERE o.id BETWEEN $1::text::uuid AND $2::text::uuid LIMIT 2`,
		id+lowest[len(id):], id+highest[len(id):])
	switch {
	case db.Code(err) == "22P02" || err == nil && len(ops) == 0: // invalid_text_representation
		return nil, unknown
	case err != nil:
		return nil, err
	case len(ops) > 1:
		return nil, &mistake.InputError{Problem: fmt.Sprintf("the ids of several operations begin with %s; give more of it", id)}
	}
	return ops[0], nil
}

var (
	errUndefined = &StateError{"the operation's entity is no longer in the configuration; put it back, or discard the operation"}
	errHeld      = &StateError{`the operation is held; send it with "freshet outbox confirm", or discard it`}
)

// tableOf returns the table of an operation's entity, or errUndefined.
func (o *Outbox) tableOf(ctx context.Context, op *operation) (*catalog.Table, error) {
	t, err := o.catalog.Table(ctx, op.Source, op.Entity)
	if _, unknown := errors.AsType[*mistake.UnknownError](err); unknown {
		return nil, errUndefined
	}
	return t, err
}

// Retry has an operation tried again at once, whatever became of it before.
// A rejected create takes along the updates made since, which may have mended it.
// An ignored edit is made anew, under another id. A held one needs Confirm.
func (o *Outbox) Retry(ctx context.Context, id string) error {
	op, err := o.find(ctx, id)
	if err != nil {
		return err
	}
	t, err := o.tableOf(ctx, op)
	switch {
	case err != nil:
		return err
	case op.State == Held:
		return errHeld
	case op.State == Ignored:
		return o.redo(ctx, t, op)
	case op.State == Pending:
		_, err = o.pool.Exec(ctx, `
			WITH due AS (UPDATE freshet.outbox SET not_before = '-infinity', failures = 0 WHERE seq = $1 AND not_before < 'infinity')
			UPDATE freshet.pushes SET not_before = DEFAULT WHERE source = $2 RETURNING pg_notify('`+channel+`', $2)`, op.Seq, op.Source)
		return err
	}
	_, err = o.requeue(ctx, t, op, func(tx pgx.Tx) error {
		if op.Kind != loaders.Create {
			return nil
		}
		ops, err := ofRecord(ctx, tx, t, op.RecordID, 0)
		for _, later := range ops {
			if later.Seq == op.Seq {
				continue
			} else if later.Kind != loaders.Update || later.State == Held {
				break
			}
			maps.Copy(op.Changes, later.Changes)
			if _, err := tx.Exec(ctx, `DELETE FROM freshet.outbox WHERE seq = $1`, later.Seq); err != nil {
				return err
			}
		}
		return err
	})
	return err
}

// Resolve decides on an operation that waits for a person; Discard also on one
// that is pending. Values are those of AcceptMerged, which it lays over the
// edit's. It returns what has changed in the rows.
func (o *Outbox) Resolve(ctx context.Context, id string, choice loaders.Choice, values usertable.Values) (updates feed.Updates, err error) {
	op, err := o.find(ctx, id)
	switch {
	case err != nil:
		return nil, err
	case (choice == loaders.AcceptMerged) != (values != nil):
		return nil, &mistake.InputError{Problem: "the choice merged needs values, and no other choice takes them"}
	case op.State == Pending && (choice == loaders.AcceptServer || choice == loaders.AcceptClient || choice == loaders.AcceptMerged):
		return nil, &StateError{"the operation is pending, so there is nothing to resolve; it can be discarded"}
	case op.State == Held && (choice == loaders.AcceptClient || choice == loaders.AcceptMerged):
		return nil, errHeld
	case op.State == Ignored && (choice == loaders.AcceptClient || choice == loaders.AcceptMerged):
		return nil, &StateError{"the source ignored the edit, so there is nothing to force; it can be retried or discarded"}
	}
	switch choice {
	case loaders.Defer:
		return nil, nil
	case loaders.AcceptServer, loaders.Discard:
		updates, err = o.drop(ctx, op)
	case loaders.AcceptClient, loaders.AcceptMerged:
		var t *catalog.Table
		if t, err = o.tableOf(ctx, op); err != nil {
			return nil, err
		}
		if values, err = parseValues(t, values, op.RecordID); err == nil {
			updates, err = o.requeue(ctx, t, op, func(tx pgx.Tx) error { return amend(ctx, tx, t, op, choice, values) })
		}
	default:
		return nil, &mistake.InputError{Problem: fmt.Sprintf("unknown choice %.80q; use server, client, merged, defer or discard", choice)}
	}
	if errors.Is(err, errMoved) {
		return nil, &StateError{errMoved.Error()}
	}
	if err == nil && op.State == Conflict {
		o.events.Publish(events.ConflictResolved{Operation: op.event(), Choice: choice})
	}
	return updates, err
}

func (o *Outbox) drop(ctx context.Context, op *operation) (updates feed.Updates, err error) {
	if op.State == Ignored {
		return nil, forgetIgnored(ctx, o.pool, op)
	}
	s := &settlement{op: op, outcome: outcome{verdict: dropped, answer: op.server()}}
	if op.ParkedAt != nil {
		s.asked = *op.ParkedAt
	} else if s.asked, err = db.Now(ctx, o.pool); err != nil {
		return nil, err
	}
	s.answered = s.asked
	s.guard = func(ctx context.Context, tx pgx.Tx) error {
		var sending bool
		err := tx.QueryRow(ctx, `
			SELECT sending AND EXISTS (
				SELECT FROM freshet.tasks
				WHERE type = 'freshet:push' AND source = $2 AND running AND touched_at > statement_timestamp() - $3::interval)
			FROM freshet.outbox WHERE seq = $1 FOR UPDATE`, op.Seq, op.Source, ledger.Silence).Scan(&sending)
		switch {
		case errors.Is(err, pgx.ErrNoRows):
			return errMoved
		case sending:
			return &StateError{"the operation is being sent; try again when that has ended"}
		}
		return err
	}
	s.then = func(ctx context.Context, tx pgx.Tx) (err error) {
		updates, err = feed.OfTransaction(ctx, tx, op.Source)
		return err
	}
	t, err := o.tableOf(ctx, op)
	if errors.Is(err, errUndefined) {
		err = o.dropUndefined(ctx, s)
	} else if err == nil {
		err = o.settle(ctx, t, s)
	}
	return updates, err
}

// dropUndefined gives up an edit of an entity that has left the configuration. The
// stored catalog is enough to take it out of the row, if the table is still there.
func (o *Outbox) dropUndefined(ctx context.Context, s *settlement) error {
	op := s.op
	s.outbox, s.id, s.answer = o, op.RecordID, version{}
	err := o.store.Tx(ctx, func(tx pgx.Tx) error {
		t, err := catalog.Read(ctx, tx, &loaders.Source{Name: op.Source}, &loaders.Entity{Name: op.Entity})
		if err == nil {
			err = s.apply(ctx, tx, t)
		}
		if err == nil && len(s.stale) > 0 {
			err = syncmeta.MarkEdited(ctx, tx, t, s.id, s.stale)
		}
		if err != nil {
			return err
		}
		return s.then(ctx, tx)
	})
	if !lacksTable(err) {
		return err
	}
	_, err = o.pool.Exec(ctx, `
		WITH dropped AS (DELETE FROM freshet.outbox WHERE seq = $1 RETURNING entity_id, record_id, not_before)
		UPDATE freshet.outbox SET not_before = '-infinity' WHERE seq = (
			SELECT min(o.seq) FROM freshet.outbox o JOIN dropped USING (entity_id, record_id)
			WHERE o.seq > $1 AND dropped.not_before < 'infinity')`, op.Seq)
	return err
}

// amend turns an operation into the one that a person wants sent.
func amend(ctx context.Context, tx pgx.Tx, t *catalog.Table, op *operation, choice loaders.Choice, values usertable.Values) error {
	row := maps.Clone(values)
	maps.Copy(op.Changes, values)
	others, err := ofRecord(ctx, tx, t, op.RecordID, 0)
	if err != nil {
		return err
	}
	for _, later := range others {
		if later.Seq > op.Seq {
			maps.DeleteFunc(row, func(name string, _ json.RawMessage) bool { return later.Changes[name] != nil })
		}
	}
	switch {
	case op.Gone:
		// Only a new record can carry the edit now.
		whole := usertable.Values{}
		for _, f := range t.Fields() {
			if value := op.Base[f.Column]; value != nil && string(value) != "null" {
				whole[f.Column] = value
			}
		}
		maps.Copy(whole, op.Changes)
		op.Kind, op.Changes, op.Before, op.Base, op.BaseRecord = loaders.Create, whole, usertable.Values{}, nil, nil
		row[catalog.DeletedAt] = null
	case choice == loaders.AcceptClient:
		op.Forced = op.Kind != loaders.Create || op.ServerRecord != nil
	case op.Kind == loaders.Create && op.ServerRecord == nil:
	default:
		if op.Kind == loaders.Delete && len(others) == 1 {
			row[catalog.DeletedLocallyAt], row[catalog.DeletedAt] = null, null
		}
		if op.Kind = loaders.Update; op.ServerRecord != nil {
			op.Base, op.BaseRecord, op.BaseValidator = columnsIn(t, op.ServerRecord, op.Base), op.ServerRecord, op.ServerValidator
		}
		for name := range op.Changes {
			if op.Before[name] = op.Base[name]; op.Before[name] == nil {
				op.Before[name] = null
			}
		}
	}
	return edit(ctx, tx, t, op.RecordID, row)
}

// requeue makes a parked operation pending again, as change leaves it.
func (o *Outbox) requeue(ctx context.Context, t *catalog.Table, op *operation, change func(pgx.Tx) error) (updates feed.Updates, err error) {
	read := *op
	err = o.store.Tx(ctx, func(tx pgx.Tx) error {
		*op = read
		op.Changes, op.Before = maps.Clone(read.Changes), maps.Clone(read.Before)
		if err := syncmeta.Lock(ctx, tx, t, op.RecordID); err != nil {
			return err
		}
		if err := change(tx); err != nil {
			return err
		}
		tag, err := tx.Exec(ctx, `
			UPDATE freshet.outbox
			SET state = 'pending', round = round + 1, not_before = '-infinity', error = '', gone = false, parked_at = NULL,
			    kind = $4, changes = $5, before = $6, base = $7, base_record = $8, base_validator = $9, forced = $10,
			    server_record = CASE WHEN $10 THEN server_record END
			WHERE seq = $1 AND attempts = $2 AND round = $3
			RETURNING pg_notify('`+channel+`', '')`,
			op.Seq, op.Attempts, op.Round, op.Kind, op.Changes, op.Before, op.Base, op.BaseRecord, op.BaseValidator, op.Forced)
		if err == nil && tag.RowsAffected() == 0 {
			return &StateError{errMoved.Error()}
		} else if err == nil {
			updates, err = feed.OfTransaction(ctx, tx, op.Source)
		}
		return err
	})
	return updates, err
}
