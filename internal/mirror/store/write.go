package store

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
	"github.com/freshet-sync/freshet/internal/mirror/schema"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/tally"
)

// ErrRedefined says that another process applied a different definition of the
// entity while its answers were on their way, so they may lack a field.
var ErrRedefined = errors.New("the entity's definition has changed")

var errDrift = errors.New("the batch needs other columns")

// care is how much an attempt to write a batch guards against, and so costs.
type care int

const (
	trusting  care = iota // a ref that SyncMeta lacks has no row
	checking              // look for the rows of all refs
	isolating             // find the records that the database refuses, and write the rest
)

// Result is what writing a Batch did.
type Result struct {
	tally.Counts
	// Rejected holds, by id, why the database refused a record.
	Rejected map[string]error
	// Repeats counts the refs that the list had already given since
	// Batch.PassBegan, and Clashes holds some that it gave with other values then.
	Repeats int64
	Clashes []Clash
	// NewRefs counts the refs that SyncMeta did not have.
	NewRefs int
	// Revived counts those that it had as wanted or deleted, and that are now live.
	Revived  int
	Warnings tally.Notes
	// Marked holds the entities that have new invalidations to serve.
	Marked []string

	live      int64
	lingering string // a key that a record has lost, and whose value is kept
	lags      []time.Duration
}

// Write commits a batch: rows, SyncMeta and change log, all or nothing. It adds
// the columns that the batch needs. A record that the database refuses is left
// stale and reported in the result.
func (s *Store) Write(ctx context.Context, b *Batch) (*Result, error) {
	return s.WriteWith(ctx, b, func(w *Writing) error {
		_, err := w.Apply(ctx)
		return err
	})
}

// WriteWith is Write for a caller that has more to commit with the batch. body
// calls Apply once and returns its error; it runs again for each attempt.
func (s *Store) WriteWith(ctx context.Context, b *Batch, body func(*Writing) error) (*Result, error) {
	const attempts = 12
	var warnings tally.Notes
	level := trusting
	for attempt := 1; ; attempt++ {
		result, err := s.attempt(ctx, b, level, warnings, body)
		if err == nil {
			s.publish(b.table, result)
			return result, nil
		}
		if attempt == attempts {
			return nil, err
		}
		t := b.table
		index := slices.IndexFunc(t.Fields(), func(f catalog.Field) bool { return db.Violated(err) == schema.IndexName(t, f) })
		switch {
		case errors.Is(err, errDrift):
			var more []string
			t, more, err = s.schema.Evolve(ctx, t, b.converter.Drift, b.inferredSlot())
			warnings = warnings.With(more...)
		case errors.Is(err, catalog.ErrChanged):
			t, err = s.catalog.TableIn(ctx, s.pool, t.Source, t.Entity.Name)
		case metLock(err):
			err = s.skipLocked(ctx, b, err)
		case index >= 0:
			warnings = warnings.With(schema.DuplicatesWarning(t, t.Columns[index]))
			err = s.schema.RelaxIndex(ctx, t, t.Columns[index])
		case syncmeta.LostRace(t, err) && b.ExpectNew:
			b.ExpectNew, err = false, nil
		case syncmeta.LostRace(t, err) || refused(err) && level < isolating:
			level, err = min(level+1, isolating), nil
		}
		if err != nil {
			return nil, err
		}
		if t.Definition != b.table.Definition {
			return nil, ErrRedefined
		}
		b.rebase(t)
	}
}

// Writing is one attempt to write a batch, in its transaction.
type Writing struct {
	pgx.Tx
	// Closing holds the statements of the last round trip before the commit. What
	// all batches of an entity share is touched only there.
	Closing *pgx.Batch

	writer *writer
	result *Result
}

// Apply writes the batch's rows, SyncMeta and change log.
func (w *Writing) Apply(ctx context.Context) (*Result, error) {
	items, err := w.writer.admit(ctx, w.Tx, w.result)
	if err != nil {
		return nil, err
	}
	if w.writer.Skipping != nil {
		if items, err = w.writer.unlocked(ctx, w.Tx, items, w.result); err != nil {
			return nil, err
		}
	}
	if w.writer.level == isolating || w.writer.Skipping != nil {
		err = w.writer.writeApart(ctx, w.Tx, items, w.result)
	} else {
		err = w.writer.write(ctx, w.Tx, items, w.result)
	}
	if err != nil {
		return nil, err
	}
	w.writer.noteProblems(w.Closing, w.result)
	if w.result.live != 0 {
		syncmeta.QueueLiveCount(w.Closing, w.writer.table, w.result.live)
	}
	return w.result, nil
}

