package rest_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestEveryPaginationFillsItsTableThoughPagesAreCapped(t *testing.T) {
	t.Parallel()
	file := "sources:\n"
	var names []string
	for i, s := range styles {
		a := newAPI(t, numbered(45)...)
		a.change(func() { a.pageCap, a.says = 7, strings.Fields(s.says) })
		names = append(names, fmt.Sprint("style", i))
		file += fmt.Sprintf("  %s: {base_url: %q, entities: {items: {list: {path: /items, records: data, %s}}}}\n",
			names[i], a.url, s.keys(i%2 == 1 && strings.Contains(s.pagination, "PREFIX")))
	}
	m := openMirror(t, file)
	for i, name := range names {
		m.source = name
		run := m.sync()
		require.EqualValues(t, 45, run.Inserted, styles[i])
		require.EqualValues(t, map[bool]int{false: 7, true: 8}[styles[i].probes], run.Requests, styles[i])
		m.has("45,1035", `SELECT count(*), sum(id) FROM `+name+`.items WHERE name = 'item ' || id`)
	}
}

func TestPagesAreReadAtTheSameTimeWhereTheTotalIsKnown(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(100)...)
	a.change(func() { a.says = []string{"header_total"} })
	// Page 2 is held back until some later page is asked for.
	later := make(chan struct{})
	asked := sync.OnceFunc(func() { close(later) })
	url := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.FormValue("page") {
		case "1":
		case "2":
			select {
			case <-later:
			case <-time.After(25 * time.Second):
				t.Error("no other page was asked for while page 2 was under way")
			}
		default:
			asked()
		}
		a.change(func() { a.answer(w, r) })
	})
	m := mirrorItems(t, url, "list: {LIST, pagination: {type: page, size_param: size, size: 10}}")
	require.EqualValues(t, 10, m.sync().Requests)
	m.has("100", liveItems)
}

func TestAScanThatWouldNeverEndIsIncompleteAndNamesTheCause(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(30)...)
	a.change(func() { a.pageCap, a.says = 10, []string{"cursor"} })
	url := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/token":
			fmt.Fprintf(w, `{"data":[{"id":"%s."}],"next":"again","has_more":true}`, r.FormValue("c"))
		case "/endless":
			for r.Context().Err() == nil {
				fmt.Fprint(w, strings.Repeat(`[{"id":1},`, 1000))
			}
		case "/deep":
			fmt.Fprint(w, `[{"id":1,"a":`+strings.Repeat("[", 100_000)+strings.Repeat("]", 100_000)+`}]`)
		case "/html":
			fmt.Fprint(w, "<html>Please sign in")
		case "/graphql":
			fmt.Fprint(w, `{"data":{"items":{"nodes":[]}},"errors":[{"message":"shard is down"}]}`)
		default:
			a.change(func() { a.answer(w, r) })
		}
	})
	m := newMirror(t, url, `max_response_mb: 1, entities: {
		token: {list: {path: /token, records: data, pagination: {type: cursor, param: c, next: next}}},
		ignored: {list: {path: /items, records: data, pagination: {type: page, start: 1, param: p}}},
		endless: {list: /endless}, deep: {list: /deep}, html: {list: /html},
		graphql: {list: {path: /graphql, body: {query: "{ items { nodes { id } } }"}, records: data.items.nodes}},
		items: {list: {path: /items, records: data, pagination: {type: cursor, param: cursor, next: meta.next}}}}`)
	run := m.fails("cursor repeats")
	for _, cause := range []string{
		`ignores the parameter "p"`, "never ends", "nested too deeply", "HTTP 200, but the answer is not JSON; it begins `<html>Please", "shard is down",
	} {
		require.Contains(t, strings.Join(run.Errors, "\n"), cause)
	}
	require.EqualValues(t, 2+2+1+1+2+2+3, run.Requests)
	m.has("30", liveItems)
}

func TestA304RenewsFreshnessAndCountsItsRecordsAsSeen(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(25)...)
	a.change(func() { a.etags, a.says = true, []string{"link", "last"} })
	m := mirrorItems(t, a.url, "list: {LIST, pagination: {type: link, size_param: size, size: 10}}")
	statuses := func() string {
		var codes []string
		for _, request := range a.taken() {
			codes = append(codes, request[:3])
		}
		slices.Sort(codes)
		return strings.Join(codes, " ")
	}
	m.sync()
	require.Equal(t, "200 200 200", statuses())

	run := m.sync()
	require.Equal(t, "304 304 304", statuses())
	require.EqualValues(t, 25, run.Unchanged)
	m.has("25", `SELECT count(*) FROM freshet.field_freshness WHERE field = 'name' AND synced_at >= '`+run.CreatedAt.Format(time.RFC3339Nano)+`'`)

	a.put(`{"id":15,"name":"changed"}`)
	require.EqualValues(t, 1, m.sync().Updated)
	require.Equal(t, "200 304 304", statuses())

	for _, n := range []int{30, 31} {
		a.put(numbered(n)[25:]...)
		m.sync()
		m.has(fmt.Sprint(n), liveItems)
	}
	a.remove(31)
	m.sync()
	m.has("31", deletedItems)
}

