package outbox_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
)

// ignore has the server leave a key as it is, and answer an update with the record or with 204.
func (s *site) ignore(key string, terse bool) {
	s.interceptWith(func(r request) *answer {
		if !r.writes() {
			return nil
		}
		delete(r.body, key)
		s.locked(func() {
			if old := s.kinds[r.kind][r.id][key]; old != nil && r.body != nil {
				r.body[key] = old
			}
		})
		a := s.serve(r)
		if terse && a.status == http.StatusOK {
			a = answer{status: http.StatusNoContent}
		}
		return &a
	})
}

func TestAnIgnoredEditIsToldAndKeptAndHoldsUpNothing(t *testing.T) {
	t.Parallel()
	eachDialect(t, func(t *testing.T, dialect string) {
		s := newSite(t, dialect, "")
		s.ignore("title", dialect == "plain")
		s.exec(`UPDATE app.notes SET title = 'mine', body = 'taken' WHERE id = 1`)
		run := testengine.Sync(t, s.e, "app", engine.Request{})
		require.Zero(t, run.Pushed)
		require.Regexp(t, `1 local edit is ignored .*did not take title.*"to"`, run.Errors[0])
		require.Empty(t, published[events.OperationPushed](s))
		require.Equal(t, []string{"title"}, published[events.OperationIgnored](s)[0].Columns)
		s.both("1", `{"title":"old","body":"taken"}`)
		op := s.operations()[0]
		require.Equal(t, outbox.Ignored, op.State)
		require.EqualValues(t, values(`{"title":"mine"}`), op.Changes)
		require.EqualValues(t, values(`{"title":"old"}`), op.Server)

		s.exec(`UPDATE app.notes SET body = 'later' WHERE id = 1`)
		run = s.sync()
		require.EqualValues(t, 1, run.Pushed)
		require.Contains(t, run.Warnings[0], "1 local edit is ignored")

		s.interceptWith(nil)
		require.NoError(t, s.e.Outbox.Retry(t.Context(), op.ID[:8]))
		require.Empty(t, s.sync().Warnings)
		s.both("1", `{"title":"mine","body":"later"}`)
	})
}

func TestAnIgnoredEditEndsByALaterOneByTheSourceOrByAPerson(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	s.ignore("title", false)
	s.exec(`UPDATE app.notes SET title = 'first'; UPDATE app.notes SET title = 'second'`)
	s.push()
	require.Equal(t, "ignored ignored ignored", s.states())
	s.interceptWith(nil)
	s.exec(`UPDATE app.notes SET title = 'third' WHERE id = 1`)
	s.put("notes", "2", `{"title":"second"}`)
	s.put("notes", "3", `{"title":"theirs"}`)
	s.sync()
	ops := s.operations()
	require.Len(t, ops, 1)
	require.ErrorContains(t, s.e.Outbox.Retry(t.Context(), ops[0].ID), "has changed since")
	s.discard(outbox.Filter{State: outbox.Ignored})
	require.Empty(t, s.sync().Warnings)
	s.both("3", `{"title":"theirs"}`)
}

func TestACreateAndADeleteCanBeIgnoredToo(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	client := s.follow()
	s.interceptWith(func(r request) *answer {
		if delete(r.body, "body"); r.method == http.MethodDelete {
			return &answer{status: http.StatusNoContent}
		}
		return nil
	})
	s.exec(`INSERT INTO app.notes (title, body) VALUES ('made', 'lost'); DELETE FROM app.notes WHERE id = 2`)
	run := testengine.Sync(t, s.e, "app", engine.Request{})
	require.Zero(t, run.Pushed)
	require.Equal(t, "ignored ignored", s.states())
	s.row("101", `{"title":"made","body":null}`)
	s.row("2", `{"_deleted_at":null,"_deleted_locally_at":null}`)
	client.equalsTables()

	s.interceptWith(nil)
	for _, op := range s.operations() {
		require.NoError(t, s.e.Outbox.Retry(t.Context(), op.ID))
	}
	require.EqualValues(t, 2, s.sync().Pushed)
	s.both("101", `{"body":"lost"}`)
	require.Equal(t, []string{"1", "101", "3"}, s.live("notes"))
}

