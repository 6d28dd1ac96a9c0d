package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

var cliFirstSync = map[string]int{"list": 3, "profile": cliUsers, "scores": 1}

func TestSyncCallsOnlyWhatIsStaleAndFullModeRewritesNoRow(t *testing.T) {
	t.Parallel()
	shop := newCLIShop(t)
	p := newCLIProject(t, shop.config("1h"))
	require.Contains(t, p.run("plan"), "ForRoot().LoadCollection(users)")
	require.Empty(t, shop.taken(), "plan calls no source")

	first := p.sync()
	require.Equal(t, cliFirstSync, shop.taken())
	require.Equal(t, []any{"complete", int64(34), int64(cliUsers)}, []any{first.Status, first.Requests, first.Inserted})
	require.Equal(t, "user 7, bio 7 v0, 0", p.value(`SELECT concat_ws(', ', full_name, bio, score) FROM shop.users WHERE id = 7`))

	require.Contains(t, p.run("sync"), "Skipped 90 loads as fresh, which saved 34 requests.")
	require.Empty(t, shop.taken())

	const rowVersions = `SELECT array_agg(xmin::text || ctid::text ORDER BY id) FROM shop.users`
	before := p.value(rowVersions)
	require.EqualValues(t, 3*cliUsers, p.sync("--mode", "full").Unchanged)
	require.Equal(t, cliFirstSync, shop.taken())
	require.Equal(t, before, p.value(rowVersions))

	shop.change(func() { shop.version++ })
	p.write("freshet.yaml", shop.config("1ms"))
	require.Equal(t, 1, cliDecode[struct{ Requests int }](t, p.run("plan", "--json")).Requests)
	require.EqualValues(t, cliUsers, p.sync().Updated)
	require.Equal(t, map[string]int{"scores": 1}, shop.taken())
	require.Equal(t, "30", p.value(`SELECT count(*) FROM shop.users WHERE score = 1 AND bio LIKE '% v0'`))

	// 3 pages and 30 profiles an hour, and the scores at each of 12 syncs.
	p.write("freshet.yaml", shop.config("1ms")+"    rate_limit: 40/h\n")
	require.Contains(t, p.run("plan"), "about 45 requests per hour; the rate limit allows 40.\n  warning: the TTLs cannot be met")
}

func TestInvalidateHasTheNextRunLoadExactlyThat(t *testing.T) {
	t.Parallel()
	shop := newCLIShop(t)
	p := newCLIProject(t, shop.config("1h"))
	p.sync()
	shop.taken()

	require.Equal(t, "Invalidated bio of 1 ref in shop.users.\n", p.run("invalidate", "shop", "users", "7", "--fields", "bio"))
	p.sync()
	require.Equal(t, map[string]int{"profile": 1}, shop.taken())

	p.run("invalidate", "shop", "users", "--where", "team=1", "--fields", "bio,score")
	require.EqualValues(t, 11, cliDecode[cliResult](t, p.run("heal", "--json")).Requests)
	require.Equal(t, map[string]int{"profile": 10, "scores": 1}, shop.taken())

	require.Contains(t, p.fails(2, "invalidate", "shop", "users", "--all", "--fields", "boi"), `unknown field "boi"`)
	require.Contains(t, p.fails(2, "sync", "--entity", "people"), `unknown entity "people"`)
}

func TestAMissedRefExitsOneAndStatusShowsWhyAsText(t *testing.T) {
	t.Parallel()
	shop := newCLIShop(t)
	shop.intercept = func(w http.ResponseWriter, r *http.Request) bool {
		if r.PathValue("id") == "3" {
			http.Error(w, "\x1b[2Jout of order", http.StatusInternalServerError)
		}
		return r.PathValue("id") == "3"
	}
	p := newCLIProject(t, shop.config("1h")+"  other:\n    base_url: "+shop.URL+"\n    entities: {scores: {list: \"/scores?ids=1,2\"}}\n")
	c := p.start("sync", "--json")
	result := cliDecode[cliResult](t, c.exits(1))
	require.Equal(t, []any{"incomplete", int64(1), int64(cliUsers + 2), 2}, []any{result.Status, result.Failed, result.Inserted, len(result.Runs)})
	require.Equal(t, 1, strings.Count(c.stderr.String(), "out of order"))
	status := p.run("status")
	require.Contains(t, status, "1 failing ref in users")
	for _, output := range []string{c.stderr.String(), status} {
		require.Contains(t, output, "out of order")
		require.NotContains(t, output, "\x1b")
	}
}

