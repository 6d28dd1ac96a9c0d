package meadow_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/meadowtest"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

var server = sync.OnceValues(meadowtest.Start)

// library is a source on the real Meadow server, behind a proxy that a test can make fail.
type library struct {
	*testing.T
	db     *pgx.Conn
	direct string // the base URL without the proxy
	url    string
	engine *engine.Engine

	mu    sync.Mutex
	paths []string
	fault fault
}

// fault answers a request itself and returns true, or lets it pass.
type fault func(w http.ResponseWriter, r *http.Request) bool

// newLibrary serves a book for each id of a query.
func newLibrary(t *testing.T, ids, password string) *library {
	t.Helper()
	t.Parallel()
	database := testenv.Database(t)
	db, err := pgx.Connect(t.Context(), database)
	require.NoError(t, err)
	t.Cleanup(func() { _ = db.PgConn().Conn().Close() })
	l := &library{T: t, db: db}
	l.change(meadowtest.Tables + ";" + meadowtest.AddBooks(ids))

	meadow, err := server()
	require.NoError(t, err)
	l.direct, err = meadow.Mount(database, password)
	require.NoError(t, err)
	target, err := url.Parse(l.direct)
	require.NoError(t, err)
	forward := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: target.Scheme, Host: target.Host})
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		l.mu.Lock()
		l.paths = append(l.paths, r.URL.Path)
		fault := l.fault
		l.mu.Unlock()
		if fault == nil || !fault(w, r) {
			forward.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(proxy.Close)
	l.url = proxy.URL + target.Path
	return l
}

func upTo(n int) string { return fmt.Sprintf("SELECT generate_series(1, %d)", n) }

// mirror opens an engine whose source has the given further keys.
func (l *library) mirror(keys string) *library {
	l.Helper()
	if !strings.Contains(keys, "tables") && !strings.Contains(keys, "schema_path") {
		keys += ", tables: [Book]"
	}
	l.engine = testengine.Open(l, testengine.YAML(l, fmt.Sprintf(
		`sources: {books: {type: meadow, base_url: %q, retry: {max_attempts: 3, min_backoff: 1ms, max_backoff: 1ms}, %s}}`,
		l.url, strings.TrimPrefix(keys, ", "))))
	return l
}

func (l *library) change(sql string) {
	l.Helper()
	_, err := l.db.Exec(l.Context(), sql)
	require.NoError(l, err)
}

// call makes a request of the real server as another of its users would.
func (l *library) call(method, path, body string) {
	l.Helper()
	req, err := http.NewRequestWithContext(l.Context(), method, l.direct+path, strings.NewReader(body))
	require.NoError(l, err)
	req.Header.Set("Content-Type", "application/json")
	resp, err := http.DefaultClient.Do(req)
	require.NoError(l, err)
	defer resp.Body.Close()
	require.Equal(l, http.StatusOK, resp.StatusCode, "%s %s", method, path)
}

func (l *library) inject(f fault) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fault = f
}

// requests returns the paths of the last sync that contain part.
func (l *library) requests(part string) (paths []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, path := range l.paths {
		if strings.Contains(path, part) {
			paths = append(paths, path)
		}
	}
	return paths
}

func (l *library) try(mode loaders.Mode) *engine.Run {
	l.Helper()
	l.mu.Lock()
	l.paths = nil
	l.mu.Unlock()
	return testengine.Sync(l, l.engine, "books", engine.Request{Mode: mode})
}

func (l *library) sync(mode loaders.Mode) *engine.Run {
	l.Helper()
	run := l.try(mode)
	require.Equal(l, "complete", run.Status, "errors: %q", run.Errors)
	return run
}

// failure returns the errors of a sync that has to be incomplete.
func (l *library) failure(mode loaders.Mode) string {
	l.Helper()
	run := l.try(mode)
	require.Equal(l, "incomplete", run.Status)
	return strings.Join(run.Errors, "\n")
}

func (l *library) value(sql string) string {
	l.Helper()
	return testengine.Value[string](l, l.engine, `SELECT coalesce((`+sql+`)::text, 'NULL')`)
}

// requireEqual compares every column of every book that the source has.
func (l *library) requireEqual() {
	l.Helper()
	want, err := meadowtest.Books(l.Context(), l.db, `"Book"`)
	require.NoError(l, err)
	conn, err := l.engine.Pool.Acquire(l.Context())
	require.NoError(l, err)
	defer conn.Release()
	got, err := meadowtest.Books(l.Context(), conn.Conn(), `(SELECT * FROM books."Book" WHERE "Deleted" = (_deleted_at IS NOT NULL)) b`)
	require.NoError(l, err)
	for i := range min(len(want), len(got)) {
		require.Equal(l, want[i], got[i])
	}
	require.Equal(l, len(want), len(got), "rows") //nolint:testifylint // Len would print all the rows
	require.Equal(l, "0", l.value(`SELECT count(_rescued) FROM books."Book"`))
}

func counts(run *engine.Run) string {
	return fmt.Sprintf("%d inserted, %d updated, %d deleted", run.Inserted, run.Updated, run.Deleted)
}
