package db_test

import (
	"context"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

const settings = `SELECT concat_ws(', ', current_setting('jit'), current_setting('enable_seqscan'), current_setting('timezone'),
	current_setting('transaction_isolation'), current_setting('application_name'))`

func open(t *testing.T, url string) *pgxpool.Pool {
	t.Helper()
	pool, err := db.Open(t.Context(), url, "it's me")
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	return pool
}

func value[T any](t *testing.T, q db.Querier, sql string, args ...any) (v T) {
	t.Helper()
	require.NoError(t, q.QueryRow(t.Context(), sql, args...).Scan(&v))
	return v
}

// stranger runs statements as another client, and returns the last one's first value.
func stranger(t *testing.T, url, sql string) string {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	require.NoError(t, err)
	defer conn.Close(t.Context())
	results, err := conn.PgConn().Exec(t.Context(), sql).ReadAll()
	require.NoError(t, err)
	if rows := results[len(results)-1].Rows; len(rows) > 0 {
		return string(rows[0][0])
	}
	return ""
}

func databaseWith(t *testing.T, isolation string) string {
	url := testenv.DirectDatabase(t)
	alter := `ALTER DATABASE ` + stranger(t, url, `SELECT current_database()`)
	stranger(t, url, alter+` SET jit = on;`+alter+` SET timezone = 'Asia/Tokyo';`+alter+` SET default_transaction_isolation = '`+isolation+`'`)
	return url
}

func TestEveryKindOfStatementHasTheSettingsWithOrWithoutAPooler(t *testing.T) {
	t.Parallel()
	for _, isolation := range []string{"read committed", "serializable"} {
		direct := databaseWith(t, isolation)
		for url, behind := range map[string]bool{direct: false, testenv.PgBouncer(t, direct).URL: true} {
			const want = "off, off, UTC, read committed, it's me"
			ctx, pool := t.Context(), open(t, url)
			require.Equal(t, behind, value[bool](t, pool, `SELECT `+db.PooledSQL))
			for _, mode := range []any{pool.Config().ConnConfig.DefaultQueryExecMode, pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol} {
				require.Equal(t, want, value[string](t, pool, settings, mode))
				_, err := pool.Exec(ctx, `SELECT 1 / $1::int`, mode, 0)
				require.Equal(t, "22012", db.Code(err))
				_, err = pool.Exec(ctx, `SELECT FROM WHERE $1`, mode, 0)
				require.Equal(t, "42601", db.Code(err))
			}
			var inBatch string
			batch := &pgx.Batch{}
			batch.Queue(`SELECT repeat('x', $1)`, 100_000)
			batch.Queue(settings).QueryRow(func(row pgx.Row) error { return row.Scan(&inBatch) })
			require.NoError(t, pool.SendBatch(ctx, batch).Close())
			require.Equal(t, want, inBatch)

			for begin, want := range map[string]string{
				"begin":                                 want,
				"BEGIN; SET LOCAL enable_seqscan = on":  strings.Replace(want, "off, off", "off, on", 1),
				"BEGIN ISOLATION LEVEL REPEATABLE READ": strings.Replace(want, "read committed", "repeatable read", 1),
			} {
				require.NoError(t, db.TxBegun(ctx, pool, begin, func(tx pgx.Tx) error {
					require.Equal(t, want, value[string](t, tx, settings))
					return nil
				}))
			}
			_, err := pool.Exec(ctx, `VACUUM pg_am`)
			require.NoError(t, err)
			require.NoError(t, pool.Ping(ctx))
			require.Equal(t, behind, value[int](t, pool, `SELECT count(*) FROM pg_prepared_statements`) == 0, "a direct connection keeps its plans")
		}
	}
}

func TestNothingIsLeftInAPoolersSession(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	url := testenv.PgBouncer(t, databaseWith(t, "repeatable read"), "default_pool_size = 1").URL
	const state = `SELECT concat_ws('; ', pg_backend_pid(), (` + settings + `), ` + db.PooledSQL + `,
		(SELECT count(*) FROM pg_prepared_statements), (SELECT count(*) FROM pg_listening_channels()),
		(SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()))`
	before := stranger(t, url, state)
	require.Contains(t, before, "on, on, Asia/Tokyo, repeatable read")

	pool := open(t, url)
	var clients errgroup.Group
	for range 4 {
		clients.Go(func() error {
			if err := db.Migrate(ctx, pool); err != nil {
				return err
			}
			return db.Tx(ctx, pool, func(tx pgx.Tx) error { return db.ExecText(ctx, tx, `SELECT $1::int`, []byte("1")) })
		})
	}
	require.NoError(t, clients.Wait())
	listening, stop := context.WithCancel(ctx)
	db.Listen(listening, pool, "channel", stop)
	require.Error(t, listening.Err(), "it wakes its caller without a notification")
	require.Equal(t, before, stranger(t, url, state))
}

func TestADirectListenerIsWokenByANotification(t *testing.T) {
	t.Parallel()
	pool, woken := open(t, testenv.DirectDatabase(t)), make(chan struct{}, 2)
	var listener sync.WaitGroup
	t.Cleanup(listener.Wait)
	listener.Go(func() { db.Listen(t.Context(), pool, "channel", func() { woken <- struct{}{} }) })
	testenv.Eventually(t, "it to listen", func() bool { return len(woken) == 1 })
	_, err := pool.Exec(t.Context(), `NOTIFY channel`)
	require.NoError(t, err)
	testenv.Eventually(t, "the notification", func() bool { return len(woken) == 2 })
}
