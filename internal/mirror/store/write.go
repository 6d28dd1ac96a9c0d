package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/events"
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

// Write commits a batch: rows, SyncMeta, change log and whatever Then adds, all
// or nothing. It adds the columns that the batch needs. A record that the
// database refuses is left stale and reported in the result.
func (s *Store) Write(ctx context.Context, b *Batch) (*Result, error) {
	const attempts = 12
	var warnings tally.Notes
	level := trusting
	for attempt := 1; ; attempt++ {
		result, err := s.attempt(ctx, b, level, warnings)
		if err == nil {
			s.publish(b.table, result)
			return result, nil
		}
		if attempt == attempts {
			return nil, err
		}
		t := b.table
		index := slices.IndexFunc(t.Fields(), func(f Field) bool { return violated(err) == t.indexName(f) })
		switch {
		case errors.Is(err, errDrift):
			var more []string
			t, more, err = s.evolve(ctx, t, b.drift, b.inferredSlot())
			warnings = warnings.With(more...)
		case errors.Is(err, ErrCatalogChanged):
			t, err = s.TableIn(ctx, s.pool, t.Source, t.Entity.Name)
		case index >= 0:
			warnings = warnings.With(duplicatesWarning(t, t.Columns[index]))
			err = s.relaxIndex(ctx, t, t.Columns[index])
		case t.lostRace(err) && b.ExpectNew:
			b.ExpectNew, err = false, nil
		case t.lostRace(err) || refused(err) && level < isolating:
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

func (s *Store) attempt(ctx context.Context, b *Batch, level care, warnings tally.Notes) (*Result, error) {
	if b.drift != nil && b.drift.any() {
		return nil, errDrift
	}
	var result *Result
	err := s.Tx(ctx, func(tx pgx.Tx) error {
		result = &Result{Warnings: warnings}
		w := &writer{store: s, Batch: b, level: level}
		if err := w.pin(ctx, tx); err != nil {
			return err
		}
		if b.First != nil {
			if err := b.First(ctx, tx, b.table); err != nil {
				return err
			}
		}
		items, err := w.admit(ctx, tx, result)
		if err != nil {
			return err
		}
		if level == isolating {
			err = w.isolate(ctx, tx, items, result)
		} else {
			err = w.write(ctx, tx, items, result)
		}
		if err == nil && b.Turn != nil {
			err = b.Turn(ctx)
		}
		if err == nil {
			err = w.noteProblems(ctx, tx, result)
		}
		if err == nil && b.Then != nil {
			err = b.Then(ctx, tx, result)
		}
		if err != nil {
			return err
		}
		last := &pgx.Batch{}
		if result.live != 0 {
			b.table.queueLiveCount(last, result.live)
		}
		if b.Last != nil {
			b.Last(last)
		}
		return sendAny(ctx, tx, last)
	})
	return result, err
}

// isolate writes the items under a savepoint, and halves them when the database refuses one.
func (w *writer) isolate(ctx context.Context, tx pgx.Tx, items []*item, result *Result) error {
	part := &Result{}
	err := pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return w.write(ctx, tx, items, part) })
	switch {
	case err == nil:
		result.merge(part)
		return nil
	case !refused(err) || w.table.lostRace(err) || strings.HasPrefix(violated(err), fmt.Sprintf("freshet_%d_", w.table.ID)):
		return err
	case len(items) == 1:
		result.merge(&Result{Counts: tally.Counts{Failed: 1}, Rejected: map[string]error{items[0].id: err}})
		return nil
	}
	half := len(items) / 2
	if err := w.isolate(ctx, tx, items[:half], result); err != nil {
		return err
	}
	return w.isolate(ctx, tx, items[half:], result)
}

func (r *Result) merge(part *Result) {
	r.Counts = r.Plus(part.Counts)
	r.Relisted, r.NewRefs = r.Relisted || part.Relisted, r.NewRefs+part.NewRefs
	r.Warnings = r.Warnings.With(part.Warnings...)
	r.Marked, r.lags, r.live = append(r.Marked, part.Marked...), append(r.lags, part.lags...), r.live+part.live
	if r.Rejected == nil {
		r.Rejected = map[string]error{}
	}
	maps.Copy(r.Rejected, part.Rejected)
}

// noteProblems records the batch's records that could not be stored.
func (w *writer) noteProblems(ctx context.Context, tx pgx.Tx, result *Result) error {
	const shownBytes, keptPerEntity = 2000, 1000
	t, batch := w.table, &pgx.Batch{}
	for _, r := range w.noID[:min(len(w.noID), keptPerEntity)] {
		batch.Queue(`
			INSERT INTO freshet.set_aside
			SELECT $1, $2, $3, $4, clock_timestamp()
			WHERE (SELECT count(*) FROM freshet.set_aside WHERE entity_id = $1 AND hash <> $2) < $5
			ON CONFLICT (entity_id, hash) DO UPDATE SET seen_at = excluded.seen_at`,
			t.ID, int64(xxhash.Sum64(r.record)), db.Text(text(r.record[:min(len(r.record), shownBytes)])), db.Text(r.reason.Error()), keptPerEntity) //nolint:gosec // only the bits matter
	}
	result.SetAside += int64(len(w.noID))
	result.Failed += int64(len(w.noID))
	for id, reason := range result.Rejected {
		if w.own() {
			// Without a mark, the end of the list's pass would have it count as fresh.
			batch.Queue(`
				INSERT INTO freshet.marks (entity_id, slot, id) VALUES ($1, 0, $2)
				ON CONFLICT (entity_id, slot, id) DO UPDATE SET at = excluded.at`, t.ID, id)
		}
		t.queueFailure(batch, w.loader, id, reason, 1, maxBackoff)
	}
	return sendAny(ctx, tx, batch)
}

func sendAny(ctx context.Context, tx pgx.Tx, batch *pgx.Batch) error {
	if batch.Len() == 0 {
		return nil
	}
	return tx.SendBatch(ctx, batch).Close()
}

func (t *Table) queueLiveCount(batch *pgx.Batch, change int64) {
	batch.Queue(`
		INSERT INTO freshet.live_counts AS c VALUES ($1, pg_backend_pid() % 64, $2)
		ON CONFLICT (entity_id, shard) DO UPDATE SET refs = c.refs + $2`, t.ID, change)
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

func (s *Store) publish(t *Table, result *Result) {
	s.events.Publish(events.Counted{Source: t.Source.Name, Entity: t.Entity.Name, Counts: result.Counts})
	for _, lag := range result.lags {
		s.events.Publish(events.MarkServed{Source: t.Source.Name, Entity: t.Entity.Name, Lag: lag})
	}
}

// inferredSlot is the slot of the fields that the batch is the first to show.
func (b *Batch) inferredSlot() int16 {
	if b.table.Entity.List != nil && len(b.slots) > 1 {
		return getSlot
	}
	return ownSlot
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

// violated returns the name of the unique index that err is about, or "".
func violated(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == "23505" {
		return pgErr.ConstraintName
	}
	return ""
}

// lostRace reports whether another transaction inserted one of the same refs first.
func (t *Table) lostRace(err error) bool { return violated(err) == fmt.Sprintf("refs_%d_pkey", t.ID) }
