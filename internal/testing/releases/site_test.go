package releases

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"filippo.io/age"
	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// site is one installation, on which any version can be run.
type site struct {
	api   *upstream
	redis *testenv.Server
	db    *pgx.Conn
	dir   string
	env   []string
}

// newOwner returns a site that calls a source of its own and publishes the shop.
func newOwner(t *testing.T, layout string) *site {
	key, err := age.GenerateX25519Identity()
	require.NoError(t, err)
	s := site{api: newUpstream(t), redis: testenv.PrivateRedis(t)}
	// Nothing is inherited, since a developer's FRESHET_* variables would change the result.
	s.env = []string{
		"PATH=" + os.Getenv("PATH"), "FRESHET_REDIS_URL=" + s.redis.URL,
		"API=" + s.api.url, "STORAGE=" + t.TempDir(), "LOG_KEY=" + key.String(), "LAYOUT=" + layout,
	}
	return s.another(t, "owner.yaml")
}

// another returns a site with an empty database and the same source and storage.
func (s *site) another(t *testing.T, file string) *site {
	config, err := filepath.Abs(filepath.Join("testdata", file))
	require.NoError(t, err)
	url := testenv.Database(t)
	db, err := pgx.Connect(t.Context(), url)
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.Close(context.Background()) })
	other := s.withEnv("FRESHET_CONFIG="+config, "FRESHET_DATABASE_URL="+url)
	other.db, other.dir = db, t.TempDir()
	return other
}

func (s *site) withEnv(variables ...string) *site {
	changed := *s
	changed.env = slices.Concat(s.env, variables)
	return &changed
}

func (s *site) command(ctx context.Context, v version, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, v.binary, args...)
	cmd.Dir, cmd.Env = s.dir, s.env
	return cmd
}

// try runs a command to its end.
func (s *site) try(t *testing.T, v version, args ...string) (stdout, stderr string, status int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	var out, log bytes.Buffer
	cmd := s.command(ctx, v, args...)
	cmd.Stdout, cmd.Stderr = &out, &log
	err := cmd.Run()
	require.True(t, cmd.ProcessState != nil && cmd.ProcessState.Exited(), "%s did not end by itself: %v\n%s", cmd, err, &log)
	return out.String(), log.String(), cmd.ProcessState.ExitCode()
}

// run returns the output of a command that has to succeed.
func (s *site) run(t *testing.T, v version, args ...string) string {
	t.Helper()
	stdout, stderr, status := s.try(t, v, args...)
	require.Zero(t, status, "%s %v\n%s%s", v.binary, args, stdout, stderr)
	return stdout
}

func (s *site) exec(t *testing.T, sql string) {
	t.Helper()
	_, err := s.db.Exec(t.Context(), sql)
	require.NoError(t, err, sql)
}

// texts returns the one column of a query.
func (s *site) texts(t *testing.T, sql string, args ...any) []string {
	t.Helper()
	rows, _ := s.db.Query(t.Context(), sql, args...) // the rows carry its error
	texts, err := pgx.CollectRows(rows, pgx.RowTo[string])
	require.NoError(t, err, sql)
	return texts
}

// json returns the rows of a query as an array of objects.
func (s *site) json(t *testing.T, sql string) string {
	t.Helper()
	return s.texts(t, `SELECT coalesce(jsonb_agg(r), '[]')::text FROM (`+sql+`) r`)[0]
}
