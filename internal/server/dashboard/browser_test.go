package dashboard_test

import (
	"os"
	"os/exec"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// browse runs a script of testdata in headless Chromium.
func browse(t *testing.T, script, url string, env ...string) {
	var browser string
	require.True(t, slices.ContainsFunc([]string{"chromium", "chromium-browser", "google-chrome"}, func(name string) bool {
		browser, _ = exec.LookPath(name)
		return browser != ""
	}), `Chromium is not installed; run "make tools"`)
	node := exec.CommandContext(t.Context(), "node", "testdata/"+script)
	node.Env = slices.Concat(os.Environ(), env, []string{
		"PACKAGES=" + testenv.NPM(t, "playwright-core@1.64.1"), "BROWSER=" + browser, "URL=" + url, "TOKEN=" + token,
	})
	out, err := node.CombinedOutput()
	require.NoError(t, err, "%s", out)
}

// One browser takes all the steps of testdata/operator.mjs, since starting it
// is most of the cost.
func TestAnOperatorSeesAndSteersTheFleetInABrowser(t *testing.T) {
	t.Parallel()
	s, folder := new(shop), t.TempDir()
	otherSite := testengine.Open(t, withNotes(testengine.Config(t), folder))
	require.NoError(t, otherSite.Apply(t.Context()))
	edit(t, otherSite, `INSERT INTO notes.notes (id) VALUES ('theirs')`)
	exchange(t, otherSite)
	e, url := serve(t, withNotes(testengine.Config(t, s.source()), folder))
	testengine.Sync(t, e, "shop", engine.Request{})
	testengine.Sync(t, e, "shop", engine.Request{})
	exchange(t, e)
	s.renamed.Store(true)
	s.stuck.Store(true)
	edit(t, e, `
		INSERT INTO notes.notes (id) VALUES ('unpushed');
		UPDATE freshet.fields SET since = NULL;
		UPDATE freshet.loaders SET since = NULL;
		UPDATE freshet.entities SET version = version + 1;
		UPDATE freshet.refs SET synced[2] = now() - interval '3 hours' WHERE length(id) = 2 AND id > '20';
		UPDATE shop.users SET name = 'Named here', city = 'Rome', credit = credit + 2 WHERE id IN (1, 2)`)

	browse(t, "operator.mjs", url, "MARKUP="+markup,
		"OTHER_SITE="+testengine.Value[string](t, otherSite, `SELECT author::text FROM freshet.change_log_state`))

	require.JSONEq(t, `{"id": 1, "name": "Named here", "city": "Oslo", "credit": 9007199254740995}`, string(s.user(1)))
	require.Equal(t, []string{"Named here Oslo 9007199254740995", "User 2 Lyon 9007199254740993"},
		testengine.Value[[]string](t, e, `SELECT array_agg(concat_ws(' ', name, city, credit) ORDER BY id) FROM shop.users WHERE id <= 2`))
}

func TestDoubtsAndAVerificationAreShownInABrowser(t *testing.T) {
	t.Parallel()
	s := new(shop)
	e, url := serve(t, testengine.Config(t, s.source()))
	testengine.Sync(t, e, "shop", engine.Request{})
	table, err := e.Table(t.Context(), "shop", "users")
	require.NoError(t, err)
	require.NoError(t, syncmeta.RaiseDoubt(t.Context(), e.Pool, table, "list", syncmeta.DoubtBound, "doubted: "+markup))
	s.renamed.Store(true)
	edit(t, e, `BEGIN; SET LOCAL session_replication_role = replica;
		DELETE FROM shop.users WHERE id = 5;
		UPDATE shop.users SET name = 'plain' WHERE id = 7;
		COMMIT`)

	browse(t, "verify.mjs", url, "MARKUP="+markup)

	require.Equal(t, 40, testengine.Value[int](t, e, `SELECT count(*) FROM shop.users WHERE name <> 'plain'`))
}
