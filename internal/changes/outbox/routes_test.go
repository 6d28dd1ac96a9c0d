package outbox_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/server/api"
)

const notesRoute = "/v1/sources/app/records/notes"

// routes returns a function that makes a request of the site's API, such as
// "GET /metrics", requires its status, and returns its body.
func (s *site) routes() func(status int, line, body string, contentType ...string) string {
	handler := api.New(s.e, api.Full)
	return func(status int, line, body string, contentType ...string) string {
		s.t.Helper()
		method, path, _ := strings.Cut(line, " ")
		r := httptest.NewRequestWithContext(s.t.Context(), method, "http://localhost"+path, strings.NewReader(body))
		r.RemoteAddr, r.Header["Content-Type"] = "127.0.0.1:1234", contentType
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, r)
		require.Equal(s.t, status, w.Code, "%s %s: %s", line, body, w.Body)
		return w.Body.String()
	}
}

func TestTheRecordsRoutesQueueEditsAndAnswerWithExactlyWhatChanged(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	call := s.routes()
	updates := func(body string) string { return gjson.Get(body, "UPDATES").Raw }

	require.JSONEq(t, `{"notes":[{"_id":"1","title":"new","body":null,"meta":{"x":null,"z":1}}]}`,
		updates(call(http.StatusOK, "PATCH "+notesRoute+"/1", `{"id":1,"title":"new","body":null,"tags":["a","b"],"meta":{"y":1,"z":1}}`)))
	require.Empty(t, updates(call(http.StatusOK, "PATCH "+notesRoute+"/1", `{"title":"new"}`)))
	require.JSONEq(t, `{"notes":[{"_id":"3","meta":{"x":null}}]}`,
		updates(call(http.StatusOK, "PATCH "+notesRoute+"/3", `{"meta":{"x":null}}`, "application/merge-patch+json")))
	require.JSONEq(t, `["_deleted_locally_at","_id"]`,
		gjson.Get(call(http.StatusOK, "DELETE "+notesRoute+"/2", ""), `UPDATES.notes.0|@pretty:{"sortKeys":true}|@keys`).Raw)
	require.JSONEq(t, `["-1","-1","made"]`,
		gjson.Get(call(http.StatusCreated, "POST "+notesRoute, `{"title":"made"}`), "[PAYLOAD.id,UPDATES.notes.0._id,UPDATES.notes.0.title]").Raw)
	require.Len(t, s.operations(), 4)
	require.Contains(t, call(http.StatusOK, "GET "+notesRoute+"/-1?max_age=0s", ""), "made")

	s.sync()
	s.both("1", `{"title":"new","body":null,"meta":{"y":1,"z":1}}`)
	s.both("3", `{"meta":{"y":1}}`)
	require.Equal(t, []string{"1", "101", "3"}, s.live("notes"))
	for _, line := range []string{"GET " + notesRoute + "/-1", "PATCH " + notesRoute + "/-1"} {
		require.Contains(t, call(http.StatusOK, line, `{}`), `"101"`)
	}
}

func TestAMistakeInAnEditIsNamedAndQueuesNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, "plain", "")
	call := s.routes()
	for _, tc := range []struct {
		status           int
		line, body, says string
	}{
		{http.StatusBadRequest, "PATCH " + notesRoute + "/1", `{"titel":"x"}`, "title"},
		{http.StatusBadRequest, "PATCH " + notesRoute + "/1", `{"updatedAt":"soon"}`, "timestamp"},
		{http.StatusBadRequest, "PATCH " + notesRoute + "/1", `{"title":{"a":1}}`, "of type text"},
		{http.StatusBadRequest, "PATCH " + notesRoute + "/1", `{"title":"a\u0000"}`, "NUL"},
		{http.StatusBadRequest, "PATCH " + notesRoute + "/1", `{"id":2}`, "cannot be changed"},
		{http.StatusBadRequest, "PATCH " + notesRoute + "/1", `{"_deleted_at":"2024-01-01T00:00:00Z"}`, "_deleted_at"},
		{http.StatusBadRequest, "POST " + notesRoute, `null`, "JSON object"},
		{http.StatusNotFound, "PATCH " + notesRoute + "/9", `{"title":"x"}`, "unknown record"},
		{http.StatusNotFound, "DELETE " + notesRoute + "/9", "", "unknown record"},
		{http.StatusConflict, "POST " + notesRoute, `{"id":1}`, "already has"},
		{http.StatusMethodNotAllowed, "DELETE /v1/sources/app/records/tasks/1", "", "write.delete"},
		{http.StatusNotFound, "GET /v1/outbox?entity=note", "", "notes"},
		{http.StatusBadRequest, "GET /v1/outbox?state=stuck", "", "pending, conflict or rejected"},
		{http.StatusNotFound, "POST /v1/outbox/abcd/retry", "", "unknown operation"},
	} {
		require.Contains(t, call(tc.status, tc.line, tc.body), tc.says)
	}
	require.Empty(t, s.operations())
}

