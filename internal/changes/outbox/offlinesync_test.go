package outbox_test

import (
	"net/http"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

// pulls returns where each pull of notes since the last call began.
func (s *site) pulls() (places []string) {
	for _, r := range s.taken() {
		if r.kind == "notes" && !r.writes() {
			places = append(places, r.param("updatedSince")+" "+r.param("afterId"))
		}
	}
	return places
}

func TestAPullGoesOnFromItsLastPageAndStoresTombstones(t *testing.T) {
	t.Parallel()
	s := newSite(t, "sync", "page_size: 2")
	s.put("notes", "1", `{"deletedAt":"2024-01-02T00:00:00Z"}`)
	s.put("notes", "4", `{"title":"four"}`)
	s.put("notes", "5", `{"title":"five"}`)
	s.interceptWith(func(r request) *answer {
		if r.param("afterId") == "4" {
			return &answer{status: http.StatusBadRequest}
		}
		return nil
	})
	s.syncFails("400")
	const afterThree, afterFour = "2024-01-02T03:04:08.123456792+02:00 3", "2024-01-02T03:04:10.123456794+02:00 4"
	require.Equal(t, []string{afterThree, afterFour}, s.pulls())
	s.interceptWith(nil)
	s.sync()
	require.Equal(t, []string{afterFour}, s.pulls())
	require.Equal(t, "{2,3,4,5}", s.text(`SELECT array_agg(id ORDER BY id) FROM app.notes WHERE _deleted_at IS NULL`))
}

func TestAFullResyncPushesAndThenPullsFromTheEpoch(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct {
		keys    string
		request engine.Request
		rows    string
	}{
		"when it is due": {keys: "full_resync: 1ms", rows: "3"},
		"when asked":     {request: engine.Request{Mode: loaders.ModeFull}, rows: "3"},
		"clearing":       {request: engine.Request{Clear: true}, rows: "2"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, "sync", tc.keys)
			s.locked(func() { delete(s.kinds["notes"], "3") })
			s.exec(`UPDATE app.notes SET title = 'mine' WHERE id = 1`)
			testengine.Complete(t, s.e, "app", tc.request)
			requests := slices.DeleteFunc(s.taken(), func(r request) bool { return r.kind != "notes" })
			require.Equal(t, http.MethodPut, requests[0].method)
			require.Equal(t, "1970-01-01T00:00:00.000Z", requests[1].param("updatedSince"))
			s.both("1", `{"title":"mine"}`)
			require.Equal(t, "{1,2}", s.text(`SELECT array_agg(id ORDER BY id) FROM app.notes WHERE _deleted_at IS NULL`))
			require.Equal(t, tc.rows, s.text(`SELECT count(*) FROM app.notes`))
		})
	}
}
