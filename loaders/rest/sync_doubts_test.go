package rest_test

import (
	"fmt"
	"net/http"
	"net/url"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
)

// rewrite has the api see other parameters than it was sent; nil stops that.
func (a *api) rewrite(change func(query url.Values)) {
	a.change(func() {
		a.intercept = func(_ http.ResponseWriter, r *http.Request) bool {
			if query := r.URL.Query(); change != nil {
				change(query)
				r.URL.RawQuery = query.Encode()
			}
			return false
		}
	})
}

func TestACappedListMovesNoBoundAndDeletesNothing(t *testing.T) {
	t.Parallel()
	a, capped := newAPI(t, stampedItems(20)...), false
	a.says = []string{"link", "total"}
	a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
		if capped && r.URL.Query().Get("page") == "2" {
			a.says = []string{"total"}
			a.answer(w, r)
			a.says = []string{"link", "total"}
			return true
		}
		return false
	}
	m := mirrorItems(t, a.url, "list: {LIST, pagination: {type: link, size_param: size, size: 5}, incremental: {field: updated, param: since}}")
	m.quiet()
	for id := 1; id <= 18; id++ {
		a.put(stamped(id, 9000-id, "new"))
	}
	a.change(func() { capped = true })
	for range 2 {
		m.fails("the pages gave 10 records, and the source's total is 20")
		m.has("", deletedItems)
		m.has("incomplete_list", standingDoubts)
	}
	a.change(func() { capped = false })
	m.quiet()
	m.has("18", `SELECT count(*) FROM shop.items WHERE name = 'new'`)
	require.EqualValues(t, 1, m.quiet().Requests)
}

func TestAFilterThatMatchesNothingIsNamedAndLosesNoChange(t *testing.T) {
	t.Parallel()
	a := incrementalAPI(t, stampedItems(6)...)
	a.rewrite(func(query url.Values) {
		if query.Has("since") {
			query.Set("since", "9999")
		}
	})
	m := mirrorItems(t, a.url, incrementalList("0s"))
	m.quiet()
	a.put(stamped(2, 5000, "new"))
	m.warns("check incremental.param")
	m.has("2", `SELECT id FROM shop.items WHERE name = 'new'`)
	a.rewrite(nil)
	require.EqualValues(t, 1, m.quiet().Requests)
}

func TestABoundThatTheSourceReadsLateIsLearnedAndLosesNoTie(t *testing.T) {
	t.Parallel()
	for name, late := range map[string]time.Duration{"after, not from": time.Second, "in another zone": 5 * time.Hour} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := incrementalAPI(t, stampedItems(3)...)
			a.rewrite(func(query url.Values) {
				if since, err := time.Parse(time.RFC3339, query.Get("since")); err == nil {
					query.Set("since", since.Add(late).Format(time.RFC3339))
				}
			})
			m := mirrorItems(t, a.url, incrementalList("0s"))
			m.quiet()
			a.put(stamped(1, 300, "tie"))
			m.quiet()
			a.put(stamped(2, 300, "tie"))
			require.EqualValues(t, 1, m.quiet().Requests)
			m.has("1 2", `SELECT id FROM shop.items WHERE name = 'tie' ORDER BY id`)
		})
	}
}

func TestTheNewestRecordsDeletionCostsAQuietListNoScan(t *testing.T) {
	t.Parallel()
	a := incrementalAPI(t, stamped(1, -900*86400, "oldest"), stamped(2, 0, "older"), stamped(3, 9*86400, "newest"))
	m := mirrorItems(t, a.url, incrementalList("0s"))
	m.quiet()
	a.remove(3)
	a.taken()
	m.quiet()
	for _, request := range a.taken() {
		require.Contains(t, request, "since=")
	}
	require.EqualValues(t, 1, m.quiet().Requests)
}

func TestABoundThatIsTooOldIsDroppedInTheSameRun(t *testing.T) {
	t.Parallel()
	a := incrementalAPI(t, stampedItems(3)...)
	a.refuse("since=2024", http.StatusGone)
	m := mirrorItems(t, a.url, incrementalList("0s"))
	m.quiet()
	a.remove(1)
	require.EqualValues(t, 2, m.quiet().Requests)
	m.has("1", deletedItems)
	require.EqualValues(t, 1, m.quiet().Requests)

	a.refuse("since=", http.StatusBadRequest)
	m.warns("the source refuses the bound")
}

func TestASavedPageThatHasExpiredIsDroppedInTheSameRun(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(6)...)
	a.says, a.pageCap = []string{"cursor"}, 2
	m := mirrorItems(t, a.url, "list: {LIST, ttl: 1h, pagination: {type: cursor, param: cursor, next: meta.next}}")
	a.refuse("%2F4", http.StatusInternalServerError)
	m.fails("HTTP 500")
	a.change(func() {
		a.intercept = func(w http.ResponseWriter, _ *http.Request) bool {
			a.intercept = nil
			w.WriteHeader(http.StatusBadRequest)
			return true
		}
	})
	m.quiet()
	m.has("6", liveItems)
}

