package engine_test

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/freshness"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

func heal(t *testing.T, e *engine.Engine) *engine.Run {
	t.Helper()
	return testengine.Complete(t, e, "shop", engine.Request{Kind: "heal"})
}

// age makes it as if the refs' loader in a slot had last run two hours ago.
func age(t *testing.T, e *engine.Engine, column string, ids ...string) {
	t.Helper()
	_, err := e.Pool.Exec(t.Context(), `UPDATE freshet.refs SET `+column+` = `+column+` - interval '2 h' WHERE id = ANY ($1)`, ids)
	require.NoError(t, err)
}

func TestHealingFetchesOnlyWhatWasAddedToTheConfiguration(t *testing.T) {
	t.Parallel()
	s := newShop(25)
	e := open(t, s.source(s.profile()))
	syncShop(t, e)
	s.taken()

	e = reopen(t, e, s.source(s.profile(), s.scores()))
	estimate, err := e.Estimate(t.Context(), "shop", engine.Request{Kind: "heal"})
	require.NoError(t, err)
	require.EqualValues(t, 2, estimate.Requests)
	require.False(t, testengine.Value[bool](t, e, `SELECT EXISTS (SELECT FROM freshet.fields WHERE name = 'score')`), "planning changes nothing")
	heal(t, e)
	require.Equal(t, map[string]int{"scores": 2}, s.taken())

	profile := s.profile()
	profile.Fields = append(profile.Fields, loaders.Field{Name: "nickname", From: "name"})
	e = reopen(t, e, s.source(profile, s.scores()))
	require.NoError(t, e.Apply(t.Context()))
	require.Len(t, staleFields(t, e), 25)
	heal(t, e)
	require.Equal(t, map[string]int{"profile": 25}, s.taken())
	require.Equal(t, 25, testengine.Value[int](t, e, `SELECT count(*) FROM shop.users WHERE nickname = 'not mine'`))
	require.Empty(t, staleFields(t, e))
}

func TestHealLoadsExpiredAndInvalidatedRefsAndFindsNoNewOnes(t *testing.T) {
	t.Parallel()
	s := newShop(45)
	e := open(t, s.source(s.profile()))
	syncShop(t, e)
	s.taken()
	s.users[46] = user{Name: "new"}
	age(t, e, "synced[2]", "3", "4")
	invalidate(t, e, "users", []string{"4", "5"}, "bio")

	require.EqualValues(t, 45+42, heal(t, e).SkippedFresh)
	require.Equal(t, map[string]int{"profile": 3}, s.taken())
	require.Len(t, mirrored(t, e), 45)
}

func TestStaleRefsOfAListAreLoadedTheCheaperWay(t *testing.T) {
	t.Parallel()
	s := newShop(45)
	e := open(t, s.source())
	syncShop(t, e)
	s.taken()
	few, many := []string{"1", "2", "3", "4", "5"}, []string{"1", "2", "3", "4", "5", "6"}
	for _, spoil := range []func(ids []string){
		func(ids []string) { invalidate(t, e, "users", ids) },
		func(ids []string) {
			age(t, e, "listed_at", ids...)
			_, err := e.Pool.Exec(t.Context(), `UPDATE freshet.lists SET passed_at = passed_at - interval '2 h'`)
			require.NoError(t, err)
		},
	} {
		spoil(few)
		heal(t, e)
		require.Equal(t, map[string]int{"get": 5}, s.taken())
		spoil(many)
		heal(t, e)
		require.Equal(t, map[string]int{"list": 5}, s.taken())
		require.Empty(t, staleFields(t, e))
	}
}

func TestAStaticFieldIsLoadedAgainOnlyWhenItIsNamed(t *testing.T) {
	t.Parallel()
	s := newShop(3)
	profile := s.profile()
	profile.TTL, profile.Fields[0].Static = 0, true
	e := open(t, s.source(profile))
	syncShop(t, e)
	s.taken()

	invalidate(t, e, "users", []string{"2"})
	testengine.Complete(t, e, "shop", engine.Request{Mode: loaders.ModeFull})
	require.Equal(t, map[string]int{"list": 1}, s.taken())
	invalidate(t, e, "users", []string{"2"}, "bio")
	require.Equal(t, []string{"2.bio"}, staleFields(t, e))
	syncShop(t, e)
	require.Equal(t, map[string]int{"profile": 1}, s.taken())
}

