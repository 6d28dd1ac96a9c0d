package rest_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

const standingDoubts = `SELECT kind FROM freshet.doubts ORDER BY kind`

// expire has the api answer as some do to a token that has expired, or with false as before.
func (a *api) expire(expired bool) {
	a.change(func() {
		a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
			if expired && r.URL.Path == "/items" {
				fmt.Fprint(w, `{"data":[],"meta":{"total":0}}`)
			} else if expired {
				http.NotFound(w, r)
			}
			return expired
		}
	})
}

func (m *mirror) invalidate(entity string, ids ...string) {
	m.t.Helper()
	_, err := m.Invalidate(m.t.Context(), engine.Invalidation{Source: m.source, Entity: entity, IDs: ids, All: len(ids) == 0})
	require.NoError(m.t, err)
}

// warns makes a run that has to be complete, and to warn with the text.
func (m *mirror) warns(text string) {
	m.t.Helper()
	require.Contains(m.t, strings.Join(m.sync().Warnings, "\n"), text)
}

// quiet makes a run that has to be complete and leave nothing in doubt.
func (m *mirror) quiet() *engine.Run {
	m.t.Helper()
	run := m.sync()
	require.Empty(m.t, run.Warnings)
	m.has("", standingDoubts)
	return run
}

// redefine returns the mirror of a later process with other keys for the entity
// items. The one before must be from oneProcess.
func (m *mirror) redefine(url, source, keys string) *mirror {
	cfg := m.Config
	cfg.Sources = parse(m.t, itemsYAML(url, source, keys)).Sources
	return &mirror{Engine: testengine.Open(m.t, cfg), t: m.t, source: m.source, alone: true}
}

// oneProcess is mirrorItems with no worker between the syncs, as with the command.
func oneProcess(t *testing.T, url, source, keys string) *mirror {
	return &mirror{Engine: testengine.Open(t, testengine.YAML(t, itemsYAML(url, source, keys))), t: t, source: "shop", alone: true}
}

func itemsYAML(url, source, keys string) string {
	return sourceYAML(url, quickRetry+source+"entities: {items: {"+strings.ReplaceAll(keys, "LIST", "path: /items, records: data")+"}}")
}

func TestAnExpiredTokenDeletesNothingByAnyWay(t *testing.T) {
	t.Parallel()
	for name, ids := range map[string][]string{"all": nil, "a few": {"3", "4"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := newAPI(t, stampedItems(120)...)
			m := oneProcess(t, a.url, "ttl: 1h, ", "list: {LIST, pagination: {type: page, size_param: size, size: 20}, incremental: {field: updated, param: since}}"+getItem)
			m.quiet()
			a.expire(true)
			m.invalidate("items", ids...)
			for range 2 {
				m.fails("credentials")
				m.has("120", liveItems)
				m.has("deletions", standingDoubts)
			}
			a.expire(false)
			a.remove(3)
			m.quiet()
			m.has("3", deletedItems)
			require.Zero(t, m.quiet().Requests)
		})
	}
}

func TestAnEmptiedSmallListIsToldAndReturns(t *testing.T) {
	t.Parallel()
	a := incrementalAPI(t, stampedItems(59)...)
	m := mirrorItems(t, a.url, incrementalList("0s")+getItem)
	m.quiet()
	a.expire(true)
	for range 2 {
		m.warns("the list has none of its 59 records")
	}
	a.expire(false)
	m.quiet()
	m.has("59", liveItems)
}

func TestASmallTableThatAnotherTokenReplacedIsToldAndReturns(t *testing.T) {
	t.Parallel()
	a := incrementalAPI(t, stampedItems(12)...)
	m := mirrorItems(t, a.url, incrementalList("0s"))
	m.quiet()
	for _, items := range [][]string{stampedItems(24)[12:], stampedItems(12)} {
		a.change(func() { a.items = items })
		m.warns("the list has none of its 12 records")
		m.has(gjson.Get(items[0], "id").Raw+",12", `SELECT min(id), count(*) FROM shop.items WHERE _deleted_at IS NULL`)
	}
}

func TestAnEmptyObjectInPlaceOfAListIsTold(t *testing.T) {
	t.Parallel()
	a := incrementalAPI(t, stampedItems(3)...)
	m := mirrorItems(t, a.url, incrementalList("0s"))
	m.quiet()
	a.change(func() {
		a.intercept = func(w http.ResponseWriter, _ *http.Request) bool {
			fmt.Fprint(w, `{}`)
			return true
		}
	})
	m.warns("does not say whether the list is empty")
	m.has("3", liveItems)
}

func TestTheRecordsOfAnotherTokenNeverOutweighTheOldOnes(t *testing.T) {
	t.Parallel()
	for _, keys := range []string{"list: {LIST}", "list: {LIST, incremental: {field: updated, param: since}}"} {
		a := newAPI(t, stampedItems(100)...)
		m := mirrorItems(t, a.url, keys)
		m.quiet()
		a.change(func() { a.items = stampedItems(200)[100:] })
		for range 3 {
			m.fails("the scan lacks 100 of the 100 records")
			m.has("", deletedItems)
		}
	}
}

func TestRecordsThatOnlyGetLoadsAreDeletedOnlyWhileOthersAreServed(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(5)...)
	m := oneProcess(t, a.url, "ttl: 1h, ", `get: "/items/{id}"`)
	m.invalidate("items", "1", "2", "3", "4", "5")
	m.quiet()
	a.expire(true)
	m.invalidate("items", "2")
	m.fails("credentials")
	m.has("", deletedItems)
	a.expire(false)
	a.remove(2)
	m.quiet()
	m.has("2", deletedItems)
}

