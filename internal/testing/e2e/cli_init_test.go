package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func TestInitThenSyncMirrorsEveryCountryAndValue(t *testing.T) {
	t.Parallel()
	countries, err := os.ReadFile(filepath.Join(testenv.NPM(t, "world-countries@5.1.0"), "node_modules", "world-countries", "countries.json"))
	require.NoError(t, err)
	file := filepath.Join(t.TempDir(), "db.json")
	require.NoError(t, os.WriteFile(file, []byte(`{"countries":`+string(countries)+`}`), 0o600))
	server := testenv.JSONServer(t, file)
	want := cliDecode[[]map[string]any](t, string(countries))

	for query, pagination := range map[string]string{"": "none", "?_page=2&_limit=20": "page"} {
		p := newCLIProject(t, "")
		require.Equal(t, pagination, cliDecode[struct{ Pagination string }](t, p.run("init", "--json", server+"/countries"+query)).Pagination)
		require.EqualValues(t, len(want), p.sync().Inserted)

		rows := cliDecode[map[string]map[string]any](t, p.value(`SELECT json_object_agg(cca3, c) FROM api.countries c`))
		require.Len(t, rows, len(want))
		for _, country := range want {
			row := rows[country["cca3"].(string)]
			require.Nil(t, row["_rescued"])
			for key, value := range country {
				require.Equal(t, value, row[column.Name(key, false, nil)], "%s of %s", key, country["cca3"])
			}
		}
		require.Zero(t, p.sync().Requests)
	}
}

func TestAFileThatWouldLoadOnlyTheFirstPageFailsInitAndSync(t *testing.T) {
	t.Parallel()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, `{"data":[{"id":1},{"id":2}],"has_more":true}`)
	}))
	t.Cleanup(server.Close)
	p := newCLIProject(t, "")
	p.fails(1, "init", server.URL+"/users")
	file, err := os.ReadFile(filepath.Join(p.dir, "freshet.yaml"))
	require.NoError(t, err)
	require.Contains(t, string(file), "has more than these 2 records")
	p.fails(1, "sync")
	require.Equal(t, "2", p.value(`SELECT count(*)::text FROM api.users`))
}
