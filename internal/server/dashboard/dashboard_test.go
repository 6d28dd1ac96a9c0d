package dashboard_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/server/census"
	"github.com/freshet-sync/freshet/internal/server/dashboard"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func TestOnlyThePagesFilesAreServedAndUnderItsPolicy(t *testing.T) {
	t.Parallel()
	for path, status := range map[string]int{
		"/": http.StatusOK, "/dashboard/static/main.js": http.StatusOK,
		"/dashboard/static": http.StatusNotFound, "/dashboard/static/../dashboard.go": http.StatusNotFound,
	} {
		w := httptest.NewRecorder()
		dashboard.ServeFile(w, httptest.NewRequest(http.MethodGet, path, nil))
		require.Equal(t, status, w.Code, path)
		if status == http.StatusOK {
			require.Contains(t, w.Header().Get("Content-Security-Policy"), "default-src 'none'")
		}
	}
}

func TestTheOverviewNeedsNeitherTablesNorRedis(t *testing.T) {
	t.Parallel()
	cfg, redis := testengine.Config(t, new(shop).source()), testenv.PrivateRedis(t)
	cfg.RedisURL = redis.URL
	e := testengine.Open(t, cfg)
	page := dashboard.Dashboard{Engine: e, Census: census.New(t.Context(), e)}
	redis.Kill()

	page.Census.Counts(testenv.Patience)
	overview, err := page.Overview(t.Context())
	require.NoError(t, err)
	require.Len(t, overview.Problems, 1)
	require.Contains(t, overview.Problems[0], "Redis cannot be reached")
	require.Equal(t, "users", overview.Sources[0].Entities[0].Entity)
	_, err = page.Record(t.Context(), "shop", "users", "")
	require.ErrorAs(t, err, new(*engine.InputError))
}

// BenchmarkAMillionRefs times what the page asks for, and the count that is
// made for it in the background.
func BenchmarkAMillionRefs(b *testing.B) {
	e := testengine.Open(b, testengine.Config(b, new(shop).source()))
	require.NoError(b, e.Apply(b.Context()))
	edit(b, e, `
		UPDATE freshet.fields SET since = NULL;
		UPDATE freshet.loaders SET since = NULL;
		UPDATE freshet.entities SET version = version + 1;
		INSERT INTO freshet.refs (entity_id, state, listed_at, id, synced)
		SELECT 1, 1, now(), n, ARRAY[NULL, now() - n * interval '5 ms'] FROM generate_series(1, 1000000) n`)
	edit(b, e, `VACUUM ANALYZE freshet.refs`)
	page := dashboard.Dashboard{Engine: e, Census: census.New(b.Context(), e)}
	require.EqualValues(b, 1_000_000, page.Census.Counts(testenv.Patience)["shop"].Entities[0].Refs)

	measure := func(name string, read func(context.Context) (any, error)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				_, err := read(b.Context())
				require.NoError(b, err)
			}
		})
	}
	measure("overview", func(ctx context.Context) (any, error) { return page.Overview(ctx) })
	measure("record", func(ctx context.Context) (any, error) { return page.Record(ctx, "shop", "users", "765432") })
	measure("count", func(ctx context.Context) (any, error) { return e.Status(ctx, "shop") })
}
