package replica

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
)

// lock lets one exchange of the source run in the whole fleet. The lock has a
// connection of its own, so it ends with the process and starves no pool, and a
// transaction, so it also holds behind PgBouncer.
func (s *Site) lock(ctx context.Context, wait bool) (unlock func(), err error) {
	conn, err := pgx.ConnectConfig(ctx, s.pool.Config().ConnConfig)
	if err != nil {
		return nil, fmt.Errorf("connect to the database: %w", err)
	}
	unlock = func() {
		ctx := context.WithoutCancel(ctx)
		_, _ = conn.Exec(ctx, `ROLLBACK`) // at once; closing takes a moment
		_ = conn.Close(ctx)
	}
	const key = `hashtextextended('freshet.replicate ' || $1, 0)`
	sql := `SELECT pg_try_advisory_xact_lock(` + key + `)`
	if wait {
		sql = `SELECT true FROM pg_advisory_xact_lock(` + key + `)`
	}
	var locked bool
	_, err = conn.Exec(ctx, `BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = 0`)
	if err == nil {
		// The simple protocol leaves no portal open, whose snapshot would hold back vacuum.
		err = conn.QueryRow(ctx, sql, pgx.QueryExecModeSimpleProtocol, s.name).Scan(&locked)
	}
	if err == nil && !locked {
		err = ErrBusy
	}
	if err != nil {
		unlock()
		return nil, err
	}
	return unlock, nil
}

// stampTx runs a transaction that may write stamps. Those never overlap, even
// if an exchange has lost its lock with its connection.
func (x *exchange) stampTx(ctx context.Context, fn func(pgx.Tx) error) error {
	return x.store.Tx(ctx, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SELECT FROM freshet.replicas WHERE source = $1 FOR UPDATE`, x.name); err != nil {
			return err
		}
		return fn(tx)
	})
}

// begin starts to hold the change log, if this is the first exchange, and
// settles the author id.
func (x *exchange) begin(ctx context.Context, options Options) error {
	var moved bool
	err := db.Tx(ctx, x.pool, func(tx pgx.Tx) error {
		first, err := tx.Exec(ctx, `INSERT INTO freshet.replicas (source) VALUES ($1) ON CONFLICT DO NOTHING`, x.name)
		if err == nil && first.RowsAffected() > 0 {
			err = changelog.SetBookmark(ctx, tx, x.name, changelog.Cursor{})
		}
		if err != nil {
			return err
		}
		return tx.QueryRow(ctx, `
			SELECT home <> freshet.this_database(), started_at FROM freshet.replica_home, freshet.replicas WHERE source = $1`,
			x.name).Scan(&moved, &x.startedAt)
	})
	if err != nil {
		return err
	}
	if options.Republish {
		if err := x.wantAll(ctx); err != nil {
			return err
		}
	}
	switch {
	case moved:
		if err = x.renewAuthor(ctx, "this database was restored or copied"); err == nil {
			_, err = x.pool.Exec(ctx, `UPDATE freshet.replica_home SET home = freshet.this_database()`)
		}
	case options.NewAuthor || options.Republish:
		err = x.renewAuthor(ctx, "a new author id was asked for")
	default:
		x.author, err = changelog.Author(ctx, x.pool)
	}
	return err
}

// renewAuthor makes this database a new site. What it has not yet pushed goes
// into the new author's manifest, and it reads the old one like any other.
func (x *exchange) renewAuthor(ctx context.Context, why string) error {
	err := x.pool.QueryRow(ctx, `UPDATE freshet.change_log_state SET author = gen_random_uuid() RETURNING author`).Scan(&x.author)
	if err == nil {
		x.result.Warnings = x.result.Warnings.With(fmt.Sprintf("%s, so it is now the site %s", why, x.author))
	}
	return err
}

func (x *exchange) wantAll(ctx context.Context) error {
	_, err := x.pool.Exec(ctx, `UPDATE freshet.replicas SET backfill = 'all' WHERE source = $1`, x.name)
	return err
}

// Forget ends a source's replication in this database: the change log is pruned
// again, and changes that are not yet pushed or merged are dropped. The rows
// stay. It reports whether the source had been replicated.
func Forget(ctx context.Context, q db.Querier, source string) (bool, error) {
	var known bool
	batch := &pgx.Batch{} // one implicit transaction
	batch.Queue(`SELECT pg_advisory_xact_lock(hashtextextended('freshet.replicate ' || $1, 0))`, source)
	batch.Queue(`SELECT EXISTS (SELECT FROM freshet.replicas WHERE source = $1)`, source).QueryRow(func(row pgx.Row) error { return row.Scan(&known) })
	for _, table := range []string{"replicas", "replica_marks", "replica_schemas", "replica_inbox", "replica_outgoing", "replica_sites", "change_log_holds"} {
		batch.Queue(`DELETE FROM freshet.`+table+` WHERE source = $1`, source)
	}
	for _, table := range []string{"replica_stamps", "replica_parents"} {
		batch.Queue(`DELETE FROM freshet.`+table+` WHERE entity_id IN (SELECT id FROM freshet.entities WHERE source = $1)`, source)
	}
	if err := unwatchMembers(ctx, q, source, batch); err != nil {
		return false, err
	}
	err := q.SendBatch(ctx, batch).Close()
	return known, err
}

// marks implements layout.Marks.
type marks struct {
	q      db.Querier
	source string
}

func (m marks) Get(ctx context.Context, keys ...string) (map[string]string, error) {
	values := map[string]string{}
	var key, value string
	rows, _ := m.q.Query(ctx, `SELECT key, value FROM freshet.replica_marks WHERE key = ANY ($2) AND source || '' = $1`, m.source, keys)
	_, err := pgx.ForEachRow(rows, []any{&key, &value}, func() error {
		values[key] = value
		return nil
	})
	return values, err
}

func (m marks) Set(ctx context.Context, values map[string]string) error {
	keys := slices.Collect(maps.Keys(values))
	texts := make([]string, len(keys))
	for i, key := range keys {
		texts[i] = values[key]
	}
	_, err := m.q.Exec(ctx, `
		INSERT INTO freshet.replica_marks (source, key, value) SELECT $1, * FROM unnest($2::text[], $3::text[])
		ON CONFLICT (key, source) DO UPDATE SET value = excluded.value`, m.source, keys, texts)
	return err
}
