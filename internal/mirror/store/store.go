// Package store is the one write path: every answer of a source goes through
// Write, which commits rows, SyncMeta and the change log together.
package store

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/members"
	"github.com/freshet-sync/freshet/internal/mirror/schema"
)

// EditedColumns returns, by id, the columns that have a local edit which the
// source's answers must leave alone. The rows are locked when it is called.
type EditedColumns func(ctx context.Context, tx pgx.Tx, t *catalog.Table, ids []string) (map[string][]string, error)

// Config is what a Store needs.
type Config struct {
	Pool        *pgxpool.Pool
	Catalog     *catalog.Catalog
	Schema      *schema.Schema
	Collections *members.Collections
	Events      *events.Bus
	Edited      EditedColumns
}

// Store is safe for concurrent use.
type Store struct {
	pool        *pgxpool.Pool
	catalog     *catalog.Catalog
	schema      *schema.Schema
	collections *members.Collections
	events      *events.Bus
	edited      EditedColumns
}

// New returns a store.
func New(c Config) *Store {
	return &Store{pool: c.Pool, catalog: c.Catalog, schema: c.Schema, collections: c.Collections, events: c.Events, edited: c.Edited}
}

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
	const patience, longestPause = 5 * time.Second, 250 * time.Millisecond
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
