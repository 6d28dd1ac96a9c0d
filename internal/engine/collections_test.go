package engine_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

func members(t *testing.T, e *engine.Engine) map[int][]int {
	t.Helper()
	return testengine.Value[map[int][]int](t, e, `
		SELECT coalesce(json_object_agg(parent_id, ids), '{}')
		FROM (SELECT parent_id, array_agg(child_id ORDER BY child_id) ids FROM shop.teams_members GROUP BY 1) m`)
}

func upTo(n int) []int {
	ids := make([]int, n)
	for i := range ids {
		ids[i] = i + 1
	}
	return ids
}

func TestACompleteRepageSetsTheMembersAndAnIncompleteOneRemovesNone(t *testing.T) {
	t.Parallel()
	s := newShop(30)
	s.teams[1], s.teams[2] = []int{1, 2}, upTo(25)
	source := s.source()
	source.Entities = append(source.Entities, s.teamsEntity())
	e := open(t, source)
	syncShop(t, e)
	require.Equal(t, s.teams, members(t, e))
	require.Equal(t, map[string]int{"list": 3, "teams": 1, "members": 4}, s.taken())
	syncShop(t, e)
	require.Empty(t, s.taken())

	s.teams[1], s.teams[2] = []int{2, 3}, upTo(26)[1:]
	s.fail = func(_ string, after int) error {
		if after > 20 {
			return errors.New("status 500")
		}
		return nil
	}
	invalidate(t, e, "teams", []string{"1", "2"}, "members")
	require.Equal(t, "incomplete", testengine.Sync(t, e, "shop", engine.Request{}).Status)
	require.Equal(t, map[int][]int{1: {2, 3}, 2: upTo(25)}, members(t, e))
	require.Equal(t, []string{"2.members"}, staleFields(t, e))

	s.fail = nil
	s.taken()
	syncShop(t, e)
	require.Equal(t, s.teams, members(t, e))
	require.Equal(t, map[string]int{"members": 3}, s.taken())

	testengine.Work(t, e)
	s.change(func() { s.teams[2] = upTo(12) })
	invalidate(t, e, "teams", []string{"2"}, "members")
	testenv.Eventually(t, "the fleet re-pages the collection", func() bool { return slices.Equal(members(t, e)[2], upTo(12)) })
	require.Equal(t, map[string]int{"members": 2}, s.taken())
}

func TestAMemberSkippedByShiftingPagesIsNotRemoved(t *testing.T) {
	t.Parallel()
	s := newShop(15)
	s.teams[1] = upTo(15)
	teams := s.teamsEntity()
	shift := false
	teams.Collections[0].Stable = false
	teams.Collections[0].Page = func(_ context.Context, req loaders.PageRequest) (loaders.Page, error) {
		if req.Cursor == "" {
			return pageOf("second", s.teams[1][:10]...), nil
		}
		if shift {
			s.teams[1], shift = s.teams[1][1:], false
		}
		return pageOf("", s.teams[1][10:]...), nil
	}
	source := s.source()
	source.Entities = append(source.Entities, teams)
	e := open(t, source)
	syncShop(t, e)
	shift = true
	invalidate(t, e, "teams", []string{"1"}, "members")
	syncShop(t, e)
	require.Contains(t, members(t, e)[1], 11)
}

// forge has projects, whose tickets have comments. It notes the paths that it would be asked for.
type forge struct {
	mu    sync.Mutex
	paths []string
	title string
}

func (f *forge) asked(format string, args ...any) string {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.paths = append(f.paths, fmt.Sprintf(format, args...))
	return f.title
}

func (f *forge) taken() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	paths := f.paths
	f.paths = nil
	slices.Sort(paths)
	return paths
}

func records(texts ...string) (page loaders.Page) {
	for _, text := range texts {
		page.Records = append(page.Records, []byte(text))
	}
	return page
}