func TestWhatTheSourceTidiesOrNeverShowsIsNotIgnored(t *testing.T) {
	t.Parallel()
	srv := newServer(t)
	srv.put("notes", "1", `{"price":1.5,"due":"2026-01-01T10:00:00Z"}`)
	s := openSite(t, srv, notesWith(srv, `write: {update: "/notes/{id}"}, fields: {password: text, due: timestamp}`))
	s.interceptWith(func(r request) *answer {
		if r.writes() {
			clear(r.body)
		}
		return nil
	})
	s.exec(`UPDATE app.notes SET title = ' OLD ', tags = '["b","a","a"]', price = 1.501, due = due + '0.2 s', password = 'secret' WHERE id = 1`)
	require.EqualValues(t, 1, s.sync().Pushed)
	require.Empty(t, s.operations())
}

func TestWithNoWayToReadARecordTheNextLoadShowsThatItsEditWasIgnored(t *testing.T) {
	t.Parallel()
	srv := newServer(t)
	s := openSite(t, srv, notesWith(srv, `write: {update: {method: POST, path: "/notes/{id}"}}`))
	s.interceptWith(func(r request) *answer {
		if !r.writes() {
			return nil
		} else if r.id == "2" {
			s.put("notes", "2", `{"title":"Mine."}`)
		}
		return &answer{status: http.StatusNoContent}
	})
	s.exec(`UPDATE app.notes SET title = 'mine' WHERE id < 3`)
	s.push()
	require.Empty(t, s.operations())
	s.sync()
	require.Equal(t, "ignored", s.states())
	require.Equal(t, "1", s.operations()[0].RecordID)
	require.Contains(t, s.sync().Warnings[0], "did not take title")
	require.Equal(t, "1", s.text(`SELECT count(*) FROM freshet.ignored_edits`))
}

func TestToNamesTheKeyOfAWrite(t *testing.T) {
	t.Parallel()
	for send, want := range map[string][]string{
		"changes": {`{"status_id":2}`, `{"status_id":null,"meta":{"x":5,"y":1}}`, `{"status":{"id":3},"status_id":3}`, `{"status_id":4}`},
		"record":  {`{"status_id":2,"title":"old"}`, `{"status_id":null}`, `{"status_id":3}`, `{"status_id":4}`},
	} {
		t.Run(send, func(t *testing.T) {
			t.Parallel()
			srv := newServer(t)
			srv.put("notes", "1", `{"status":{"id":1,"name":"New"}}`)
			s := openSite(t, srv, notesWith(srv, `write: {create: /notes, update: {path: "/notes/{id}", send: `+send+`}},
        fields: {status: json, status_id: {type: integer, from: status.id, to: status_id}, x: {type: integer, from: meta.x}}`))
			var bodies []record
			s.interceptWith(func(r request) *answer {
				if !r.writes() {
					return nil
				}
				bodies = append(bodies, r.body)
				r.body = record{"status": record{"id": r.body["status_id"], "name": "Other"}, "meta": r.body["meta"]}
				return new(s.serve(r))
			})
			for _, edit := range []string{
				`UPDATE app.notes SET status_id = 2 WHERE id = 1`, `UPDATE app.notes SET status_id = NULL, meta = '{"x":5,"y":1}' WHERE id = 1`,
				`UPDATE app.notes SET status = '{"id":3}' WHERE id = 1`, `INSERT INTO app.notes (status_id) VALUES (4)`,
			} {
				s.exec(edit)
				s.push()
				require.Empty(t, s.operations(), edit)
			}
			for i, body := range bodies {
				for key := range body {
					if send == "record" && i < 3 && !strings.Contains(want[i], `"`+key+`"`) {
						delete(body, key)
					}
				}
				require.Equal(t, parse(want[i]), body)
			}
			require.Len(t, bodies, 4)
			s.row("101", `{"status_id":4}`)
		})
	}
}
