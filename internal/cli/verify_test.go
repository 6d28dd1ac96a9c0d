package cli

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func TestVerifyBringsItsOwnWorkerAndExitsOneUntilTheMirrorIsEqual(t *testing.T) {
	t.Parallel()
	var users atomic.Value
	users.Store(`[{"id": 1, "name": "Ada"}, {"id": 2, "name": "Bo"}, {"id": 3, "name": "Cy"}]`)
	source := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, users.Load()) }))
	defer source.Close()
	file := filepath.Join(t.TempDir(), "freshet.yaml")
	require.NoError(t, os.WriteFile(file, fmt.Appendf(nil, `
database_url: %q
redis_url: %q
namespace: %q
sources:
  shop:
    base_url: %s
    ttl: 1h
    verify: {schedule: 1d, sample: 50}
    entities: {users: {list: {path: /users}}}
`, testenv.Database(t), testenv.Redis(t), testenv.Namespace(t), source.URL), 0o600))
	run := func(want int, line string) string {
		t.Helper()
		status, stdout, stderr := invoke(t, line+" -c "+file)
		require.Equal(t, want, status, "%s\n%s%s", line, stdout, stderr)
		t.Logf("%s\n%s%s", line, stdout, stderr)
		return stdout
	}
	counts := func(out string) string {
		return gjson.Get(out, "[status,checked,different,missing,extra,requests,verifications.0.sample]").Raw
	}

	require.Contains(t, run(1, "verify"), "has no table yet; run freshet sync")
	run(0, "sync")
	require.Equal(t, `["equal",3,0,0,0,1,50]`, counts(run(0, "verify --json")))
	run(2, "verify shop --entity nope")

	users.Store(`[{"id": 1, "name": "Ada"}, {"id": 2, "name": "\u001b[2J\u202e"}, {"id": 4, "name": "Di"}]`)
	require.Equal(t, `["different",4,1,1,1,2,5]`, counts(run(1, "verify shop --sample 5 --json")))
	text := run(1, "verify --all")
	require.Contains(t, text, `id 2: name is "Bo" here and`)
	require.NotContains(t, text, "\u202e")

	cfg, err := config.Load(file, nil)
	require.NoError(t, err)
	e := testengine.Open(t, cfg)
	table, err := e.Table(t.Context(), "shop", "users")
	require.NoError(t, err)
	require.NoError(t, syncmeta.RaiseDoubt(t.Context(), e.Pool, table, "list", syncmeta.DoubtBound, "set this key"))
	require.Regexp(t, `(?s)VERIFIED.*behind.*doubt about users.list, raised .*: set this key`, run(0, "status"))
	require.Equal(t, `["incremental"]`, gjson.Get(run(0, "status --json"), "sources.0.entities.0.doubts.#.kind").Raw)

	require.Contains(t, run(0, "verify --repair"), "3 repaired")
	run(0, "verify --all")
}