func TestRefsAndCollectionsAreAskedForConditionally(t *testing.T) {
	t.Parallel()
	a, bio := newAPI(t, numbered(3)...), "first"
	a.change(func() {
		a.etags = true
		a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
			switch {
			case strings.HasSuffix(r.URL.Path, "/profile"):
				fmt.Fprintf(w, `{"bio":%q}`, bio)
			case strings.HasSuffix(r.URL.Path, "/parts"):
				fmt.Fprintf(w, `[{"id":%q}]`, r.URL.Path)
			default:
				return false
			}
			return true
		}
	})
	m := newMirror(t, a.url, `entities: {parts: {}, items: {list: {path: /items, records: data},
		loaders: {profile: {path: "/items/{id}/profile", fields: {bio: text}}}, collections: {parts: "/items/{id}/parts"}}}`)
	m.sync()
	a.taken()
	run := m.sync()
	require.Equal(t, 7, strings.Count(strings.Join(a.taken(), " "), "304 /"))
	m.has("3", `SELECT count(*) FROM shop.items_parts`)
	m.has("3", `SELECT count(*) FROM freshet.field_freshness WHERE field = 'bio' AND synced_at >= '`+run.CreatedAt.Format(time.RFC3339Nano)+`'`)

	a.change(func() { bio = "second" })
	m.sync()
	m.has("second", `SELECT DISTINCT bio FROM shop.items`)
}

func TestCollectionsPageAndFeedTheirChildrensLoaders(t *testing.T) {
	t.Parallel()
	a, truncated := newAPI(t, `{"id":"a/b","slug":"x y"}`, `{"id":"..","slug":"z"}`), false
	a.change(func() {
		a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
			switch r.RequestURI {
			case "/items/a%2Fb/parts":
				w.Header().Set("Link", `<?page=2>; rel="next"`)
				fmt.Fprint(w, `[{"kit":"a","n":1}]`)
			case "/items/a%2Fb/parts?page=2":
				fmt.Fprint(w, `[{"kit":"a","n":2}]`)
			case "/items/%2E%2E/parts":
				w.Header().Set("X-Total-Count", "2")
				fmt.Fprint(w, map[bool]string{false: `[{"kit":"b","n":1},{"kit":"b","n":2}]`, true: `[{"kit":"b","n":1}]`}[truncated])
			case "/items":
				return false
			default:
				fmt.Fprintf(w, `{"asked":%q}`, r.RequestURI)
			}
			return true
		}
	})
	m := newMirror(t, a.url, `entities: {
		items: {list: {path: /items, records: data}, collections: {parts: {path: "/items/{id}/parts", pagination: link}}},
		parts: {id: [kit, n], loaders: {detail: {path: "/{parent.slug}/{kit}/{n}", fields: {asked: text}}}}}`)
	m.sync()
	m.has("/x%20y/a/1 /x%20y/a/2 /z/b/1 /z/b/2", `SELECT asked FROM shop.parts ORDER BY kit, n`)
	const members = `SELECT parent_id, count(*) FROM shop.items_parts GROUP BY 1 ORDER BY parent_id COLLATE "C"`
	m.has("..,2 a/b,2", members)

	a.change(func() { truncated = true })
	m.fails("its total of 2")
	m.has("..,2 a/b,2", members)
}

func TestAnOptionalLoaderSkipsARefWithNothingToAskFor(t *testing.T) {
	t.Parallel()
	a := newAPI(t, `{"id":1,"name":"lead","boss":null}`, `{"id":2,"boss":1}`)
	m := mirrorItems(t, a.url, `list: {LIST}, loaders: {
		boss: {path: "/items/{boss}", optional: true, fields: {boss_name: {from: name}}},
		typo: {path: "/items/{bos}", optional: true, fields: {other: text}}}`)
	run := m.fails("needs the field bos,")
	require.EqualValues(t, []int64{2, 2}, []int64{run.Requests, run.Failed})
	m.has("1, 2,lead", `SELECT id, boss_name FROM shop.items ORDER BY id`)
}

func TestChildrenWhoseIDsRepeatAmongParentsAreKeyedByTheParent(t *testing.T) {
	t.Parallel()
	m := newMirror(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch path := r.URL.Path; {
		case path == "/orders":
			fmt.Fprint(w, `[{"id":7},{"id":8}]`)
		case strings.HasSuffix(path, "/lines"):
			fmt.Fprintf(w, `[{"id":1,"parent":null,"from":%q}]`, path)
		default:
			fmt.Fprintf(w, `{"tax":%q}`, path)
		}
	}), `entities: {orders: {list: /orders, collections: {lines: "/orders/{id}/lines"}},
		lines: {id: [parent.id, id], loaders: {tax: {path: "/orders/{parent.id}/lines/{id}", fields: {tax: text}}}}}`)
	m.sync()
	m.has("7,1,/orders/7/lines,/orders/7/lines/1 8,1,/orders/8/lines,/orders/8/lines/1",
		`SELECT l.parent_id, l.id, "from", tax FROM shop.lines l JOIN shop.orders o ON o.id = l.parent_id ORDER BY 1`)
	m.has("parent_id", `SELECT attname FROM pg_attribute WHERE attrelid = 'shop.lines'::regclass AND attname LIKE 'parent\_%'`)
}

func TestAMissingCollectionIsEmptyOnlyIfItIsOptional(t *testing.T) {
	t.Parallel()
	const collection = `entities: {items: {list: {path: /items, records: data}, collections: {notes: {path: "/items/{id}/notes"%s}}}, notes: {}}`
	a := newAPI(t, numbered(1)...)
	newMirror(t, a.url, fmt.Sprintf(collection, "")).fails("set optional: true on the collection")

	m := newMirror(t, a.url, "ttl: 1h, "+fmt.Sprintf(collection, ", optional: true"))
	m.sync()
	require.Zero(t, m.sync().Requests)
}

func TestAPageOfMoreRecordsThanAnAnswerKeepsPartsIsReadWhole(t *testing.T) {
	t.Parallel()
	body := "[" + strings.Join(numbered(10_002), ",") + "]"
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body) }))
	defer server.Close()
	require.EqualValues(t, 10_002, newMirror(t, server.URL, `entities: {items: {list: {path: /items}}}`).sync().Inserted)
}
