package engine_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

func TestSecondSyncWithinTheTTLMakesNoRequest(t *testing.T) {
	t.Parallel()
	s := newShop(45)
	e := open(t, s.source(s.profile(), s.scores()))

	first := syncShop(t, e)
	require.Equal(t, map[string]int{"list": 5, "profile": 45, "scores": 3}, s.taken())
	require.Equal(t, s.users, mirrored(t, e))
	require.EqualValues(t, 53, first.Requests)
	require.EqualValues(t, 45, first.Inserted)
	require.Empty(t, staleFields(t, e))

	second := syncShop(t, e)
	require.Empty(t, s.taken())
	require.EqualValues(t, 3*45, second.SkippedFresh)
	require.EqualValues(t, 53, second.RequestsSaved)
}

func TestOnlyTheExpiredLoaderIsCalled(t *testing.T) {
	t.Parallel()
	s := newShop(5)
	scores := s.scores()
	scores.Fields[0].TTL = time.Microsecond
	e := open(t, s.source(s.profile(), scores))
	syncShop(t, e)
	s.taken()

	s.users[2] = user{Name: "new name", Bio: "new bio", Score: 99}
	run := syncShop(t, e)
	require.Equal(t, map[string]int{"scores": 1}, s.taken())
	require.Equal(t, user{Name: "user 2", Bio: "bio 2", Score: 99}, mirrored(t, e)[2])
	require.EqualValues(t, 1, run.Updated)
}

func TestFullModeRewritesNoUnchangedRow(t *testing.T) {
	t.Parallel()
	s := newShop(25)
	e := open(t, s.source(s.profile(), s.scores()))
	syncShop(t, e)
	const versions = `SELECT array_agg(xmin::text || ctid::text ORDER BY id) FROM shop.users`
	before, logged := testengine.Value[[]string](t, e, versions), testengine.Value[int](t, e, `SELECT count(*) FROM freshet.changes`)
	s.taken()

	run := testengine.Complete(t, e, "shop", engine.Request{Mode: loaders.ModeFull})
	require.Equal(t, map[string]int{"list": 3, "profile": 25, "scores": 2}, s.taken())
	require.EqualValues(t, 75, run.Unchanged)
	require.Equal(t, before, testengine.Value[[]string](t, e, versions))
	require.Equal(t, logged, testengine.Value[int](t, e, `SELECT count(*) FROM freshet.changes`))
}

func TestAFailingRefStaysStaleAndStopsNoOther(t *testing.T) {
	t.Parallel()
	s := newShop(5)
	s.fail = func(loader string, id int) error {
		if loader == "profile" && id == 3 {
			return errors.New("status 500")
		}
		return nil
	}
	e := open(t, s.source(s.profile(), s.scores()))

	run := testengine.Sync(t, e, "shop", engine.Request{})
	require.Equal(t, "incomplete", run.Status)
	require.Equal(t, []string{"shop.users.profile: id 3: status 500 (after 2 attempts)"}, run.Errors)
	require.EqualValues(t, 1, run.Failed)
	require.Equal(t, []string{"3.bio"}, staleFields(t, e))
	status, err := e.Status(t.Context(), "shop")
	require.NoError(t, err)
	require.Equal(t, "status 500", status.Entities[0].Failures[0].Error)
	require.EqualValues(t, 1, status.Entities[0].Loaders[1].NeverSynced)

	s.fail = nil
	s.taken()
	testengine.Complete(t, e, "shop", engine.Request{Kind: "heal"})
	require.Equal(t, map[string]int{"profile": 1}, s.taken())
	require.Equal(t, s.users, mirrored(t, e))
}

func TestAbsenceFromAFullScanDeletesReversibly(t *testing.T) {
	t.Parallel()
	s := newShop(25)
	e := open(t, s.source(s.profile(), s.scores()))
	syncShop(t, e)

	gone := s.users[7]
	delete(s.users, 7)
	run := testengine.Complete(t, e, "shop", engine.Request{Mode: loaders.ModeOngoing})
	require.EqualValues(t, 1, run.Deleted)
	require.Equal(t, s.users, mirrored(t, e))

	gone.Bio = "back, and changed meanwhile"
	s.users[7] = gone
	testengine.Complete(t, e, "shop", engine.Request{Mode: loaders.ModeOngoing})
	require.Equal(t, s.users, mirrored(t, e))
}