func TestASecondProcessJoinsTheRunningSync(t *testing.T) {
	t.Parallel()
	shop := newCLIShop(t)
	held, release := shop.holdLastPage(t)
	p := newCLIProject(t, shop.config("1h"))
	first := p.start("sync", "--json")
	held()
	second := p.start("sync", "--json")
	second.says("joined")
	release()

	a, b := cliDecode[cliResult](t, first.exits(0)), cliDecode[cliResult](t, second.exits(0))
	require.Equal(t, a.Runs[0].ID, b.Runs[0].ID)
	require.Equal(t, a.Counts, b.Counts)
	require.Equal(t, cliFirstSync, shop.taken())
}

func TestAnInterruptedSyncResumesFromItsCheckpoint(t *testing.T) {
	t.Parallel()
	for signal, status := range map[syscall.Signal]int{syscall.SIGINT: 1, syscall.SIGKILL: -1} {
		t.Run(signal.String(), func(t *testing.T) {
			t.Parallel()
			shop := newCLIShop(t)
			held, release := shop.holdLastPage(t)
			p := newCLIProject(t, shop.config("1h"))
			first := p.start("sync")
			held()
			first.says("shop.users list: 20")
			require.NoError(t, first.Process.Signal(signal))
			if stdout := first.exits(status); signal == syscall.SIGINT {
				require.Contains(t, stdout, "Incomplete")
				require.Contains(t, first.stderr.String(), "the next sync resumes")
			}
			release()
			shop.taken()

			require.True(t, p.sync().Runs[0].Joined)
			require.Equal(t, map[string]int{"list": 1, "profile": cliUsers, "scores": 1}, shop.taken())
			require.Equal(t, "30", p.value(`SELECT count(bio) FROM shop.users`))
		})
	}
}

func TestNoWorkerWaitsForTheFleetAndCanBeCancelled(t *testing.T) {
	t.Parallel()
	shop := newCLIShop(t)
	p := newCLIProject(t, shop.config("1h"))
	waiting := p.start("sync", "--no-worker")
	waiting.says("no worker is running")
	require.Equal(t, "Cancelled 1 run.\n", p.run("cancel", "shop"))
	waiting.exits(1)
	require.Empty(t, shop.taken())

	worker := p.start("worker", "--log-format", "json")
	require.EqualValues(t, cliUsers, p.sync("--no-worker").Inserted)
	require.NoError(t, worker.Process.Signal(syscall.SIGTERM))
	require.Empty(t, worker.exits(0))
	for line := range strings.Lines(worker.stderr.String()) {
		require.NotEmpty(t, cliDecode[struct{ Msg string }](t, line).Msg)
	}
}

func TestServeSyncsByItselfUntilSIGTERM(t *testing.T) {
	t.Parallel()
	shop := newCLIShop(t)
	p := newCLIProject(t, shop.config("1h"))
	require.Contains(t, p.fails(2, "serve", "--listen", ":0"), "api_token")
	p.run("check")
	serve := p.start("serve", "--listen", testenv.FreeAddr(t))
	testenv.Eventually(t, "a run is complete", func() bool { return p.value(`EXISTS (SELECT FROM freshet.runs WHERE status = 'complete')`) == "true" })
	require.NoError(t, serve.Process.Signal(syscall.SIGTERM))
	serve.exits(0)
	require.Equal(t, "30", p.value(`SELECT count(bio) FROM shop.users`))
}

func TestWhatCannotBeReachedExitsOneAndIsNamed(t *testing.T) {
	t.Parallel()
	shop, nowhere := newCLIShop(t), testenv.FreeAddr(t)
	p := newCLIProject(t, shop.config("1h"))
	p.write("down.yaml", `sources: {down: {base_url: "http://`+nowhere+`", entities: {users: {list: /users}}}}`)
	for named, flags := range map[string][]string{
		"database_url":       {"--database-url", "postgres://user:hunter2@" + nowhere + "/db"},
		"redis_url":          {"--redis-url", "redis://:hunter2@" + nowhere},
		"source unreachable": {"--config", "down.yaml"},
	} {
		for _, command := range []string{"sync", "check"} {
			c := p.start(append([]string{command, "--json"}, flags...)...)
			require.Contains(t, c.exits(1), named)
			require.Contains(t, c.stderr.String(), named)
			require.Contains(t, c.stderr.String(), nowhere)
			require.NotContains(t, c.stdout.String()+c.stderr.String(), "hunter2")
		}
	}
	require.Contains(t, p.run("status", "--redis-url", "redis://"+nowhere), "not synced yet")
}

