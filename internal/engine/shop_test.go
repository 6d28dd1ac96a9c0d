package engine_test

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

// shop is a source in memory: users with a profile and a score, and teams of users.
type shop struct {
	mu      sync.Mutex
	users   map[int]user
	teams   map[int][]int
	calls   map[string]int
	fail    func(loader string, id int) error // asked before each answer
	arrived func(loader string, id int)       // called after the answer was read, before it is returned
}

type user struct {
	Name, Bio string
	Score     int
}

const shopPage = 10

func newShop(users int) *shop {
	s := &shop{users: map[int]user{}, teams: map[int][]int{}, calls: map[string]int{}}
	for id := 1; id <= users; id++ {
		s.users[id] = user{Name: fmt.Sprint("user ", id), Bio: fmt.Sprint("bio ", id), Score: id}
	}
	return s
}

func (s *shop) change(fn func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fn()
}

// taken returns the calls since it was last asked, by loader.
func (s *shop) taken() map[string]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	calls := s.calls
	s.calls = map[string]int{}
	return calls
}

func (s *shop) answer(loader string, id int, read func() error) error {
	s.mu.Lock()
	s.calls[loader]++
	var err error
	if s.fail != nil {
		err = s.fail(loader, id)
	}
	if err == nil {
		err = read()
	}
	arrived := s.arrived
	s.mu.Unlock()
	if arrived != nil {
		arrived(loader, id)
	}
	return err
}

func (s *shop) record(id int) json.RawMessage {
	return fmt.Appendf(nil, `{"id":%d,"name":%q}`, id, s.users[id].Name)
}

func (s *shop) pages(loader string, ids func(parent int) []int, record func(int) json.RawMessage) func(context.Context, loaders.PageRequest) (loaders.Page, error) {
	return func(_ context.Context, req loaders.PageRequest) (page loaders.Page, err error) {
		after, _ := strconv.Atoi(req.Cursor)
		parent := 0
		if req.Parent != nil {
			parent, _ = strconv.Atoi(req.Parent.ID)
		}
		err = s.answer(loader, after, func() error {
			rest := slices.DeleteFunc(slices.Sorted(slices.Values(ids(parent))), func(id int) bool { return id <= after })
			for _, id := range rest[:min(len(rest), shopPage)] {
				page.Records = append(page.Records, record(id))
			}
			if len(rest) > shopPage {
				page.Next = strconv.Itoa(rest[shopPage-1])
			}
			return nil
		})
		return page, err
	}
}

func (s *shop) perRef(loader string, record func(id int) json.RawMessage) func(context.Context, []loaders.Target) ([]loaders.Answer, error) {
	return func(_ context.Context, targets []loaders.Target) (answers []loaders.Answer, err error) {
		first, _ := strconv.Atoi(targets[0].ID)
		err = s.answer(loader, first, func() error {
			for _, target := range targets {
				id, _ := strconv.Atoi(target.ID)
				if _, ok := s.users[id]; ok {
					answers = append(answers, loaders.Answer{ID: target.ID, Record: record(id)})
				} else {
					answers = append(answers, loaders.Answer{ID: target.ID, Err: loaders.ErrNotFound})
				}
			}
			return nil
		})
		return answers, err
	}
}

func (s *shop) profile() loaders.Loader {
	return loaders.Loader{
		Name: "profile", TTL: time.Hour, Fields: []loaders.Field{{Name: "bio", Type: loaders.Text}},
		Load: s.perRef("profile", func(id int) json.RawMessage { return fmt.Appendf(nil, `{"bio":%q,"name":"not mine"}`, s.users[id].Bio) }),
	}
}

func (s *shop) scores() loaders.Loader {
	return loaders.Loader{
		Name: "scores", TTL: time.Hour, BatchSize: 20, Fields: []loaders.Field{{Name: "score", Type: loaders.Integer}},
		Load: s.perRef("scores", func(id int) json.RawMessage { return fmt.Appendf(nil, `{"score":%d}`, s.users[id].Score) }),
	}
}

// source has users with a list and get, and the given further loaders.
func (s *shop) source(more ...loaders.Loader) loaders.Source {
	return loaders.Source{
		Name: "shop", Retry: loaders.Retry{MaxAttempts: 2, MinBackoff: time.Millisecond, MaxBackoff: 5 * time.Millisecond},
		Entities: []loaders.Entity{{
			Name:    "users",
			List:    &loaders.List{TTL: time.Hour, Stable: true, Page: s.pages("list", func(int) []int { return slices.Collect(maps.Keys(s.users)) }, s.record)},
			Get:     &loaders.Loader{Load: s.perRef("get", s.record)},
			Loaders: more,
		}},
	}
}

func (s *shop) teamsEntity() loaders.Entity {
	return loaders.Entity{
		Name: "teams",
		List: &loaders.List{TTL: time.Hour, Stable: true, Page: s.pages("teams",
			func(int) []int { return slices.Collect(maps.Keys(s.teams)) },
			func(id int) json.RawMessage { return fmt.Appendf(nil, `{"id":%d,"slug":"team-%d"}`, id, id) })},
		Collections: []loaders.Collection{{
			Name: "members", Entity: "users", TTL: time.Hour, Stable: true,
			Page: s.pages("members", func(team int) []int { return s.teams[team] }, s.record),
		}},
	}
}

// mirrored returns the live users in the mirror.
func mirrored(t *testing.T, e *engine.Engine) map[int]user {
	t.Helper()
	return testengine.Value[map[int]user](t, e, `SELECT coalesce(json_object_agg(id, u), '{}') FROM shop.users u WHERE _deleted_at IS NULL`)
}

func open(t *testing.T, sources ...loaders.Source) *engine.Engine {
	t.Helper()
	return testengine.Open(t, testengine.Config(t, sources...))
}

// reopen is a later process of the same installation, with other sources.
func reopen(t *testing.T, e *engine.Engine, sources ...loaders.Source) *engine.Engine {
	t.Helper()
	cfg := e.Config
	cfg.Sources = slices.Repeat(cfg.Sources[:1], len(sources))
	for i, source := range sources {
		cfg.Sources[i].Source = source
	}
	return testengine.Open(t, cfg)
}

func syncShop(t *testing.T, e *engine.Engine) *engine.Run {
	t.Helper()
	return testengine.Complete(t, e, "shop", engine.Request{})
}

func invalidate(t *testing.T, e *engine.Engine, entity string, ids []string, fields ...string) {
	t.Helper()
	_, err := e.Invalidate(t.Context(), engine.Invalidation{Source: "shop", Entity: entity, IDs: ids, Fields: fields})
	require.NoError(t, err)
}

func staleFields(t *testing.T, e *engine.Engine) []string {
	t.Helper()
	return testengine.Value[[]string](t, e, `SELECT array_agg(id || '.' || field ORDER BY id, field) FROM freshet.field_freshness WHERE stale`)
}
