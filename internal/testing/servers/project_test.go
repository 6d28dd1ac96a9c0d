//go:build servers

package servers

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// project is a user's folder, with a database of its own.
type project struct {
	t             *testing.T
	dir, database string
	env           []string
}

// newProject writes config as freshet.yaml, unless it is empty. env has further
// variables for every command.
func newProject(t *testing.T, config string, env ...string) *project {
	p := &project{t: t, dir: t.TempDir(), database: testenv.Database(t)}
	p.env = append(env, "FRESHET_DATABASE_URL="+p.database, "FRESHET_REDIS_URL="+testenv.Redis(t), "FRESHET_NAMESPACE="+testenv.Namespace(t))
	if config != "" {
		p.configure(config)
	}
	return p
}

func (p *project) configure(config string) {
	require.NoError(p.t, os.WriteFile(filepath.Join(p.dir, "freshet.yaml"), []byte(config), 0o600))
}

func (p *project) config() string {
	config, err := os.ReadFile(filepath.Join(p.dir, "freshet.yaml"))
	require.NoError(p.t, err)
	return string(config)
}

// outcome is how a command ended.
type outcome struct {
	args           []string
	status         int
	stdout, stderr string
}

func (o outcome) String() string {
	return fmt.Sprintf("freshet %s: exit status %d\n%s%s", strings.Join(o.args, " "), o.status, o.stdout, o.stderr)
}

// try runs a command that may fail.
func (p *project) try(args ...string) outcome {
	p.t.Helper()
	binary := testenv.Binary(p.t)
	ctx, cancel := context.WithTimeout(p.t.Context(), 2*testenv.Patience)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = p.dir, append(os.Environ(), p.env...), &stdout, &stderr
	require.NoError(p.t, cmd.Start())
	_ = cmd.Wait() // ProcessState says how it ended
	return outcome{args, cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// run runs a command that has to succeed.
func (p *project) run(args ...string) outcome {
	p.t.Helper()
	o := p.try(args...)
	require.Zero(p.t, o.status, "%s", o)
	return o
}

// summary is the result of a sync.
type summary struct {
	Requests, Done, Pushed int
	Errors, Warnings       []string
}

// sync runs a sync of a healthy source, which has to succeed without a warning.
func (p *project) sync(args ...string) summary {
	p.t.Helper()
	o := p.run(append([]string{"sync", "--json"}, args...)...)
	var s summary
	require.NoError(p.t, json.Unmarshal([]byte(o.stdout), &s), "%s", o)
	require.Empty(p.t, append(s.Errors, s.Warnings...), "%s", o)
	require.NotRegexp(p.t, `(?i)\bwarn`, o.stderr)
	return s
}

// scan is a sync that walks every list whole, and so can see what has left it.
func (p *project) scan() summary {
	p.t.Helper()
	return p.sync("--mode", "ongoing")
}

// sql runs a statement on the mirror and returns its rows.
func (p *project) sql(statement string, args ...any) []row {
	p.t.Helper()
	conn, err := pgx.Connect(p.t.Context(), p.database)
	require.NoError(p.t, err)
	defer conn.Close(p.t.Context())
	rows, err := conn.Query(p.t.Context(), statement, args...)
	require.NoError(p.t, err)
	found, err := pgx.CollectRows(rows, pgx.RowToMap)
	require.NoError(p.t, err, statement)
	return found
}

// mirrored returns the rows of a query, which has a column "id".
func (p *project) mirrored(query string) records {
	p.t.Helper()
	return decodeRecords(p.t, p.sql(`SELECT coalesce(json_agg(r), '[]')::text AS rows FROM (` + query + `) r`)[0]["rows"].(string))
}

// equals requires the mirror to hold all that the server does, and nothing else.
func (p *project) equals(s server) {
	p.t.Helper()
	requireSame(p.t, s.records(), p.mirrored(s.mirrorQuery()))
}
