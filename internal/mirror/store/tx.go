package store

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
)

// beginWrite opens a transaction that writes users' rows.
//
// It gives up a lock sooner than PostgreSQL looks for deadlocks, so that in a
// deadlock with a user's transaction it is Freshet that starts over. Its joins
// are all of a batch to a key, whatever the statistics of a growing table say.
const beginWrite = `BEGIN;
	SET LOCAL freshet.writer = 'on';
	SET LOCAL lock_timeout = '500ms';
	SET LOCAL idle_in_transaction_session_timeout = '30s';
	SET LOCAL enable_hashjoin = off;
	SET LOCAL enable_mergejoin = off`

// Tx runs fn in a transaction whose writes are Freshet's own, not local edits.
// It runs fn again when it met a lock or a deadlock, so fn must be safe to repeat.
func (s *Store) Tx(ctx context.Context, fn func(pgx.Tx) error) error {
	const patience, longestPause = 8 * time.Second, 250 * time.Millisecond
	deadline := time.Now().Add(patience)
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, longestPause) {
		err := pgx.BeginTxFunc(ctx, s.pool, pgx.TxOptions{BeginQuery: beginWrite}, fn)
		if code := db.Code(err); time.Now().After(deadline) || code != "55P03" && code != "40P01" { // lock_not_available, deadlock_detected
			return err
		}
		select {
		case <-time.After(rand.N(pause)): //nolint:gosec // jitter
		case <-ctx.Done():
			return err
		}
	}
}

// ErrCatalogChanged says that a Table is no longer the current snapshot.
var ErrCatalogChanged = errors.New("the entity's columns have changed")

// Pin keeps the entity's columns as they are until tx ends, or returns
// ErrCatalogChanged if they are no longer those of t.
func (t *Table) Pin(ctx context.Context, tx pgx.Tx) error { return t.pin(ctx, tx, &pgx.Batch{}) }

func (t *Table) pin(ctx context.Context, tx pgx.Tx, batch *pgx.Batch) error {
	var version int32
	batch.Queue(`SELECT pg_advisory_xact_lock_shared($1, $2)`, entityLock, t.ID)
	batch.Queue(`SELECT version FROM freshet.entities WHERE id = $1`, t.ID).QueryRow(func(row pgx.Row) error { return row.Scan(&version) })
	if err := tx.SendBatch(ctx, batch).Close(); err != nil {
		return err
	}
	if version != t.Version {
		return ErrCatalogChanged
	}
	return nil
}