func TestAMarkMakesOneRequestInAFleet(t *testing.T) {
	t.Parallel()
	s := newShop(25)
	s.teams[1], s.teams[2] = []int{1, 2}, []int{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12}
	source := s.source(s.profile(), s.scores())
	source.Entities = append(source.Entities, s.teamsEntity())
	e := open(t, source)
	syncShop(t, e)
	require.Equal(t, 14, testengine.Value[int](t, e, `SELECT count(*) FROM shop.teams_members JOIN shop.users ON id = child_id`))
	testengine.Work(t, e)
	s.taken()

	s.change(func() { s.users[4] = user{Name: "user 4", Bio: "moved", Score: 4} })
	invalidate(t, e, "users", []string{"4"}, "bio")
	testenv.Eventually(t, "the mark is served", func() bool { return mirrored(t, e)[4].Bio == "moved" })
	require.Equal(t, map[string]int{"profile": 1}, s.taken())

	s.change(func() { s.users[4] = user{Name: "renamed", Bio: "moved", Score: 4} })
	record, err := e.Read(t.Context(), "shop", "users", "4", 0)
	require.NoError(t, err)
	require.JSONEq(t, `"renamed"`, string(record.Values["name"]))
	require.Equal(t, map[string]int{"get": 1, "profile": 1, "scores": 1}, s.taken())

	estimate, err := e.Estimate(t.Context(), "shop", engine.Request{})
	require.NoError(t, err)
	require.Zero(t, estimate.Requests)
}

func TestAFirstLoadTakesRecordsThatItsPagesRepeat(t *testing.T) {
	t.Parallel()
	const pages, size = 24, 50
	page := func(_ context.Context, req loaders.PageRequest) (page loaders.Page, _ error) {
		n, _ := strconv.Atoi(req.Cursor)
		first := n * size
		if n%4 == 3 {
			first-- // the page before, which may not be committed yet, has it too
		}
		for id := first; id < (n+1)*size; id++ {
			page.Records = append(page.Records, fmt.Appendf(nil, `{"id":%d,"page":%d}`, id, n))
		}
		if n+1 < pages {
			page.Next = strconv.Itoa(n + 1)
		}
		return page, nil
	}
	e := open(t, loaders.Source{Name: "shop", Entities: []loaders.Entity{{Name: "things", List: &loaders.List{TTL: time.Hour, Stable: true, Page: page}}}})
	run := syncShop(t, e)
	require.Equal(t, []int64{pages, pages * size, pages / 4}, []int64{run.Requests, run.Inserted, run.Updated})
	require.Equal(t, pages/4, testengine.Value[int](t, e, `SELECT count(*) FROM shop.things WHERE page = id / 50 + 1`), "the later answer wins")
	require.Equal(t, pages*size, testengine.Value[int](t, e, `SELECT sum(refs) FROM freshet.live_counts`))
	require.Empty(t, staleFields(t, e))
}

func TestNoPageIsRequestedWhileFourAreUncommitted(t *testing.T) {
	t.Parallel()
	s := newShop(40 * shopPage)
	e := open(t, s.source())
	var ahead []int
	s.arrived = func(_ string, after int) {
		stored := testengine.Value[int](t, e, `SELECT count(*) FROM shop.users`)
		s.change(func() { ahead = append(ahead, (after-stored)/shopPage+1) })
	}
	require.NoError(t, e.Apply(t.Context()))
	exec(t, e, `
		CREATE FUNCTION slow_disk() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(0.02); RETURN NULL; END $$;
		CREATE TRIGGER slow_disk AFTER INSERT ON shop.users EXECUTE FUNCTION slow_disk()`)
	syncShop(t, e)
	require.Len(t, ahead, 40)
	require.LessOrEqual(t, slices.Max(ahead), 4)
}

func TestAPageIsNotCommittedIfTheOneBeforeItFails(t *testing.T) {
	t.Parallel()
	s := newShop(100)
	e := open(t, s.source())
	require.NoError(t, e.Apply(t.Context()))
	exec(t, e, `
		CREATE FUNCTION full_disk() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			IF NEW.id::text = '55' THEN RAISE disk_full; END IF;
			RETURN NEW;
		END $$;
		CREATE TRIGGER full_disk BEFORE INSERT ON shop.users FOR EACH ROW EXECUTE FUNCTION full_disk()`)
	require.Equal(t, "incomplete", testengine.Sync(t, e, "shop", engine.Request{}).Status)
	require.Len(t, mirrored(t, e), 50)

	exec(t, e, `DROP TRIGGER full_disk ON shop.users`)
	require.EqualValues(t, 50, syncShop(t, e).Inserted)
}
