package db

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// This file has all that outlasts a transaction, and so all that differs behind
// a pooler. Other packages keep to SET LOCAL and to the locks of a transaction.

type setting struct{ name, value string }

const applicationName = "application_name"

// tuning suits statements that are short and work on tables that grow from
// nothing to millions of rows within one run. Compiling them never pays, and a
// plan that was kept from when a table was empty would scan it for every batch.
var tuning = []setting{{"jit", "off"}, {"enable_seqscan", "off"}}

// readCommitted lets a statement see what the holder of a lock has committed.
const readCommitted = "read committed"

func setConfig(settings []setting, local bool) string {
	calls := make([]string, len(settings))
	for i, s := range settings {
		calls[i] = fmt.Sprintf(`set_config(%s, %s, %t)`, literal(s.name), literal(s.value), local)
	}
	return strings.Join(calls, ", ")
}

// poolerError says that a connection has no session of its own.
type poolerError struct{ isolation string }

func (*poolerError) Error() string {
	return "database_url now leads through a connection pooler; restart this process"
}

// setUpSessions has the pool set up each connection that has a session of its
// own. That includes its name, which a pooler would leave on a shared session
// if it came with the handshake.
func setUpSessions(config *pgxpool.Config, application string) {
	settings := append([]setting{{applicationName, application}, {"default_transaction_isolation", readCommitted}}, tuning...)
	config.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
		delete(c.RuntimeParams, applicationName)
		return nil
	}
	config.AfterConnect = func(ctx context.Context, c *pgx.Conn) error { return setUp(ctx, c, settings) }
}

// setUp sets nothing behind a pooler, which gives itself away in the handshake:
// it has to make up a process id, since requests to cancel must come to it.
func setUp(ctx context.Context, c *pgx.Conn, settings []setting) error {
	registerArrays(c.TypeMap())
	if pooled(c.PgConn()) {
		return nil
	}
	var isolation string
	var direct bool
	err := c.QueryRow(ctx, fmt.Sprintf(
		`SELECT current_setting('transaction_isolation'), CASE WHEN pg_backend_pid() = %d THEN num_nulls(%s) = 0 ELSE false END`,
		c.PgConn().PID(), setConfig(settings, false)), pgx.QueryExecModeExec).Scan(&isolation, &direct)
	if err == nil && !direct {
		return &poolerError{isolation}
	}
	return err
}

// ExecText runs a statement whose arguments are already in their text form.
// Exec would copy each of them twice more on its way.
func ExecText(ctx context.Context, tx pgx.Tx, sql string, args ...[]byte) error {
	conn := tx.Conn().PgConn()
	if pooled(conn) {
		_, err := conn.ExecParams(ctx, sql, args, nil, nil, nil).Close()
		return err
	}
	statement, err := tx.Prepare(ctx, sql, sql) // once for each connection
	if err == nil {
		_, err = conn.ExecPrepared(ctx, statement.Name, args, nil, nil).Close()
	}
	return err
}

// pooledPoll stands in for notifications, which a pooler would give to strangers.
const pooledPoll = 200 * time.Millisecond

// Listen calls wake whenever the channel may have been notified, until ctx ends
// or its own connection fails.
func Listen(ctx context.Context, pool *pgxpool.Pool, channel string, wake func()) {
	conn, err := pgx.ConnectConfig(ctx, pool.Config().ConnConfig)
	if err != nil {
		return
	}
	polls := pooled(conn.PgConn())
	if !polls {
		for _, err = conn.Exec(ctx, `LISTEN `+Quote(channel)); err == nil; _, err = conn.WaitForNotification(ctx) {
			wake()
		}
	}
	closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_ = conn.Close(closing)
	for polls {
		select {
		case <-time.After(pooledPoll):
			wake()
		case <-ctx.Done():
			return
		}
	}
}
