// Package db connects to PostgreSQL and keeps Freshet's own schema current.
package db

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// Querier is a pool, a connection or a transaction.
type Querier interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
	SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults
}

// ErrBadURL is wrapped by Open's error for a URL that cannot be parsed.
var ErrBadURL = errors.New("database_url is not a PostgreSQL URL such as postgres://user:password@host:5432/name")

const (
	connectTimeout = 5 * time.Second
	poolSize       = 10
	oldestServer   = 14
)

// Open connects a pool whose transactions carry the given application name,
// directly or through a pooler in any mode but statement mode.
func Open(ctx context.Context, url, application string) (*pgxpool.Pool, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, ErrBadURL // pgx's message can quote the password
	}
	if !strings.Contains(url, "pool_max_conns") {
		config.MaxConns = poolSize
	}
	conn := config.ConnConfig
	if conn.ConnectTimeout == 0 {
		conn.ConnectTimeout = connectTimeout
	}
	conn.RuntimeParams[applicationName] = application // for connections outside the pool
	conn.RuntimeParams["client_encoding"] = "UTF8"
	conn.RuntimeParams["timezone"] = "UTC" // values are compared and logged in their JSON form
	setUpSessions(config, application)
	pool, err := connect(ctx, config.Copy())
	if pooler, ok := errors.AsType[*poolerError](err); ok {
		usePooler(conn, pooler.isolation)
		pool, err = connect(ctx, config)
	}
	if err != nil {
		address := net.JoinHostPort(conn.Host, strconv.Itoa(int(conn.Port)))
		return nil, fmt.Errorf("cannot use the PostgreSQL database at %s (database_url): %w", address, err)
	}
	return pool, nil
}

func connect(ctx context.Context, config *pgxpool.Config) (*pgxpool.Pool, error) {
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	var version int
	err = pool.QueryRow(ctx, `SELECT current_setting('server_version_num')::int / 10000`).Scan(&version)
	if err == nil && version < oldestServer {
		err = fmt.Errorf("it is PostgreSQL %d, and Freshet needs %d or later", version, oldestServer)
	}
	if err != nil {
		pool.Close()
		return nil, err
	}
	return pool, nil
}

// Tx runs fn in a transaction. It runs fn again, a few times, when PostgreSQL
// ends the transaction to resolve a deadlock, so fn must be safe to repeat.
func Tx(ctx context.Context, pool *pgxpool.Pool, fn func(pgx.Tx) error) error {
	return TxBegun(ctx, pool, "BEGIN", fn)
}

// TxBegun is Tx with the statements that begin the transaction.
func TxBegun(ctx context.Context, pool *pgxpool.Pool, begin string, fn func(pgx.Tx) error) error {
	const tries = 5
	for try := 1; ; try++ {
		err := pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{BeginQuery: begin}, fn)
		if try == tries || !strings.HasPrefix(Code(err), "40") {
			return err
		}
	}
}

// BulkTx is Tx for statements that read much of a table. It allows sequential
// scans, which are otherwise off; see tuning.
func BulkTx(ctx context.Context, pool *pgxpool.Pool, fn func(pgx.Tx) error) error {
	return TxBegun(ctx, pool, `BEGIN; SET LOCAL enable_seqscan = on`, fn)
}

// Collect returns the one column of a query's rows.
func Collect[T any](ctx context.Context, q Querier, sql string, args ...any) ([]T, error) {
	rows, _ := q.Query(ctx, sql, args...)
	return pgx.CollectRows(rows, pgx.RowTo[T])
}

// Violated returns the name of the unique index that err is about, or "".
func Violated(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == "23505" {
		return pgErr.ConstraintName
	}
	return ""
}

// Code returns the SQLSTATE of an error from PostgreSQL, else "".
func Code(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

// Passing reports whether an error of the database is about its being away or busy.
func Passing(err error) bool {
	if code := Code(err); code != "" {
		// A statement that statement_timeout has cancelled would be cancelled again.
		return code != "57014" && slices.Contains([]string{"08", "25", "40", "57"}, code[:2]) || code == "55P03" || code == "53300"
	}
	_, network := errors.AsType[net.Error](err)
	_, connect := errors.AsType[*pgconn.ConnectError](err)
	return network || connect || pgconn.SafeToRetry(err) || errors.Is(err, pgconn.ErrConnClosed) ||
		errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

// Quote returns the parts as one quoted, qualified SQL name.
func Quote(parts ...string) string { return pgx.Identifier(parts).Sanitize() }

// Text returns s as PostgreSQL can store it: valid UTF-8 without NUL.
func Text(s string) string {
	return strings.ReplaceAll(strings.ToValidUTF8(s, "\uFFFD"), "\x00", "\uFFFD")
}

// Now returns the time on the database's clock.
func Now(ctx context.Context, q Querier) (time.Time, error) {
	var now time.Time
	err := q.QueryRow(ctx, `SELECT clock_timestamp()`).Scan(&now)
	return now, err
}