func TestBulkInvalidationSelectsByValueOrTakesAll(t *testing.T) {
	t.Parallel()
	s := newShop(12)
	s.users[3] = user{Name: "o'brien; --", Score: 8}
	e := open(t, s.source(s.profile(), s.scores()))
	syncShop(t, e)
	mark := func(in engine.Invalidation) (int64, error) {
		in.Source, in.Entity = "shop", "users"
		return e.Invalidate(t.Context(), in)
	}
	refs, err := mark(engine.Invalidation{Where: map[string]string{"score": "8"}, Fields: []string{"bio"}})
	require.NoError(t, err)
	require.EqualValues(t, 2, refs)
	_, err = mark(engine.Invalidation{Where: map[string]string{"name": "o'brien; --", "score": "8"}, Fields: []string{"score"}})
	require.NoError(t, err)
	require.Equal(t, []string{"3.bio", "3.score", "8.bio"}, staleFields(t, e))

	_, err = mark(engine.Invalidation{Where: map[string]string{"score": "high"}})
	require.EqualError(t, err, `"high" is not a value of score, which is of type integer`)
	_, err = mark(engine.Invalidation{All: true, Fields: []string{"bios"}})
	require.ErrorContains(t, err, `unknown field "bios"`)

	s.taken()
	_, err = mark(engine.Invalidation{All: true})
	require.NoError(t, err)
	require.Len(t, staleFields(t, e), 12*4)
	syncShop(t, e)
	require.Equal(t, map[string]int{"list": 2, "profile": 12, "scores": 1}, s.taken())
}

func TestScheduledRunsLeaveARefAloneWhileItBacksOff(t *testing.T) {
	t.Parallel()
	s := newShop(2)
	s.fail = func(loader string, id int) error {
		if loader == "profile" && id == 2 {
			return loaders.Permanent(errors.New("status 403"))
		}
		return nil
	}
	e := open(t, s.source(s.profile()))
	for range 12 {
		testengine.Sync(t, e, "shop", engine.Request{})
	}
	require.Equal(t, 13, s.taken()["profile"], "a sync that someone asks for always tries")
	require.Equal(t, 2048*time.Second, testengine.Value[time.Duration](t, e, `SELECT retry_at - failed_at FROM freshet.failures`))

	run := testengine.Sync(t, e, "shop", engine.Request{Scheduled: true})
	require.Empty(t, s.taken())
	require.Equal(t, []string{"shop.users.profile: id 2 is backing off after: status 403"}, run.Errors)
}

func TestSyncMetaWorksInBulkAndByPages(t *testing.T) {
	t.Parallel()
	s := newShop(5)
	e := open(t, s.source())
	syncShop(t, e)
	e = reopen(t, e, s.source(s.profile()))
	require.NoError(t, e.Apply(t.Context()))
	ctx, meta, bio := t.Context(), e.SyncMeta(), []string{"bio"}
	refs := func(ids ...string) (found []freshness.Ref) {
		for _, id := range ids {
			found = append(found, freshness.Ref{Source: "shop", Entity: "users", ID: id})
		}
		return found
	}
	got := func(found []freshness.Ref, err error) []freshness.Ref {
		require.NoError(t, err)
		return found
	}
	began := testengine.Value[time.Time](t, e, `SELECT clock_timestamp()`)
	require.NoError(t, meta.Invalidate(ctx, refs("2"), bio))
	require.NoError(t, meta.RecordSync(ctx, refs("1", "2", "4"), bio, began))
	require.NoError(t, meta.RecordSync(ctx, refs("1"), bio, began.Add(-time.Minute)))

	for id, invalidated := range map[string]bool{"1": false, "2": true} {
		state, err := meta.State(ctx, refs(id)[0], "bio")
		require.NoError(t, err)
		require.True(t, state.SyncedAt.Equal(began), "an earlier time replaces no later one")
		require.Equal(t, invalidated, state.Invalidated, "a mark outlasts a load that began before it")
	}
	require.Equal(t, refs("5", "2", "99"), got(meta.FilterStale(ctx, refs("5", "4", "2", "99"), bio)))
	require.Empty(t, got(meta.FilterStale(ctx, refs("5", "2"), []string{"name"})))
	require.Equal(t, refs("2", "3"), got(meta.FindStale(ctx, "shop", "users", nil, freshness.Page{Limit: 2})))
	require.Equal(t, refs("5"), got(meta.FindStale(ctx, "shop", "users", nil, freshness.Page{After: "3", Limit: 2})))
	require.Equal(t, refs("3", "5"), got(meta.FindNeverSynced(ctx, "shop", "users", bio, freshness.Page{})))
	require.ErrorContains(t, meta.RecordSync(ctx, refs("1"), []string{"id"}, began), "name shares its loader")
}

func TestAnUnknownIDThatTheSourceRefusesFailsOnlyOneRun(t *testing.T) {
	t.Parallel()
	s := newShop(30)
	e := open(t, s.source(s.profile()))
	syncShop(t, e)
	s.fail = func(string, int) error { return loaders.Permanent(errors.New("status 400")) }
	invalidate(t, e, "users", []string{"mistyped"})
	require.Equal(t, "incomplete", testengine.Sync(t, e, "shop", engine.Request{}).Status)
	s.taken()
	syncShop(t, e)
	require.Empty(t, s.taken())

	invalidate(t, e, "users", []string{"1"}, "name")
	for range 2 {
		require.Equal(t, "incomplete", testengine.Sync(t, e, "shop", engine.Request{}).Status, "a known ref stays owed")
	}
	exec(t, e, `UPDATE freshet.failures SET failed_at = failed_at - interval '2 h'`)
	require.NoError(t, syncmeta.PruneFailures(t.Context(), e.Pool))
	require.Equal(t, []string{"1"}, testengine.Value[[]string](t, e, `SELECT array_agg(id) FROM freshet.failures`))
}
