package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/spf13/cobra"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/embedded"
)

func sqlCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "sql [QUERY]",
		Short: "Run a query on the mirror, or open psql",
		Long: `Sql runs QUERY on the mirror and prints its rows: as a table, or with --json as
an array of objects. "-" reads the query from stdin. With no query it opens psql.`,
		Example: `  freshet sql 'select id, name from shop.users limit 5'
  freshet sql --json 'select * from freshet.field_freshness where stale'`,
		Args: needs("one query, in quotes", 0, 1),
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			cfg, err := a.settings()
			if err == nil && cfg.DatabaseURL == "" && !exists(cfg.DataDir) {
				cfg, err = a.config() // a mistaken folder should not get a new, empty database
			}
			if err != nil {
				return err
			}
			e, err := a.openDatabase(ctx, cfg)
			if err != nil {
				return err
			}
			defer e.Close()
			// No sync has to come before a write: to a local source, or to an entity that has just got write.
			for _, source := range cfg.Sources {
				var warnings []string
				if source.Local {
					warnings, err = e.Schema.Apply(ctx, source.Name)
				} else {
					err = e.Schema.ExpectEdits(ctx, source.Name)
				}
				if err != nil {
					e.Log.Warn("the tables do not match the configuration", "source", source.Name, "error", err)
				}
				for _, warning := range warnings {
					e.Log.Warn(warning)
				}
			}
			if len(args) == 0 && !a.json {
				return a.psql(ctx, e.Config.DatabaseURL)
			}
			if len(args) == 1 && args[0] != "-" {
				return a.query(ctx, e.Config.DatabaseURL, args[0])
			}
			query, err := io.ReadAll(a.stdin)
			if err != nil {
				return fmt.Errorf("read the query: %w", err)
			}
			return a.query(ctx, e.Config.DatabaseURL, strings.TrimPrefix(string(query), "\uFEFF"))
		},
	}
}

func exists(file string) bool {
	_, err := os.Stat(file)
	return err == nil
}

// query has a connection of its own, because the engine's are tuned for its
// own statements.
func (a *app) query(ctx context.Context, database, query string) error {
	parsed, err := pgxpool.ParseConfig(database)
	if err != nil {
		return db.ErrBadURL
	}
	settings := &parsed.ConnConfig.Config
	settings.RuntimeParams["timezone"], settings.RuntimeParams["datestyle"], settings.RuntimeParams["client_encoding"] = "UTC", "ISO", "UTF8"
	settings.OnNotice = func(_ *pgconn.PgConn, notice *pgconn.Notice) {
		a.log.printf("%s: %s\n", notice.Severity, notice.Message)
	}
	settings.BuildContextWatcherHandler = func(conn *pgconn.PgConn) ctxwatch.Handler {
		return &pgconn.CancelRequestContextWatcherHandler{Conn: conn, DeadlineDelay: 2 * time.Second}
	}
	conn, err := pgconn.ConnectConfig(ctx, settings)
	if err != nil {
		return err
	}
	defer conn.Close(context.WithoutCancel(ctx))

	rows := &jsonRows{out: a.out, types: pgtype.NewMap()}
	results := conn.Exec(ctx, query)
	for results.NextResult() {
		result := results.ResultReader()
		hasRows := len(result.FieldDescriptions()) > 0
		if a.json {
			rows.add(result)
		} else if hasRows {
			a.out.printRows(result)
		}
		switch tag, err := result.Close(); {
		case err != nil: // results.Close returns it too
		case !hasRows && !a.json:
			a.out.printf("%s\n", tag)
		case hasRows && !a.json && a.out.terminal:
			a.out.printf("%s\n", a.out.paint(dim, "("+plural(tag.RowsAffected(), "row")+")"))
		}
	}
	if err := results.Close(); err != nil {
		return withHint(err)
	}
	if conn.TxStatus() != 'I' {
		return errors.New("the query left a transaction open, so it was rolled back; end it with COMMIT")
	}
	if a.json {
		rows.end()
	}
	return nil
}

func withHint(err error) error {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Detail+pgErr.Hint != "" {
		return fmt.Errorf("%w\n%s", err, strings.TrimSpace(pgErr.Detail+"\n"+pgErr.Hint))
	}
	return err
}

func (a *app) psql(ctx context.Context, database string) error {
	program, err := exec.LookPath("psql")
	if folder, missing := embedded.PostgresBin(ctx); err != nil && missing == nil {
		program, err = exec.LookPath(filepath.Join(folder, "psql"))
	}
	if err != nil {
		return errors.New(`psql is not installed; install PostgreSQL's client, or give the query as an argument`)
	}
	database, environment := forPsql(database)
	psql := exec.Command(program, "--set=ON_ERROR_STOP=1", "--dbname="+database)
	psql.Env, psql.Stdin, psql.Stdout, psql.Stderr = append(os.Environ(), environment...), a.stdin, a.out.w, a.log.w

	// Ctrl-C is psql's own key, and the database has to outlive psql.
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer close(signals)
	defer signal.Stop(signals)
	if err := psql.Start(); err != nil {
		return fmt.Errorf("start psql: %w", err)
	}
	go func() {
		for s := range signals {
			if s != os.Interrupt {
				_ = psql.Process.Signal(s) // it may have ended
			}
		}
	}()
	if psql.Wait() != nil {
		return errIncomplete
	}
	return nil
}

// forPsql moves the password from the command line, which other users can
// read, to the environment, and drops the options that only pgx knows.
func forPsql(database string) (string, []string) {
	var environment []string
	if parsed, err := pgconn.ParseConfig(database); err == nil && parsed.Password != "" {
		environment = []string{"PGPASSWORD=" + parsed.Password}
	}
	u, err := url.Parse(database)
	if err != nil || !strings.HasPrefix(u.Scheme, "postgres") {
		return notForPsql.ReplaceAllString(database, ""), environment
	}
	if u.User != nil {
		u.User = url.User(u.User.Username())
	}
	options := slices.DeleteFunc(strings.Split(u.RawQuery, "&"), notForPsql.MatchString)
	u.RawQuery = strings.Join(options, "&")
	return u.String(), environment
}

var notForPsql = regexp.MustCompile(`\b(password|pool_\w+|\w+_cache_capacity|default_query_exec_mode) *= *('(\\.|[^'])*'|\S*)`)