func (f *forge) source() loaders.Source {
	return loaders.Source{Name: "shop", Entities: []loaders.Entity{{
		Name: "projects",
		List: &loaders.List{TTL: time.Hour, Page: func(context.Context, loaders.PageRequest) (loaders.Page, error) {
			return records(`{"id":1,"owner":{"login":"a/b"}}`), nil
		}},
		Collections: []loaders.Collection{{
			Name: "tickets", Entity: "tickets", TTL: time.Hour, Needs: []string{"owner.login"},
			Page: func(_ context.Context, req loaders.PageRequest) (loaders.Page, error) {
				title := f.asked("%s tickets", req.Parent.Fields["owner.login"])
				return records(`{"id":"t1","number":7,"title":"`+title+`"}`, `{"id":"t2","number":8}`), nil
			},
		}},
	}, {
		Name: "tickets",
		Collections: []loaders.Collection{{
			Name: "comments", Entity: "comments", TTL: time.Hour, Needs: []string{"parent.owner.login", "number"},
			Page: func(_ context.Context, req loaders.PageRequest) (loaders.Page, error) {
				number := req.Parent.Fields["number"]
				f.asked("%s ticket %s comments", req.Parent.Fields["parent.owner.login"], number)
				return records(`{"id":` + number + `00,"text":"hello"}`), nil
			},
		}},
	}, {Name: "comments"}}}
}

func TestChildrenHaveCollectionsAndUseTheirParentsFields(t *testing.T) {
	t.Parallel()
	f := &forge{title: "first"}
	e := open(t, f.source())
	syncShop(t, e)
	require.Equal(t, []string{"a/b ticket 7 comments", "a/b ticket 8 comments", "a/b tickets"}, f.taken())
	require.Equal(t, []string{"t1 700 hello", "t2 800 hello"}, testengine.Value[[]string](t, e, `
		SELECT array_agg(concat_ws(' ', t.id, c.id, c.text) ORDER BY 1)
		FROM shop.tickets t JOIN shop.tickets_comments m ON m.parent_id = t.id JOIN shop.comments c ON c.id = m.child_id`))
	require.Empty(t, staleFields(t, e))

	f.title = "second"
	invalidate(t, e, "tickets", []string{"t1"}, "title")
	syncShop(t, e)
	require.Equal(t, []string{"a/b tickets"}, f.taken(), "a child with no get is refreshed by its parent's collection")
	require.Equal(t, "second", testengine.Value[string](t, e, `SELECT title FROM shop.tickets WHERE id = 't1'`))
	require.Empty(t, staleFields(t, e))

	testengine.Complete(t, e, "shop", engine.Request{Entity: "comments", Mode: loaders.ModeFull})
	require.Equal(t, []string{"a/b ticket 7 comments", "a/b ticket 8 comments"}, f.taken(), "and so is one that is synced by itself")
	_, _, err := e.Start(t.Context(), "shop", engine.Request{Entity: "comments", ID: "700"})
	require.ErrorContains(t, err, "no loader of shop.comments takes an id")
}

func TestUnknownTargetsOfRefFieldsAreLoadedToTheEndOfTheChain(t *testing.T) {
	t.Parallel()
	f := &forge{title: "3"}
	e := open(t, loaders.Source{Name: "shop", Entities: []loaders.Entity{{
		Name: "orders", Fields: []loaders.Field{{Name: "seller", Ref: "staff"}},
		List: &loaders.List{TTL: time.Hour, Page: func(context.Context, loaders.PageRequest) (loaders.Page, error) {
			return records(`{"id":1,"seller":`+f.asked("orders")+`}`, `{"id":2,"seller":3}`, `{"id":3,"seller":null}`), nil
		}},
	}, {
		Name: "staff", Fields: []loaders.Field{{Name: "boss", Ref: "staff"}},
		Get: &loaders.Loader{TTL: time.Hour, Load: func(_ context.Context, targets []loaders.Target) ([]loaders.Answer, error) {
			f.asked("staff %s", targets[0].ID)
			id, _ := strconv.Atoi(targets[0].ID)
			if id == 0 {
				return nil, loaders.ErrNotFound
			}
			return []loaders.Answer{{Record: fmt.Appendf(nil, `{"id":%d,"boss":%d}`, id, id-1)}}, nil
		}},
	}}})
	const staff = `SELECT array_agg(id ORDER BY id) FROM shop.staff`
	syncShop(t, e)
	require.Equal(t, []string{"orders", "staff 0", "staff 1", "staff 2", "staff 3"}, f.taken())
	require.Equal(t, []int{1, 2, 3}, testengine.Value[[]int](t, e, staff))
	syncShop(t, e)
	require.Empty(t, f.taken(), "a target that does not exist is not asked for again")

	f.title = "5"
	testengine.Work(t, e)
	invalidate(t, e, "orders", []string{"1"})
	testenv.Eventually(t, "a reactive load's targets are loaded", func() bool { return len(testengine.Value[[]int](t, e, staff)) == 5 })
	require.Equal(t, []string{"orders", "staff 4", "staff 5"}, f.taken())
}

