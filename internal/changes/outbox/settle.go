package outbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/loaders"
)

// errMoved says that another attempt or a person has taken the operation since it was read.
var errMoved = errors.New("the operation has changed meanwhile; look at it again")

// unstorable reports whether the database would refuse the same answer again.
func unstorable(err error) bool {
	_, input := errors.AsType[*mistake.InputError](err)
	code := db.Code(err)
	return input || code != "" && slices.Contains([]string{"0A", "22", "23", "42", "54", "P0"}, code[:2])
}

// finish stores an attempt's outcome and tells the subscribers.
func (a *attempt) finish(ctx context.Context, end outcome, answeredAt time.Time) (err error) {
	if a.table, err = a.catalog.TableIn(ctx, a.pool, a.source, a.op.Entity); err != nil {
		return err
	}
	s := &settlement{op: a.op, outcome: end, asked: a.began, answered: answeredAt}
	s.doubted = a.conflicted && a.choice != loaders.AcceptClient
	op, bus := a.op.event(), a.events
	if end.verdict == pushed || end.verdict == dropped {
		if err := a.settle(ctx, a.table, s); err != nil {
			return err
		}
		if a.conflicted {
			bus.Publish(events.ConflictResolved{Operation: op, Choice: cmp.Or(a.choice, loaders.AcceptMerged)})
		}
		var replacedBy string
		if end.id != op.RecordID {
			replacedBy = end.id
		}
		if end.ignored != nil {
			a.log.Warn("the source ignored an edit", "source", op.Source, "entity", op.Entity, "id", s.id, "operation", op.ID, "reason", end.ignored.reason)
			bus.Publish(events.OperationIgnored{Operation: op, Columns: slices.Sorted(maps.Keys(end.ignored.changes)), ReplacedBy: replacedBy})
		} else if end.verdict == pushed {
			bus.Publish(events.OperationPushed{Operation: op, ReplacedBy: replacedBy})
		}
		return nil
	}

	switch {
	case end.verdict == gone:
		b := newBatch(a.table)
		b.AddGone(op.RecordID, answeredAt)
		_, err = a.store.WriteWith(ctx, b, func(w *store.Writing) error {
			if _, err := w.Apply(ctx); err != nil {
				return err
			}
			return a.park(ctx, w.Tx, Conflict, end.reason, true)
		})
	case a.write.DropUnresolved:
		s.verdict, s.answer = dropped, a.server
		err = a.settle(ctx, a.table, s)
	default:
		err = a.park(ctx, a.pool, Conflict, end.reason, false)
	}
	if err != nil {
		return err
	}
	if !a.conflicted {
		bus.Publish(events.ConflictDetected{Operation: op})
	}
	a.log.Warn("an edit's conflict is unresolved", "source", op.Source, "entity", op.Entity, "id", op.RecordID,
		"operation", op.ID, "dropped", s.verdict == dropped, "reason", end.reason)
	bus.Publish(events.ConflictUnresolved{Operation: op, Reason: end.reason, Dropped: s.verdict == dropped})
	return nil
}

// park leaves the operation to a person, with what the source has shown.
func (a *attempt) park(ctx context.Context, q db.Querier, state, reason string, gone bool) error {
	tag, err := q.Exec(ctx, `
		UPDATE freshet.outbox
		SET state = $3, error = $4, gone = $5, parked_at = greatest($6, edited_at), sending = false, failures = 0, forced = false,
		    server_record = $7, server_validator = $8, server_version = $9
		WHERE seq = $1 AND attempts = $2`,
		a.op.Seq, a.op.Attempts, state, db.Text(reason), gone, a.began, []byte(a.server.record), a.server.validator, []byte(a.server.stated))
	if err == nil && tag.RowsAffected() == 0 {
		return errMoved
	}
	return err
}

