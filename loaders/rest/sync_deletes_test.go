package rest_test

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
)

const (
	offsetList = "list: {LIST, pagination: {type: offset, size_param: size, size: 10}}"
	getItem    = `, get: "/items/{id}"`
)

func TestShiftingPagesDeleteNoLiveRecord(t *testing.T) {
	t.Parallel()
	for name, get := range map[string]string{"confirmed by get": getItem, "confirmed by a second scan": ""} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := newAPI(t, numbered(30)...)
			m := mirrorItems(t, a.url, offsetList+get)
			m.sync()

			// Each edit pulls a record back into the page that was already read.
			a.put(`{"id":11,"name":"skipped"}`)
			a.once("offset=10", func() { a.items = slices.Delete(a.items, 2, 3) })
			m.sync()
			m.has("", deletedItems)
			a.once("offset=10", func() { a.items = append(a.items[1:], a.items[0]) })
			m.sync()
			m.has("3", deletedItems)
			m.has("skipped", `SELECT name FROM shop.items WHERE id = 11`)
		})
	}
}

func TestARecordThatTheFirstScanSkippedArrivesWithTheNext(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(30)...)
	m := mirrorItems(t, a.url, offsetList)
	a.once("offset=10", func() { a.items = a.items[1:] })
	m.sync()
	m.sync()
	m.has("1", deletedItems)
	m.has("29", liveItems)
}

func TestAFailedScanDeletesNothingAndTheNextOneDoes(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(30)...)
	m := mirrorItems(t, a.url, offsetList)
	m.sync()
	a.remove(30)
	for _, status := range []int{500, 404, 401} {
		a.refuse("offset=10", status)
		m.fails(fmt.Sprint("HTTP ", status))
		m.has("", deletedItems)
	}
	a.refuse("", 0)
	require.EqualValues(t, 1, m.sync().Deleted)
	m.has("30", deletedItems)
}

func TestEveryKindOfDeleteIsSoftAndReversible(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(7)...)
	m := mirrorItems(t, a.url, "list: {LIST}, deleted: {field: meta.gone}"+getItem)
	m.sync()
	a.put(`{"id":1,"meta":{"gone":"2024-01-02"}}`, `{"id":5,"meta":{"gone":false}}`, `{"id":6,"meta":{"gone":null}}`)
	a.remove(2)
	require.EqualValues(t, 2, m.sync().Deleted)
	for id, status := range map[string]int{"3": http.StatusNotFound, "4": http.StatusGone} {
		a.refuse("/items/"+id, status)
		require.EqualValues(t, 1, m.sync(engine.Request{Entity: "items", ID: id}).Deleted)
	}
	m.has(`1,"item 1" 2,"item 2" 3,"item 3" 4,"item 4"`, `SELECT id, name FROM shop.items WHERE _deleted_at IS NOT NULL ORDER BY id`)

	a.put(numbered(2)...)
	m.sync()
	m.has("7", liveItems)
}

func TestARefetchThatSaysDeletedIsATombstone(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(2)...)
	m := mirrorItems(t, a.url, "list: {LIST}"+getItem)
	m.sync()
	a.put(`{"id":2,"deleted":true}`)
	m.sync(engine.Request{Entity: "items", ID: "2"})
	m.has(`2,"item 2"`, `SELECT id, name FROM shop.items WHERE _deleted_at IS NOT NULL`)
}

func TestAScanThatLacksMostRecordsStopsAndSaysHowToAllowIt(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(100)...)
	m := newMirror(t, a.url, `entities: {
		items: {list: {path: /items, records: data}}, allowed: {list: {path: /items, records: data}, allow_mass_delete: true}}`)
	m.sync()
	a.change(func() { a.items = a.items[:49] })
	m.fails("allow_mass_delete")
	m.has("100", liveItems)
	m.has("49", `SELECT count(*) FROM shop.allowed WHERE _deleted_at IS NULL`)

	a.put(numbered(50)...)
	m.sync()
	m.has("50", liveItems)
}

func TestA404FromALoaderDeletesNothing(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(2)...)
	m := mirrorItems(t, a.url, `list: {LIST}, ttl: 1h, loaders: {
		needed: {path: "/items/{id}?needed", fields: {a: {type: text, from: name}}},
		extra: {path: "/items/{id}?extra", optional: true, fields: {b: {type: text, from: name}}}}`)
	a.refuse("/items/2", http.StatusNotFound)
	require.EqualValues(t, 1, m.fails("404").Failed)
	m.has(`1,"item 1","item 1", 2,,,`, `SELECT id, a, b, _deleted_at FROM shop.items ORDER BY id`)
	m.has("2,a", `SELECT id, field FROM freshet.field_freshness WHERE stale`)
}

func TestAMisspeltNextPathDeletesNothingAndIsNamed(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(3)...)
	a.says = []string{"cursor"}
	m := mirrorItems(t, a.url, "list: {LIST, pagination: {type: cursor, param: cursor, next: meta.nxt}}")
	require.Empty(t, m.sync().Warnings)

	a.change(func() { a.pageCap = 2 })
	m.fails(`"meta.next" shows, but pagination does not lead to them (it has nothing at "meta.nxt")`)
	m.has("3", liveItems)
}

func TestPagesThatAreLeftUnreadFailEveryRunUnlessOnePageIsWanted(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(3)...)
	a.says, a.pageCap = []string{"link"}, 2
	m := mirrorItems(t, a.url, "list: {LIST}, ttl: 1h")
	for range 2 {
		require.EqualValues(t, 1, m.fails("no pagination is set").Failed)
		m.has("2", liveItems)
	}
	require.Len(t, mirrorItems(t, a.url, "list: {LIST, pagination: {type: none}}").sync().Warnings, 1)
}

func TestACollectionWithUnreadPagesStaysStale(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(2)...)
	a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == "/items" {
			return false
		}
		if r.URL.Path == "/items/2/parts" {
			w.Header().Set("Link", `<?page=2>; rel="next"`)
		}
		_, _ = w.Write([]byte(`[{"id":7}]`))
		return true
	}
	m := newMirror(t, a.url, `ttl: 1h, entities: {
		items: {list: {path: /items, records: data}, collections: {parts: {path: "/items/{id}/parts"}}}, parts: {}}`)
	m.fails("no pagination is set")
	m.has("1,7", `SELECT parent_id, child_id FROM shop.items_parts`)
	m.has("2,parts", `SELECT id, field FROM freshet.field_freshness WHERE stale AND entity = 'items'`)
}
