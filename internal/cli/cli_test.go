package cli

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func invoke(t *testing.T, line string) (status int, stdout, stderr string) {
	var out, log strings.Builder
	status = Run(t.Context(), strings.Fields(line), Options{}, strings.NewReader(""), &out, &log)
	return status, out.String(), log.String()
}

func TestBadUsageExitsTwoBeforeAnyServerStarts(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, command := range []string{"sync", "worker", "sql"} {
		status, _, stderr := invoke(t, command)
		require.Equal(t, 2, status)
		require.Contains(t, stderr, `there is no freshet.yaml in this folder; write one with "freshet init URL"`)
	}
	require.NoError(t, os.WriteFile("freshet.yaml", []byte("sources: {notes: {type: local}, more: {type: local}}"), 0o600))
	require.NoError(t, os.WriteFile("bad.yaml", []byte("sources:\n  notes:\n    type: local\n    mdoe: full\n"), 0o600))
	require.NoError(t, os.WriteFile("empty.yaml", nil, 0o600))
	for line, want := range map[string]string{
		"":                                     "Usage:",
		"snyc":                                 `unknown command "snyc" (did you mean "sync"?)`,
		"sync --entitty x":                     `(did you mean "--entity"?)`,
		"sync a b":                             "takes at most one source",
		"sync nots":                            `unknown source "nots" (did you mean "notes"?)`,
		"sync \x1b[2J":                         `unknown source "\x1b[2J"`,
		"sync --mode ful":                      `unknown mode "ful" (did you mean "full"?)`,
		"sync --id 7":                          "--id needs --entity",
		"sync --entity=":                       "--entity is empty",
		"sync --entity users":                  `unknown entity "users"`,
		"sync --concurrency lots":              `--concurrency: concurrency: "lots" is not a whole number`,
		"sync --database_url mysql://x":        "is not a usable PostgreSQL URL",
		"sync --json -c bad.yaml":              `bad.yaml:4: notes: unknown key "mdoe" (did you mean "mode"?)`,
		"check -c empty.yaml":                  "empty.yaml:1: has no sources",
		"plan -c missing.yaml":                 "missing.yaml: there is no such file",
		"verify notes":                         "is a local source",
		"verify":                               "every source is local",
		"verify --sample 0":                    "--sample is at least 1",
		"verify --sample 5 --all":              "not both",
		"invalidate notes":                     "takes a source, an entity",
		"invalidate notes notes":               "say which records",
		"invalidate notes notes 1 --all":       "give one of the three",
		"invalidate notes notes --where title": "write FIELD=VALUE",
		"invalidate notes notes 1 --fields=":   "--fields is empty",
		"init":                                 "takes the URL of a list",
		"init users -c new.yaml":               "not an HTTP URL",
	} {
		status, stdout, stderr := invoke(t, line)
		require.Equal(t, 2, status, line)
		require.Contains(t, stderr, want, line)
		require.Empty(t, stdout, line)
	}
	require.NoDirExists(t, ".freshet")
}

func TestInitWritesOnlyAfterASuccessAndNeverOverwrites(t *testing.T) {
	t.Chdir(t.TempDir())
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Api-Key") != "letmein" {
			w.WriteHeader(http.StatusUnauthorized)
		}
		fmt.Fprint(w, `[{"id":1}]`)
	}))
	defer server.Close()

	status, _, stderr := invoke(t, "init "+server.URL+"/users")
	require.Equal(t, 1, status)
	require.Contains(t, stderr, "--token-env")
	require.NoFileExists(t, "freshet.yaml")

	status, stdout, _ := invoke(t, "init -H X-Api-Key:letmein --name shop "+server.URL+"/users")
	require.Equal(t, 0, status)
	require.Contains(t, stdout, "export SHOP_API_KEY=...")
	written, err := os.ReadFile("freshet.yaml")
	require.NoError(t, err)

	status, _, stderr = invoke(t, "init -H X-Api-Key:letmein "+server.URL+"/teams")
	require.Equal(t, 2, status)
	require.Contains(t, stderr, "never overwrites")
	kept, err := os.ReadFile("freshet.yaml")
	require.NoError(t, err)
	require.Equal(t, written, kept)
}

func TestPsqlGetsThePasswordOnlyFromTheEnvironment(t *testing.T) {
	for database, want := range map[string]string{
		"postgres://ada:s%20x@db/shop?pool_max_conns=4&sslmode=disable": "postgres://ada@db/shop?sslmode=disable",
		"postgres:///shop?host=/tmp&password=s%20x":                     "postgres:///shop?host=/tmp",
		"host=db password='s x' user=ada":                               "host=db  user=ada",
	} {
		argument, environment := forPsql(database)
		require.Equal(t, want, argument)
		require.Equal(t, []string{"PGPASSWORD=s x"}, environment)
	}
}
