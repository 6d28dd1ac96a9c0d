package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/meadowtest"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

var cloneServer = sync.OnceValues(meadowtest.Start)

// cloneJob is a folder with a schema file, beside a real Meadow server with 2,000 books.
type cloneJob struct {
	*cliProject
	source, clone *pgx.Conn
	api           string
}

func newCloneJob(t *testing.T, password string) *cloneJob {
	t.Parallel()
	connect := func(database string) *pgx.Conn {
		conn, err := pgx.Connect(t.Context(), database)
		require.NoError(t, err)
		t.Cleanup(func() { _ = conn.PgConn().Conn().Close() })
		return conn
	}
	j, source := &cloneJob{cliProject: newCLIProject(t, "")}, testenv.Database(t)
	j.source, j.clone = connect(source), connect(j.database)
	j.env = append(j.env, "HOME="+j.dir)
	j.write("model.json", string(meadowtest.Model()))
	j.change(meadowtest.Tables + ";" + meadowtest.AddBooks("SELECT generate_series(1, 2000)"))
	server, err := cloneServer()
	require.NoError(t, err)
	j.api, err = server.Mount(source, password)
	require.NoError(t, err)
	return j
}

func (j *cloneJob) change(sql string) {
	_, err := j.source.Exec(j.t.Context(), sql)
	require.NoError(j.t, err)
}

func (j *cloneJob) requireEqual() {
	want, err := meadowtest.Books(j.t.Context(), j.source, `"Book"`)
	require.NoError(j.t, err)
	got, err := meadowtest.Books(j.t.Context(), j.clone, `"Book"`)
	require.NoError(j.t, err)
	require.Equal(j.t, want, got)
}

func TestDataCloneRunsAJobWhoseDestinationIsChangedByFlags(t *testing.T) {
	j := newCloneJob(t, "right-password")
	j.env = append(j.env, "FRESHET_DATABASE_URL=")
	j.write(".meadow.config.json", fmt.Sprintf(`{
		"Source": {"ServerURL": %q, "UserID": "reader", "Password": "right-password"},
		"Destination": {"Provider": "MySQL", "MySQL": {"server": "127.0.0.1", "port": 3306}},
		"SchemaPath": "model.json",
		"Sync": {"DefaultSyncMode": "Initial", "PageSize": 500, "SyncEntityList": [], "SyncDeletedRecords": false}}`, j.api))
	require.Contains(t, j.fails(2, "data-clone"), "only to PostgreSQL")
	require.Contains(t, j.fails(2, "data-clone", "--sync_mod", "Ongoing"), "did you mean")
	require.Contains(t, j.run("data-clone", "--help"), "also -dh")

	db := j.clone.Config()
	args := []string{"data-clone", "--json", "-d", "PostgreSQL", "-dh", db.Host, "-dp", strconv.Itoa(int(db.Port)), "-du", db.User, "--db_password", db.Password, "--db_name", db.Database}
	refused := j.start(append(args, "-p", "wrong-password")...)
	output := refused.exits(1) + refused.stderr.String()
	require.Contains(t, output, "login failed")
	require.Contains(t, output, "Sync.SyncDeletedRecords: not honoured")
	require.NotContains(t, output, "wrong-password")

	require.EqualValues(t, 2003, cliDecode[cliResult](t, j.run(args...)).Inserted)
	j.requireEqual()

	j.change(`UPDATE "Book" SET "Deleted" = 1, "Synopsis" = NULL, "UpdateDate" = now() WHERE "IDBook" = 7`)
	ongoing := j.start(append(args, "--sync_mode", "Ongoing", "--post_run_delay", "60")...)
	ongoing.says("waiting 1h")
	require.NoError(t, ongoing.Process.Signal(syscall.SIGTERM))
	require.EqualValues(t, 1, cliDecode[cliResult](t, ongoing.exits(0)).Deleted)
	j.requireEqual()
}

func TestAnInitialCloneShowsProgressAndLeavesNoGapAfterACrash(t *testing.T) {
	j := newCloneJob(t, "")
	target, err := url.Parse(j.api)
	require.NoError(t, err)
	forward := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: target.Scheme, Host: target.Host})
	var crashed atomic.Bool
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.Contains(r.URL.Path, "~GT~500~") && !crashed.Load() {
			<-r.Context().Done()
			return
		}
		forward.ServeHTTP(w, r)
	}))
	t.Cleanup(proxy.Close)
	j.write(".meadow.config.json", `{"Sync": {"PageSize": 100, "SyncEntityList": ["Book"]}}`)
	args := []string{"data-clone", "--api_server", proxy.URL + target.Path}

	first := j.start(args...)
	first.says("85%")
	require.NoError(t, first.Process.Kill())
	first.exits(-1)
	crashed.Store(true)
	require.Regexp(t, `Book.*\d+%.*/s.* left`, first.stderr.String())
	require.Equal(t, "1700 up to 2000", j.value(`SELECT count(*) || ' up to ' || max("IDBook") FROM "Book"`))

	j.run(args...)
	j.requireEqual()
}

func TestDataCloneLeavesAloneATableThatItDidNotMake(t *testing.T) {
	j := newCloneJob(t, "")
	_, err := j.clone.Exec(t.Context(), `CREATE TABLE "Book" AS SELECT 1 AS "IDBook"`)
	require.NoError(t, err)
	args := []string{"data-clone", "-a", j.api, "-sp", "model.json"}
	require.Contains(t, j.fails(2, args...), "--db_schema")
	j.run(append(args, "--db_schema", "books")...)
	require.Equal(t, "1 and 2000", j.value(`SELECT count(*) || ' and ' || (SELECT count(*) FROM books."Book") FROM "Book"`))
}