func TestACollectionThatSaysLessThanGetLeavesItsChildrenToGet(t *testing.T) {
	t.Parallel()
	s := newShop(3)
	s.teams[1] = []int{1, 2}
	teams := s.teamsEntity()
	teams.Collections[0].Page = func(context.Context, loaders.PageRequest) (loaders.Page, error) { return pageOf("", 1, 2), nil }
	source := s.source()
	users := &source.Entities[0]
	users.List, users.Get.TTL, users.Fields = nil, time.Hour, []loaders.Field{{Name: "name"}}
	source.Entities = append(source.Entities, teams)
	e := open(t, source)
	syncShop(t, e)
	require.Equal(t, map[string]int{"teams": 1, "get": 2}, s.taken())
	require.Equal(t, map[int]user{1: {Name: "user 1"}, 2: {Name: "user 2"}}, mirrored(t, e))
	require.Equal(t, s.teams, members(t, e))
}

func TestAnOrphanWhoseGetNeedsAParentCannotBeReadFresh(t *testing.T) {
	t.Parallel()
	s := newShop(2)
	s.teams[1] = []int{1, 2}
	source := s.source()
	source.Entities[0].List, source.Entities[0].Get.Needs = nil, []string{"parent.id"}
	source.Entities = append(source.Entities, s.teamsEntity())
	e := open(t, source)
	syncShop(t, e)
	s.teams[1] = []int{1}
	testengine.Complete(t, e, "shop", engine.Request{Mode: loaders.ModeFull})
	testengine.Work(t, e)
	_, err := e.Read(t.Context(), "shop", "users", "2", time.Hour)
	require.ErrorContains(t, err, "no parent holds it")
}

func TestNothingIsLoadedForAChildThatNoLiveParentHolds(t *testing.T) {
	t.Parallel()
	s := newShop(3)
	s.teams[1], s.teams[2] = []int{1, 2}, []int{2, 3}
	source := s.source(s.profile())
	users := &source.Entities[0]
	users.List, users.Get = nil, nil
	users.Collections = []loaders.Collection{{
		Name: "pets", Entity: "pets", TTL: time.Hour,
		Page: s.pages("pets", func(user int) []int { return []int{user} }, s.record),
	}}
	source.Entities = append(source.Entities, s.teamsEntity(), loaders.Entity{Name: "pets", Loaders: []loaders.Loader{s.scores()}})
	e := open(t, source)
	syncShop(t, e)
	const kept = `SELECT array_agg(DISTINCT entity || ' ' || id) FROM freshet.field_freshness WHERE entity <> 'teams'`
	full := engine.Request{Mode: loaders.ModeFull}

	s.teams[1] = []int{2}
	delete(s.teams, 2)
	delete(s.users, 1)
	delete(s.users, 3)
	s.taken()
	testengine.Complete(t, e, "shop", full)
	require.Equal(t, map[string]int{"teams": 1, "members": 1, "profile": 1, "pets": 1, "scores": 1}, s.taken())
	require.Equal(t, []string{"pets 2", "users 2"}, testengine.Value[[]string](t, e, kept))
	require.Len(t, mirrored(t, e), 3, "leaving a collection is no deletion")
	_, err := e.Read(t.Context(), "shop", "users", "3", time.Hour)
	require.ErrorContains(t, err, "no parent holds it")

	s.teams[2], s.users[3] = []int{3}, user{Name: "user 3", Bio: "back"}
	testengine.Complete(t, e, "shop", engine.Request{Mode: loaders.ModeOngoing})
	require.Equal(t, []string{"pets 2", "pets 3", "users 2", "users 3"}, testengine.Value[[]string](t, e, kept))
	require.Equal(t, "back", mirrored(t, e)[3].Bio)
	require.Empty(t, staleFields(t, e))
}
