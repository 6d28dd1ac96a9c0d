package ddl

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/feed"
	"github.com/freshet-sync/freshet/internal/changes/replica"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/testing/storagetest"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

// site is a mirror of a shop, with a client of its feed and perhaps a replica.
type site struct {
	*shop
	t           *testing.T
	e, follower *engine.Engine
	cursor      string
	fed         map[string]record
}

func newSite(t *testing.T, changes ...func(*loaders.Source)) *site {
	s := &site{shop: newShop(), t: t, fed: map[string]record{}}
	cfg := testengine.Config(t, s.source(changes...))
	cfg.ShutdownGrace = 10 * time.Millisecond
	s.e = testengine.Open(t, cfg)
	return s
}

// reconfigure stands for a restart with another definition.
func (s *site) reconfigure(changes ...func(*loaders.Source)) {
	cfg := s.e.Config
	cfg.Sources = []config.Source{{Source: s.source(changes...), Replicate: cfg.Sources[0].Replicate}}
	s.e.Close()
	s.e = testengine.Open(s.t, cfg)
}

func (s *site) replicate() {
	where := &config.Replicate{URL: storagetest.Memory(s.t).URL}
	s.e.Config.Sources[0].Replicate = where
	cfg := testengine.Config(s.t, loaders.Source{Name: "shop", Local: true})
	cfg.Sources[0].Replicate = where
	s.follower = testengine.Open(s.t, cfg)
}

func (s *site) exec(sql string) {
	s.t.Helper()
	_, err := s.e.Pool.Exec(s.t.Context(), sql)
	require.NoError(s.t, err, sql)
}

func (s *site) text(sql string) string {
	s.t.Helper()
	return testengine.Value[string](s.t, s.e, `SELECT coalesce((`+sql+`)::text, 'null')`)
}

func (s *site) sync() *engine.Run {
	s.t.Helper()
	return testengine.Complete(s.t, s.e, "shop", engine.Request{})
}

// interrupt stops a sync once it has stored two pages of users, as Ctrl-C does.
func (s *site) interrupt(req engine.Request) {
	s.t.Helper()
	stall := make(chan struct{})
	s.with(func() { s.stall = stall })
	ctx, cancel := context.WithCancel(s.t.Context())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		_, _ = s.e.Sync(ctx, "shop", req)
	}()
	select {
	case <-stall:
		testenv.Eventually(s.t, "two pages are stored", func() bool {
			return s.text(`SELECT max((work #>> '{page,seen,pages}')::int) FROM freshet.tasks WHERE entity = 'users'`) == "2"
		})
	case <-ended:
		s.t.Error("the sync did not ask for a third page")
	}
	cancel()
	<-ended
}

// sent requires the shop to have got these writes and no others.
func (s *site) sent(want ...string) {
	s.t.Helper()
	writes, _ := s.taken()
	require.ElementsMatch(s.t, want, writes)
}

const (
	liveUsers = `
		SELECT coalesce(jsonb_object_agg(id, jsonb_strip_nulls(jsonb_build_object('name', name, 'age', age, 'city', city))), '{}')::text
		FROM shop.users WHERE _deleted_at IS NULL AND _deleted_locally_at IS NULL`
	allMembers = `
		SELECT coalesce(jsonb_object_agg(parent_id, children), '{}')::text FROM (
			SELECT parent_id, jsonb_agg(b.id ORDER BY b.id) AS children
			FROM shop.teams_badges LEFT JOIN shop.badges b ON b.id = child_id AND b.team = parent_id AND b._deleted_at IS NULL GROUP BY 1) m`
)

func compared[K comparable](users map[K]record) string {
	kept := map[string]record{}
	for id, user := range users {
		if user["_deleted_at"] == nil {
			user = maps.Clone(user)
			maps.DeleteFunc(user, func(key string, value any) bool {
				return value == nil || key != "name" && key != "age" && key != "city"
			})
			kept[fmt.Sprint(id)] = user
		}
	}
	text, _ := json.Marshal(kept)
	return string(text)
}

// converged requires the tables, the feed's client and the replica to equal the shop, and nothing to be stale.
func (s *site) converged() {
	s.t.Helper()
	var users string
	var members []byte
	s.with(func() {
		users = compared(s.users)
		members, _ = json.Marshal(s.badges)
	})
	require.JSONEq(s.t, users, s.text(liveUsers), "the table")
	require.JSONEq(s.t, string(members), s.text(allMembers), "the members")
	require.Equal(s.t, "null", s.text(`SELECT min(entity || ' ' || id || ' ' || field) FROM freshet.field_freshness WHERE stale`))
	require.Equal(s.t, s.text(`SELECT count(*) FROM freshet.refs WHERE state = 1`), s.text(`SELECT sum(refs) FROM freshet.live_counts`))
	s.follow()
	require.JSONEq(s.t, users, compared(s.fed), "the feed")
	if s.follower == nil {
		return
	}
	for _, e := range []*engine.Engine{s.e, s.follower} {
		_, err := e.Replicate(s.t.Context(), "shop", replica.Options{})
		require.NoError(s.t, err)
	}
	require.JSONEq(s.t, users, testengine.Value[string](s.t, s.follower, liveUsers), "the replica")
	require.JSONEq(s.t, string(members), testengine.Value[string](s.t, s.follower, allMembers), "the replica's members")
}

// follow reads the feed as a client does, and reports whether it had to start over.
func (s *site) follow() (expired bool) {
	for more := true; more; {
		page, err := feed.New(s.e.Pool).Read(s.t.Context(), "shop", s.cursor, 100)
		if errors.Is(err, changelog.ErrExpired) && !expired {
			s.cursor, s.fed, expired = "", map[string]record{}, true
			continue
		}
		require.NoError(s.t, err)
		for _, document := range page.Updates["users"] {
			var values record
			require.NoError(s.t, json.Unmarshal(document, &values))
			id := fmt.Sprint(values["_id"])
			if s.fed[id] == nil {
				s.fed[id] = record{}
			}
			if maps.Copy(s.fed[id], values); values["_replaced_by"] != nil {
				delete(s.fed, id)
			}
		}
		s.cursor, more = page.Cursor, page.More
	}
	return expired
}
