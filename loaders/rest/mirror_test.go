package rest_test

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

// mirror is an engine on a new database, with one source.
type mirror struct {
	*engine.Engine
	t      *testing.T
	source string
	// alone says that no worker runs but a sync's own.
	alone bool
}

const quickRetry = "retry: {max_attempts: 2, min_backoff: 10ms, max_backoff: 20ms}, "

// newMirror takes the keys of the source shop.
func newMirror(t *testing.T, url, keys string) *mirror {
	return openMirror(t, sourceYAML(url, quickRetry+keys))
}

// mirrorItems takes the keys of the entity items, in which LIST stands for the
// start of an api's list.
func mirrorItems(t *testing.T, url, keys string) *mirror {
	return newMirror(t, url, "entities: {items: {"+strings.ReplaceAll(keys, "LIST", "path: /items, records: data")+"}}")
}

// openMirror keeps one worker for all syncs, which is quicker than one for each.
func openMirror(t *testing.T, file string) *mirror {
	cfg := testengine.YAML(t, file)
	m := &mirror{Engine: testengine.Open(t, cfg), t: t, source: cfg.Sources[0].Name}
	testengine.Work(t, m.Engine)
	return m
}

// addWorker starts another engine of the same installation.
func (m *mirror) addWorker(file string) {
	cfg := m.Config
	cfg.Sources = parse(m.t, file).Sources
	testengine.Work(m.t, testengine.Open(m.t, cfg))
}

var fullSync = engine.Request{Mode: loaders.ModeFull}

// run returns a run that has ended, complete or not.
func (m *mirror) run(req engine.Request) *engine.Run {
	m.t.Helper()
	if m.alone {
		return testengine.Sync(m.t, m.Engine, m.source, req)
	}
	id, _, err := m.Start(m.t.Context(), m.source, req)
	require.NoError(m.t, err)
	ctx, cancel := context.WithTimeout(m.t.Context(), 2*time.Minute)
	defer cancel()
	run, err := m.Wait(ctx, id)
	require.NoError(m.t, err)
	return run
}

// sync makes a run that has to be complete.
func (m *mirror) sync(req ...engine.Request) *engine.Run {
	m.t.Helper()
	run := m.run(append(req, engine.Request{})[0])
	require.Equal(m.t, "complete", run.Status, "errors: %q", run.Errors)
	return run
}

// fails makes a run that has to be incomplete, and to name the cause.
func (m *mirror) fails(cause string) *engine.Run {
	m.t.Helper()
	run := m.run(engine.Request{})
	require.Equal(m.t, "incomplete", run.Status)
	require.Contains(m.t, strings.Join(run.Errors, "\n"), cause)
	return run
}

func (m *mirror) exec(sql string) {
	m.t.Helper()
	_, err := m.Pool.Exec(m.t.Context(), sql)
	require.NoError(m.t, err)
}

// query returns the rows of a query as PostgreSQL prints them, without their
// brackets and joined by spaces.
func (m *mirror) query(sql string) string {
	m.t.Helper()
	return testengine.Value[string](m.t, m.Engine,
		`SELECT coalesce(string_agg(substr(q::text, 2, length(q::text) - 2), ' '), '') FROM (`+sql+`) q`)
}

func (m *mirror) has(want, sql string) {
	m.t.Helper()
	require.Equal(m.t, want, m.query(sql), sql)
}

const (
	liveItems    = `SELECT count(*) FROM shop.items WHERE _deleted_at IS NULL`
	deletedItems = `SELECT id FROM shop.items WHERE _deleted_at IS NOT NULL ORDER BY id`
	staleFields  = `SELECT count(*) FROM freshet.field_freshness WHERE stale`
)

// once runs an edit of the api just before it answers the next request whose URI has the text.
func (a *api) once(text string, edit func()) {
	a.change(func() {
		a.intercept = func(_ http.ResponseWriter, r *http.Request) bool {
			if strings.Contains(r.RequestURI, text) {
				a.intercept = nil
				edit()
			}
			return false
		}
	})
}

// refuse answers every request whose URI has the text with a status, or with 0 stops that.
func (a *api) refuse(text string, status int) {
	a.change(func() {
		a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
			if status == 0 || !strings.Contains(r.RequestURI, text) {
				return false
			}
			w.WriteHeader(status)
			return true
		}
	})
}