func TestANewerSchemaIsRefused(t *testing.T) {
	t.Parallel()
	shop := newCLIShop(t)
	p := newCLIProject(t, shop.config("1h"))
	p.run("sql", "INSERT INTO freshet.migrations VALUES (9999)")
	for _, command := range []string{"sync", "worker"} {
		require.Contains(t, p.fails(1, command), "newer than this binary")
	}
	require.Empty(t, shop.taken())
}

func TestOddNamesAreQuotedAndOddIDsEscaped(t *testing.T) {
	t.Parallel()
	const id = "a/b?c#d %e'"
	shop := newCLIShop(t)
	shop.intercept = func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == "/users" {
			fmt.Fprintf(w, `[{"id":%q}]`, id)
		}
		return r.URL.Path == "/users"
	}
	p := newCLIProject(t, `sources: {'My "Shop"; --': {base_url: "`+shop.URL+`", entities: {order: {list: /users,
  loaders: {profile: {path: "/users/{id}/profile", fields: {select: {type: text, from: bio}}}}}}}}`)
	p.sync()
	require.Equal(t, "bio "+id+" v0", p.value(`SELECT "select" FROM "My ""Shop""; --"."order"`))
}

func TestWithNoServersGivenTheDataLastsAndNothingIsLeftRunning(t *testing.T) {
	t.Parallel()
	shop := newCLIShop(t)
	p := newCLIProject(t, shop.config("1h"))
	p.env = []string{"FRESHET_DATABASE_URL=", "FRESHET_REDIS_URL="}
	require.EqualValues(t, cliUsers, p.sync().Inserted)
	rows := cliDecode[[]struct{ Users, PID int }](t, p.run("sql", "--json",
		`SELECT count(*) AS users, split_part(pg_read_file('postmaster.pid'), E'\n', 1)::int AS pid FROM shop.users`))
	require.Equal(t, cliUsers, rows[0].Users)
	require.DirExists(t, filepath.Join(p.dir, ".freshet"))
	testenv.Eventually(t, "PostgreSQL has ended", func() bool { return syscall.Kill(rows[0].PID, 0) != nil })
}

func TestTheExampleConnectorMirrorsAFolder(t *testing.T) {
	t.Parallel()
	p := newCLIProject(t, "")
	p.binary = testenv.Build(t, "./examples/connector")
	for i := range 120 {
		p.write(fmt.Sprint(i, ".txt"), fmt.Sprint("file ", i))
	}
	require.EqualValues(t, 120, p.sync().Inserted)
	require.Equal(t, "120", p.value(`SELECT count(*) FROM disk.files WHERE sha256 = encode(sha256(('file ' || rtrim(name, '.tx'))::bytea), 'hex')`))

	require.NoError(t, os.Remove(filepath.Join(p.dir, "5.txt")))
	second := p.sync()
	require.Equal(t, []int64{2, 1}, []int64{second.Requests, second.Deleted})
}

func TestLimitsAndPausesOutlastTheEmbeddedRedis(t *testing.T) {
	t.Parallel()
	shop := newCLIShop(t)
	shop.intercept = func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == "/scores" {
			w.Header().Set("Retry-After", "3600")
			w.WriteHeader(http.StatusTooManyRequests)
		}
		return r.URL.Path == "/scores"
	}
	p := newCLIProject(t, fmt.Sprintf(`sources:
  limited: {base_url: %[1]q, rate_limit: 2/h, entities: {users: {list: {path: /users, records: data}}}}
  paused: {base_url: %[1]q, entities: {scores: {list: /scores}}}
`, shop.URL))
	p.env = []string{"FRESHET_DATABASE_URL=" + p.database}
	p.fails(1, "check")
	p.env = append(p.env, "PATH=/nowhere") // miniredis from here on
	p.run("check", "limited")
	require.Equal(t, 2, strings.Count(p.fails(1, "check"), "rate limited until"))
	require.Equal(t, map[string]int{"list": 2, "scores": 1}, shop.taken())
}
