package outbox_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testengine"
)

// notesWith returns a source whose notes have these keys beside their list.
func notesWith(srv *server, keys string) string {
	return "    base_url: " + srv.URL + "/plain\n" + quickRetry + "    entities:\n      notes: {list: /notes, " + keys + "}\n"
}

func TestValuesGoBackInTheSourcesOwnShape(t *testing.T) {
	t.Parallel()
	srv := newServer(t)
	srv.put("notes", "1", `{"seenAt":1700000000000,"done":0,"price":"1.50","big":1,"dueOn":"2024-01-02"}`)
	s := openSite(t, srv, notesWith(srv, `write: {update: "/notes/{id}"},
        fields: {seenAt: timestamp, done: boolean, price: number, big: number, dueOn: date, x: {type: integer, from: meta.x}}`))
	s.exec(`UPDATE app.notes SET seen_at = '2030-01-01 00:00:00.5Z', done = true, price = 2.25, big = 12345678901234567890.123456789,
		due_on = '2030-02-28', x = 5, title = E'"\\\n😀', body = '' WHERE id = 1`)
	s.push()
	require.Equal(t, parse(`{"seenAt":1893456000500,"done":1,"price":"2.25","big":12345678901234567890.123456789,
		"dueOn":"2030-02-28","meta":{"x":5,"y":1},"title":"\"\\\n😀","body":""}`), s.writes()[0].body)
}

func TestClearingAFieldThatTheRecordDoesNotShowIsSent(t *testing.T) {
	t.Parallel()
	srv := newServer(t)
	for _, id := range []string{"1", "2", "3"} {
		srv.put("profiles", id, `{"bio":"old"}`)
	}
	s := openSite(t, srv, notesWith(srv, `write: {update: "/notes/{id}"}, loaders: {profile: {path: "/profiles/{id}", fields: {bio: text}}}`))
	s.exec(`UPDATE app.notes SET bio = NULL WHERE id < 3`)
	s.put("notes", "2", `{"body":"theirs"}`)
	s.push()
	writes := s.writes()
	require.Len(t, writes, 2)
	for _, write := range writes {
		require.Equal(t, record{"bio": nil}, write.body)
	}
}

func TestAWholeRecordThatCannotBeReadFirstKeepsItsRescuedValues(t *testing.T) {
	t.Parallel()
	srv := newServer(t)
	srv.put("notes", "1", `{"wordCount":"many"}`)
	s := openSite(t, srv, notesWith(srv, `fields: {wordCount: integer}, write: {update: {method: PUT, path: "/notes/{id}"}}`))
	s.interceptWith(func(r request) *answer {
		if !r.writes() {
			return &answer{status: http.StatusMethodNotAllowed}
		}
		return nil
	})
	s.exec(`UPDATE app.notes SET title = 'new' WHERE id = 1`)
	s.push()
	s.has(t, "notes", "1", `{"title":"new","body":"old","wordCount":"many"}`)
}

func TestAnEditOfAFieldThatIsNoLongerDefinedStillArrives(t *testing.T) {
	t.Parallel()
	srv := newServer(t)
	const write = `write: {update: "/notes/{id}"}`
	s := openSite(t, srv, notesWith(srv, write+`, fields: {x: {type: integer, from: meta.x}}`))
	s.exec(`UPDATE app.notes SET x = 5 WHERE id = 1`)
	cfg := s.e.Config
	cfg.Sources = testengine.YAML(t, "sources:\n  app:\n"+notesWith(srv, write)).Sources
	s.e = testengine.Open(t, cfg)
	s.sync()
	s.both("1", `{"meta":{"x":5,"y":1}}`)
}