func TestEditsArriveFromAZoneBehindUTCWithAPostInTheFuture(t *testing.T) {
	t.Parallel()
	west := time.FixedZone("", -5*3600)
	post := func(id int, ahead time.Duration, name string) string {
		return fmt.Sprintf(`{"id":%d,"name":%q,"updated":%q}`, id, name, time.Now().Add(ahead).In(west).Format("2006-01-02T15:04:05"))
	}
	for source, behind := range map[string]string{"": "5", "timezone: Etc/GMT+5, ": "0"} {
		for _, ahead := range []time.Duration{2 * time.Hour, 2000 * time.Hour} {
			a := newAPI(t, post(1, -time.Hour, "old"), post(2, ahead, "scheduled"))
			m := oneProcess(t, a.url, source, "list: {LIST, incremental: {field: updated, param: since}}, fields: {updated: timestamp}")
			m.quiet()
			a.put(post(1, 0, "new"))
			require.EqualValues(t, 1, m.quiet().Requests)
			m.has("new,"+behind, `SELECT name, round(extract(epoch FROM now() - updated) / 3600) FROM shop.items WHERE id = 1`)
		}
	}
}

func TestATimeOfChangeThatCannotBeReadIsTold(t *testing.T) {
	t.Parallel()
	a := newAPI(t, `{"id":1,"updated":"03/04/2025"}`)
	mirrorItems(t, a.url, "list: {LIST, incremental: {field: updated, param: since}}").warns(`"03/04/2025" cannot be read`)
}

func TestRecordsThatShareAnIDAreToldWithAKeyThatIsUnique(t *testing.T) {
	t.Parallel()
	cities := []string{`{"name":"Paris","region":""}`, `{"name":"Rome","region":""}`, `{"name":"Paris","region":"TX"}`}
	for _, size := range []string{"2", "10"} {
		a := newAPI(t, cities...)
		list := "list: {LIST, pagination: {type: offset, size_param: size, size: " + size + "}}"
		m := oneProcess(t, a.url, "", list+", id: name")
		for range 2 {
			m.fails("different records have the id Paris")
		}
		m.fails("id: [name, region]")
		m.exec(`DROP TABLE shop.items`)
		m = m.redefine(a.url, "", list+", id: [name, region]")
		m.quiet()
		m.has("3", liveItems)
	}
}

func TestChildrenThatShareAnIDAreTold(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(30)...)
	a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path != "/items" {
			fmt.Fprintf(w, `[{"id":1,"of":%q}]`, r.URL.Path)
		}
		return r.URL.Path != "/items"
	}
	newMirror(t, a.url, `entities: {lines: {}, items: {list: {path: /items, records: data}, collections: {lines: {path: "/items/{id}/lines"}}}}`).
		warns("id: [parent.id, id]")
}

func TestAKeyThatGoesIsToldUntilAbsentSaysWhatItMeans(t *testing.T) {
	t.Parallel()
	const owner = `SELECT coalesce(owner ->> 'id', 'none') FROM shop.items WHERE id = 2`
	a := newAPI(t, `{"id":1}`, `{"id":2,"owner":{"id":7}}`)
	m := oneProcess(t, a.url, "ttl: 1h, ", "list: {LIST}")
	m.quiet()
	a.put(`{"id":2}`)
	m.sync(fullSync)
	m.warns(`the record 2 no longer has the key "owner"`)
	m.has("7", owner)

	m = m.redefine(a.url, "ttl: 1h, ", "list: {LIST}, absent: keep")
	require.Zero(t, m.quiet().Requests)
	m = m.redefine(a.url, "ttl: 1h, ", "list: {LIST}, absent: clear")
	m.quiet()
	m.has("none", owner)
}

func TestAKeyThatOnlyOneOfListAndGetSuppliesIsNotMissed(t *testing.T) {
	t.Parallel()
	a := newAPI(t, `{"id":1,"rank":1,"note":"a"}`)
	a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == "/items/1" {
			fmt.Fprint(w, `{"id":1,"note":"a","body":"b"}`)
		}
		return r.URL.Path == "/items/1"
	}
	m := mirrorItems(t, a.url, "list: {LIST}, fields: {body: text, note: text}"+getItem)
	m.quiet()
	m.sync(engine.Request{Entity: "items", ID: "1"})
	m.quiet()
	a.put(`{"id":1,"rank":2}`)
	m.warns(`no longer has the key "note"`)
}

func TestAnotherAccountIsNoticedAndNothingOfTheFirstCountsAsFresh(t *testing.T) {
	t.Parallel()
	first, second := incrementalAPI(t, stampedItems(9)...), incrementalAPI(t, stamped(1, 0, "other"))
	m := oneProcess(t, first.url, "ttl: 1h, ", incrementalList("0s"))
	m.quiet()
	m = m.redefine(second.url, "ttl: 1h, ", incrementalList("0s"))
	m.warns("another account")
	m.has("1,other", `SELECT id, name FROM shop.items WHERE _deleted_at IS NULL`)
	require.Zero(t, m.quiet().Requests)
}