// settlement takes an operation out of the outbox and leaves its row as the
// source has it, in one transaction.
type settlement struct {
	outbox *Outbox
	op     *operation
	outcome
	// The answer is the source's state at some time between asked and answered.
	asked, answered time.Time
	// doubted says that the answer has changes which the editor had not seen.
	doubted bool
	// If set, guard runs once the record is locked, and then last of all.
	guard, then func(ctx context.Context, tx pgx.Tx) error

	stale []string // the columns that only a load can set right
}

func newBatch(t *catalog.Table) *store.Batch {
	if t.Entity.Get != nil {
		return store.NewBatch(t, catalog.GetLoader)
	}
	return store.NewBatch(t, catalog.ListLoader)
}

func (o *Outbox) settle(ctx context.Context, t *catalog.Table, s *settlement) error {
	s.outbox, s.id = o, cmp.Or(s.id, s.op.RecordID)
	b := newBatch(t)
	b.MarkTargets = true
	// The answer is dated by its arrival, so that a load which began while the
	// write was on its way cannot bring the old values back.
	switch {
	case s.answer.record != nil:
		if s.partial {
			b.AddPartial(s.id, s.answer.record, s.answer.validator, s.answered)
		} else {
			b.Add(s.id, withCleared(t, s.answer.record, s.op.Changes), s.answer.validator, s.answered)
		}
		b.Convert() // a new id may need another type of key, before apply moves the row
	case s.verdict == pushed:
		b.AddGone(s.id, s.answered)
	}
	_, err := o.store.WriteWith(ctx, b, func(w *store.Writing) error {
		err := s.apply(ctx, w.Tx, b.Table())
		if err == nil {
			_, err = w.Apply(ctx)
		}
		if err == nil && len(s.stale) > 0 {
			err = syncmeta.MarkEdited(ctx, w.Tx, t, s.id, s.stale)
		}
		if err == nil && s.then != nil {
			err = s.then(ctx, w.Tx)
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("store the outcome in %s: %w", t, err)
	}
	return nil
}

// apply does all but store the answer.
func (s *settlement) apply(ctx context.Context, tx pgx.Tx, t *catalog.Table) error {
	op := s.op
	// Whether an overlapping load or the answer is newer, only another load can tell.
	live, overlapped, err := syncmeta.DistrustForPush(ctx, tx, t, []string{op.RecordID, s.id}, s.asked)
	if err != nil {
		return err
	}
	if s.guard != nil {
		if err := s.guard(ctx, tx); err != nil {
			return err
		}
	}
	tag, err := tx.Exec(ctx, `DELETE FROM freshet.outbox WHERE seq = $1 AND attempts = $2 AND round = $3`, op.Seq, op.Attempts, op.Round)
	if err != nil || tag.RowsAffected() == 0 {
		return cmp.Or(err, errMoved)
	}
	// A delete that was tried may have arrived, whatever became of its answer.
	unsure := s.partial || overlapped || s.verdict == dropped && op.Kind == loaders.Delete && op.Attempts > 0 && s.answer.record == nil
	s.stale = nil
	for _, f := range t.Fields() {
		edited := op.Changes[f.Column] != nil
		unanswered := edited && (!f.Own() || s.answer.record == nil)
		if unanswered || f.Own() && !f.Static && unsure {
			s.stale = append(s.stale, f.Column)
		}
	}
	if s.verdict == dropped && s.answer.record == nil && !live {
		s.stale = nil
	}

	switch {
	case s.verdict == dropped && op.Kind == loaders.Create && s.answer.record == nil:
		return abandon(ctx, tx, t, op, live)
	case s.id != op.RecordID:
		if err := s.outbox.replaceID(ctx, tx, t, op.RecordID, s.id); err != nil {
			return err
		}
	}
	if err := s.restore(ctx, tx, t, live); err != nil {
		return err
	}
	if err := s.noteIgnored(ctx, tx, t); err != nil {
		return err
	}
	return s.advance(ctx, tx, t)
}

// restore takes out of the row what the operation had put there and the answer
// will not replace.
func (s *settlement) restore(ctx context.Context, tx pgx.Tx, t *catalog.Table, live bool) error {
	op, values := s.op, usertable.Values{}
	if s.verdict == pushed && op.Kind != loaders.Delete {
		return nil
	}
	others, err := ofRecord(ctx, tx, t, s.id, 0)
	if err != nil {
		return err
	}
	if op.Kind == loaders.Delete && !slices.ContainsFunc(others, func(o *operation) bool { return o.Seq > op.Seq }) {
		values[catalog.DeletedLocallyAt] = null
		if s.verdict == dropped && live {
			values[catalog.DeletedAt] = null
		} else if s.verdict == dropped && s.answer.record == nil && len(others) == 0 {
			values[catalog.DeletedAt] = timestamp(s.answered)
		}
	}
	if s.verdict == dropped {
		base := op.Base
		if len(others) > 0 && others[0].Seq < op.Seq {
			base = others[0].Base
		}
		current := columnsIn(t, s.answer.record, base)
		for _, other := range others {
			maps.Copy(current, other.Changes)
		}
		for _, f := range t.Fields() {
			if op.Changes[f.Column] != nil && f.KeyPart == 0 {
				if values[f.Column] = current[f.Column]; values[f.Column] == nil {
					values[f.Column] = null
				}
			}
		}
	}
	return edit(ctx, tx, t, s.id, values)
}

// advance gives the record's next operation its turn and its base.
func (s *settlement) advance(ctx context.Context, tx pgx.Tx, t *catalog.Table) error {
	first, err := ofRecord(ctx, tx, t, s.id, 1)
	if err != nil || len(first) == 0 || first[0].Seq < s.op.Seq {
		return err
	}
	next, base := first[0], s.op
	if next.Kind == loaders.Create {
		base = next
	} else if answered := columnsIn(t, s.answer.record, s.op.Base); s.rebases(t, next, answered) {
		base = &operation{Base: answered, BaseValidator: s.answer.validator}
		if write := t.Entity.Write; write != nil && write.ChecksBase {
			base.BaseRecord = s.answer.record
		}
	}
	_, err = tx.Exec(ctx, `
		UPDATE freshet.outbox SET not_before = '-infinity', base = $2, base_record = $3, base_validator = $4
		WHERE seq = $1 RETURNING pg_notify('`+channel+`', '')`, next.Seq, base.Base, base.BaseRecord, base.BaseValidator)
	return err
}

// rebases reports whether the answer can be the next operation's base. If it
// would hide a change of the source's from that edit, the old base stays and
// the edit meets the conflict too.
func (s *settlement) rebases(t *catalog.Table, next *operation, answered usertable.Values) bool {
	if s.verdict != pushed || s.answer.record == nil {
		return false
	}
	return !s.doubted || next.Kind == loaders.Update && !slices.ContainsFunc(t.Fields(), func(f catalog.Field) bool {
		return next.Changes[f.Column] != nil && f.Own() && !same(f, next.Before[f.Column], answered[f.Column])
	})
}

// edit writes and logs values of a row, if it exists.
func edit(ctx context.Context, tx pgx.Tx, t *catalog.Table, id string, values usertable.Values) error {
	if len(values) == 0 {
		return nil
	}
	if err := syncmeta.Lock(ctx, tx, t, id); err != nil {
		return err
	}
	if rows, err := usertable.Read(ctx, tx, t, []string{id}, usertable.WriterLock); err != nil || rows[id] == nil {
		return err
	}
	changes, err := store.ApplyEdits(ctx, tx, t, []store.Edit{{ID: id, Values: values}})
	if err != nil {
		return err
	}
	return changelog.Append(ctx, tx, t.Source.Name, t.Entity.Name, changes)
}

func timestamp(at time.Time) []byte {
	return fmt.Appendf(nil, `"%s+00:00"`, at.UTC().Format("2006-01-02T15:04:05.999999"))
}