func TestALostScopeClearsNoValuesAndNoMembers(t *testing.T) {
	t.Parallel()
	a, visible := newAPI(t, numbered(12)...), 12
	a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
		var id int
		var below string
		if n, _ := fmt.Sscanf(r.URL.Path, "/items/%d/%s", &id, &below); n < 2 {
			return false
		}
		switch {
		case id > visible && below == "parts":
			fmt.Fprint(w, `[]`)
		case id > visible:
			http.NotFound(w, r)
		case below == "parts":
			fmt.Fprintf(w, `[{"id":%d}]`, id)
		default:
			fmt.Fprint(w, `{"bio":"text"}`)
		}
		return true
	}
	m := newMirror(t, a.url, `entities: {parts: {}, items: {list: {path: /items, records: data},
		loaders: {profile: {path: "/items/{id}/profile", optional: true, fields: {bio: text}}}, collections: {parts: {path: "/items/{id}/parts"}}}}`)
	const kept = `SELECT count(bio), (SELECT count(*) FROM shop.items_parts) FROM shop.items`
	m.quiet()
	a.change(func() { visible = 0 })
	m.fails("credentials")
	m.has("12,12", kept)
	a.change(func() { visible = 1 })
	m.quiet()
	m.has("1,1", kept)
}

func TestARecordThatLeavesTheListIsKeptIfGetServesIt(t *testing.T) {
	t.Parallel()
	a, aged := newAPI(t, stampedItems(3)...), stamped(1, 100, "aged")
	m := mirrorItems(t, a.url, "list: {LIST, incremental: {field: updated, param: since}}"+getItem)
	m.quiet()
	a.remove(1)
	a.change(func() {
		a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
			if r.URL.Path == "/items/1" {
				fmt.Fprint(w, aged)
			}
			return r.URL.Path == "/items/1"
		}
	})
	m.sync(engine.Request{Mode: loaders.ModeOngoing})
	m.has("aged,", `SELECT name, _deleted_at FROM shop.items WHERE id = 1`)

	// No incremental pass covers it, so it is get that keeps it fresh.
	a.change(func() { aged = stamped(1, 100, "changed") })
	plan, err := m.Estimate(t.Context(), "shop", engine.Request{})
	require.NoError(t, err)
	require.Equal(t, plan.Requests, m.quiet().Requests)
	m.has("changed", `SELECT name FROM shop.items WHERE id = 1`)

	m.sync(engine.Request{Clear: true})
	m.has("2 3", `SELECT id FROM shop.items ORDER BY id`)
	require.EqualValues(t, 1, m.quiet().Requests)
}

func TestAPassDoesNotRenewWhatOnlyGetSupplied(t *testing.T) {
	t.Parallel()
	a := newAPI(t, stampedItems(3)...)
	a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == "/items/9" {
			fmt.Fprint(w, stamped(9, 0, "outside"))
		}
		return r.URL.Path == "/items/9"
	}
	m := oneProcess(t, a.url, "ttl: 1h, ", "list: {LIST, incremental: {field: updated, param: since}}"+getItem)
	m.quiet()
	m.sync(engine.Request{Entity: "items", ID: "9"})
	m.exec(`UPDATE freshet.loaders SET since = NULL; UPDATE freshet.fields SET since = NULL; UPDATE freshet.entities SET version = version + 1;
		UPDATE freshet.refs SET listed_at = listed_at - interval '2 hours'`)
	m.has("9", `SELECT DISTINCT id FROM freshet.field_freshness WHERE stale`)
	status, err := m.Status(t.Context(), "shop")
	require.NoError(t, err)
	require.EqualValues(t, 1, status.Entities[0].Loaders[0].Expired)
	a.taken()
	m.quiet()
	require.Equal(t, []string{"200 /items/9"}, a.taken())
}

func TestARecordThatGetRefusesAloneNamesTheKeyThatDeletesIt(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(3)...)
	m := oneProcess(t, a.url, "", "list: {LIST}"+getItem)
	m.quiet()
	a.remove(2)
	a.refuse("/items/2", http.StatusUnauthorized)
	require.NotContains(t, strings.Join(m.fails("responses: [{status: [401, 403], then: gone}]").Errors, " "), "check the source")
	m = m.redefine(a.url, "", `list: {LIST}, get: {path: "/items/{id}", responses: [{status: [401, 403], then: gone}]}`)
	m.quiet()
	m.has("2", deletedItems)
}

func TestA404DoesNotCountAsASyncOfTheFieldsThatOnlyGetSupplies(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(2)...)
	a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path == "/items/1" {
			fmt.Fprint(w, `{"id":1,"name":"item 1","body":"text"}`)
		}
		return r.URL.Path == "/items/1"
	}
	m := mirrorItems(t, a.url, "list: {LIST}"+getItem)
	m.quiet()
	m.sync(engine.Request{Entity: "items", ID: "1"})
	a.remove(2)
	m.quiet()
	a.put(numbered(2)...)
	m.quiet()
	m.has("1", `SELECT id FROM freshet.field_freshness WHERE field = 'body' AND synced_at IS NOT NULL`)
}

func TestTheOldIDOfAMovedRecordIsDeleted(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(3)...)
	m := mirrorItems(t, a.url, "list: {LIST}"+getItem)
	m.quiet()
	a.remove(2)
	a.put(`{"id":20,"name":"item 2"}`)
	a.change(func() {
		a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
			if r.URL.Path == "/items/2" {
				http.Redirect(w, r, "/items/20", http.StatusMovedPermanently)
			}
			return r.URL.Path == "/items/2"
		}
	})
	m.quiet()
	m.has("2", deletedItems)
}
