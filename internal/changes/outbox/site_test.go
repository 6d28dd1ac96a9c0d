package outbox_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// site is a mirror of a server, as the source "app" with notes and tasks.
type site struct {
	*server
	t *testing.T
	e *engine.Engine

	eventsMu sync.Mutex
	events   []any
}

const quickRetry = "    retry: {max_attempts: 2, min_backoff: 10ms, max_backoff: 50ms}\n"

// definition returns the source's keys for a dialect of the server.
func definition(dialect, url string) string {
	text := "    base_url: " + url + "/" + dialect + "\n" + quickRetry
	if dialect == "sync" {
		return text + "    type: offline_sync\n    entities:\n      notes: {}\n      tasks: {fields: {note: {type: integer, ref: notes}, name: text}}\n"
	}
	return text + `    entities:
      notes:
        list: /notes
        get: "/notes/{id}"
        write: {create: /notes, update: "/notes/{id}", delete: "/notes/{id}"}
      tasks:
        list: /tasks
        fields: {id: integer, note: {type: integer, ref: notes}, name: text}
        write: {create: /tasks, update: {method: PUT, path: "/tasks/{id}"}}
`
}

// newSite has synced three notes. keys are further ones of the source.
func newSite(t *testing.T, dialect, keys string, edits ...func(*config.Config)) *site {
	t.Helper()
	s := newServer(t)
	return openSite(t, s, definition(dialect, s.URL)+"    "+keys+"\n", edits...)
}

func openSite(t *testing.T, srv *server, source string, edits ...func(*config.Config)) *site {
	t.Helper()
	for id := range 3 {
		srv.put("notes", fmt.Sprint(id+1), `{"title":"old","body":"old","tags":["a","b"],"meta":{"x":1,"y":1}}`)
	}
	cfg := testengine.YAML(t, "sources:\n  app:\n"+source)
	for _, edit := range edits {
		edit(&cfg)
	}
	s := &site{server: srv, t: t, e: testengine.Open(t, cfg)}
	s.sync()
	s.taken()
	s.e.Events.Subscribe(func(event any) {
		s.eventsMu.Lock()
		defer s.eventsMu.Unlock()
		s.events = append(s.events, event)
	})
	return s
}

func eachDialect(t *testing.T, test func(t *testing.T, dialect string)) {
	for _, dialect := range []string{"sync", "etag", "plain"} {
		t.Run(dialect, func(t *testing.T) {
			t.Parallel()
			test(t, dialect)
		})
	}
}

func (s *site) sync() *engine.Run {
	s.t.Helper()
	return testengine.Complete(s.t, s.e, "app", engine.Request{})
}

// syncFails requires an incomplete sync whose errors have the text.
func (s *site) syncFails(text string) {
	s.t.Helper()
	run := testengine.Sync(s.t, s.e, "app", engine.Request{})
	require.Equal(s.t, "incomplete", run.Status)
	require.Contains(s.t, strings.Join(run.Errors, "\n"), text)
}

// push sends what is due, without a pull.
func (s *site) push() {
	s.t.Helper()
	require.NoError(s.t, s.e.Outbox.Push(s.t.Context(), s.t.Context(), "app"))
}

func (s *site) exec(sql string, args ...any) int64 {
	s.t.Helper()
	tag, err := s.e.Pool.Exec(s.t.Context(), sql, args...)
	require.NoError(s.t, err, sql)
	return tag.RowsAffected()
}

func (s *site) text(sql string) string {
	s.t.Helper()
	return testengine.Value[string](s.t, s.e, `SELECT coalesce((`+sql+`)::text, 'null')`)
}

// row requires a note to have these columns, among others.
func (s *site) row(id, columns string) {
	s.t.Helper()
	got := parse(s.text(`SELECT to_jsonb(n) FROM app.notes n WHERE id::text = '` + id + `'`))
	require.NotNil(s.t, got, "note %s", id)
	for name, want := range parse(columns) {
		require.Equal(s.t, want, got[name], "%s of note %s", name, id)
	}
}

// both requires the row and the server's record to have these fields.
func (s *site) both(id, fields string) {
	s.t.Helper()
	s.row(id, fields)
	s.has(s.t, "notes", id, fields)
}

func (s *site) operations() []outbox.Operation {
	s.t.Helper()
	operations, err := s.e.Outbox.List(s.t.Context(), outbox.Filter{})
	require.NoError(s.t, err)
	return operations
}

func (s *site) drained() {
	s.t.Helper()
	testenv.Eventually(s.t, "the outbox is empty", func() bool { return len(s.operations()) == 0 })
}

// refuseWrites answers the writes to the notes with these ids, or to all, with a status.
func (s *site) refuseWrites(status int, ids ...string) {
	s.interceptWith(func(r request) *answer {
		if r.writes() && (len(ids) == 0 || slices.Contains(ids, r.id)) {
			return &answer{status, record{"error": "not today"}}
		}
		return nil
	})
}

func published[E any](s *site) (found []E) {
	s.eventsMu.Lock()
	defer s.eventsMu.Unlock()
	for _, event := range s.events {
		if e, ok := event.(E); ok {
			found = append(found, e)
		}
	}
	return found
}

func values(text string) (v map[string]json.RawMessage) {
	_ = json.Unmarshal([]byte(text), &v)
	return v
}

func titles(writes []request, id string) (sent []any) {
	for _, r := range writes {
		if r.id == id && r.method != http.MethodDelete {
			sent = append(sent, r.body["title"])
		}
	}
	return sent
}