func (s *Store) attempt(ctx context.Context, b *Batch, level care, warnings tally.Notes, body func(*Writing) error) (*Result, error) {
	if b.drifted() {
		return nil, errDrift
	}
	var w *Writing
	err := s.Tx(ctx, func(tx pgx.Tx) error {
		w = &Writing{Tx: tx, Closing: &pgx.Batch{}, writer: &writer{store: s, Batch: b, level: level}, result: &Result{Warnings: warnings}}
		if err := w.writer.pin(ctx, tx); err != nil {
			return err
		}
		if err := body(w); err != nil || w.Closing.Len() == 0 {
			return err
		}
		return tx.SendBatch(ctx, w.Closing).Close()
	})
	if err != nil {
		return nil, err
	}
	return w.result, nil
}

// Reject counts a ref as failed for a reason, which Batch.Problems reports.
func (r *Result) Reject(id string, reason error) {
	if r.Rejected == nil {
		r.Rejected = map[string]error{}
	}
	if r.Rejected[id] == nil {
		r.Rejected[id], r.Failed = reason, r.Failed+1
	}
}

func (r *Result) merge(part *Result) {
	r.Counts = r.Plus(part.Counts)
	r.Repeats, r.Clashes, r.NewRefs = r.Repeats+part.Repeats, append(r.Clashes, part.Clashes...), r.NewRefs+part.NewRefs
	r.Revived, r.lingering = r.Revived+part.Revived, cmp.Or(r.lingering, part.lingering)
	r.Warnings = r.Warnings.With(part.Warnings...)
	r.Marked, r.lags, r.live = append(r.Marked, part.Marked...), append(r.lags, part.lags...), r.live+part.live
}

// noteProblems records the batch's records that could not be stored.
func (w *writer) noteProblems(statements *pgx.Batch, result *Result) {
	for _, r := range w.noID[:min(len(w.noID), syncmeta.KeptSetAside)] {
		syncmeta.QueueSetAside(statements, w.table, r.record, r.reason)
	}
	w.noteDoubts(statements, result)
	result.SetAside += int64(len(w.noID))
	result.Failed += int64(len(w.noID))
	for id, reason := range result.Rejected {
		if _, locked := errors.AsType[*LockedError](reason); locked {
			syncmeta.QueueLocked(statements, w.table, w.loader, id, reason)
		} else {
			syncmeta.QueueRefusal(statements, w.table, w.loader, id, reason)
		}
	}
}

// Problems describes the records of b that could not be stored.
func (b *Batch) Problems(result *Result) tally.Notes {
	var notes tally.Notes
	if len(b.noID) > 0 {
		notes = notes.With(fmt.Sprintf("a record was set aside because %v; see freshet status, and check the entity's id", b.noID[0].reason))
	}
	for _, id := range slices.Sorted(maps.Keys(result.Rejected)) {
		notes = notes.With(fmt.Sprintf("id %.80s: %v", id, result.Rejected[id]))
	}
	return notes
}

func (s *Store) publish(t *catalog.Table, result *Result) {
	s.events.Publish(events.Counted{Source: t.Source.Name, Entity: t.Entity.Name, Counts: result.Counts})
	for _, lag := range result.lags {
		s.events.Publish(events.MarkServed{Source: t.Source.Name, Entity: t.Entity.Name, Lag: lag})
	}
}

// recordError is a record that cannot be turned into a row.
type recordError struct{ error }

// refused reports whether err is about the data of a row, not the database's state.
func refused(err error) bool {
	if _, ok := errors.AsType[recordError](err); ok {
		return true
	}
	code := db.Code(err)
	// Data exception, integrity violation, program limit, and a user's trigger raising.
	return code != "" && slices.Contains([]string{"22", "23", "54", "P0"}, code[:2])
}