func TestTheOutboxRoutesAndMetricsShowAndEndWhatWaits(t *testing.T) {
	t.Parallel()
	s := newSite(t, "etag", "conflict: manual")
	call := s.routes()
	s.collide()
	s.refuseWrites(http.StatusUnprocessableEntity, "3")
	s.exec(`UPDATE app.notes SET title = 'refused' WHERE id = 3; UPDATE app.notes SET title = 'behind' WHERE id = 3`)
	s.push()
	s.exec(`UPDATE freshet.outbox SET edited_at = edited_at - interval '1000 s'`)
	metrics := call(http.StatusOK, "GET /metrics", "")
	for _, sample := range []string{
		`depth{source="app",state="pending"} 1`, `depth{source="app",state="conflict"} 2`, `depth{source="app",state="rejected"} 1`,
		`conflicts{source="app"} 2`, `events_total{event="conflict_unresolved",source="app"} 2`, `events_total{event="rejected",source="app"} 1`,
	} {
		require.Contains(t, metrics, "freshet_outbox_"+sample+"\n")
	}
	require.Regexp(t, `freshet_outbox_oldest_age_seconds{source="app"} 1\d\d\d\b`, metrics)

	listed := call(http.StatusOK, "GET /v1/outbox?source=app&entity=notes", "")
	require.JSONEq(t, `["conflict","conflict","rejected","pending"]`, gjson.Get(listed, "PAYLOAD.operations.#.state").Raw)
	ids := gjson.Get(listed, "PAYLOAD.operations.#.id").Array()
	require.JSONEq(t, `{"notes":[{"_id":"1","title":"ours"}]}`,
		gjson.Get(call(http.StatusOK, "POST /v1/outbox/"+ids[0].Str+"/resolve", `{"choice":"merged","values":{"title":"ours"}}`), "UPDATES").Raw)
	require.Equal(t, "theirs", gjson.Get(call(http.StatusOK, "DELETE /v1/outbox/"+ids[1].Str, ""), "UPDATES.notes.0.body").Str)
	call(http.StatusConflict, "POST /v1/outbox/"+ids[3].Str+"/resolve", `{"choice":"client"}`)
	s.interceptWith(nil)
	call(http.StatusAccepted, "POST /v1/outbox/"+ids[2].Str+"/retry", "")
	s.push()
	s.both("1", `{"title":"ours","body":"theirs"}`)
	s.both("3", `{"title":"behind"}`)
	require.Empty(t, s.operations())
}

func TestTheOutboxRoutesConfirmRetryAndDiscardManyAtOnce(t *testing.T) {
	t.Parallel()
	s := newLimitedSite(t)
	call := s.routes()
	changed := func(line string) int64 { return gjson.Get(call(http.StatusOK, line, ""), "PAYLOAD.changed").Int() }
	s.ignore("title", false)
	s.exec(`UPDATE app.notes SET title = 'all'`)
	s.exec(`DELETE FROM app.notes`)
	held := gjson.Get(call(http.StatusOK, "GET /v1/outbox?state=held", ""), "PAYLOAD.operations").Array()
	require.Len(t, held, 6)
	require.Contains(t, call(http.StatusOK, "GET /metrics", ""), `freshet_outbox_depth{source="app",state="held"} 6`)
	call(http.StatusBadRequest, "POST /v1/outbox/confirm", "")
	call(http.StatusBadRequest, "POST /v1/outbox/confirm?source=app&transation=1", "")
	call(http.StatusNotFound, "POST /v1/outbox/discard?source=ap", "")
	call(http.StatusConflict, "POST /v1/outbox/retry?state=held", "")
	require.Zero(t, changed("POST /v1/outbox/retry?source=app"))
	require.EqualValues(t, 3, changed("POST /v1/outbox/discard?transaction="+held[5].Get("transaction").Str))
	call(http.StatusAccepted, "POST /v1/outbox/"+held[0].Get("id").Str+"/confirm", "")
	require.EqualValues(t, 2, changed("POST /v1/outbox/confirm?source=app"))
	s.push()
	require.Contains(t, call(http.StatusOK, "GET /metrics", ""), `freshet_outbox_depth{source="app",state="ignored"} 3`)

	s.interceptWith(nil)
	require.EqualValues(t, 3, changed("POST /v1/outbox/retry?state=ignored"))
	require.EqualValues(t, 3, s.sync().Pushed)
	s.both("3", `{"title":"all"}`)
}
