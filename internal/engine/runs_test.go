package engine_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/planner"
)

// hold stops the first answer of a loader for an id until release is called.
func (s *shop) hold(t *testing.T, loader string, id int) (reached <-chan struct{}, release func()) {
	arrived, released := make(chan struct{}), make(chan struct{})
	release = sync.OnceFunc(func() { close(released) })
	var once sync.Once
	s.change(func() {
		s.arrived = func(l string, i int) {
			first := false
			if l == loader && i == id {
				once.Do(func() { first = true })
			}
			if first {
				close(arrived)
				select {
				case <-released:
				case <-t.Context().Done():
				}
			}
		}
	})
	return arrived, release
}

func start(t *testing.T, e *engine.Engine, req engine.Request) (id string, joined bool) {
	t.Helper()
	id, joined, err := e.Start(t.Context(), "shop", req)
	require.NoError(t, err)
	return id, joined
}

func wait(t *testing.T, e *engine.Engine, id string) *engine.Run {
	t.Helper()
	run, err := e.Wait(t.Context(), id)
	require.NoError(t, err)
	return run
}

func TestASyncJoinsTheRunningOneAndAWiderOneFollowsIt(t *testing.T) {
	t.Parallel()
	s := newShop(25)
	s.teams[1] = []int{1}
	source := s.source()
	source.Entities = append(source.Entities, s.teamsEntity())
	e := open(t, source)
	other := reopen(t, e, source)
	reached, release := s.hold(t, "list", 10)
	testengine.Work(t, e)

	narrow, _ := start(t, e, engine.Request{Entity: "users"})
	<-reached
	same, joined := start(t, other, engine.Request{Entity: "users"})
	require.True(t, joined)
	require.Equal(t, narrow, same)
	wide, joined := start(t, other, engine.Request{})
	require.False(t, joined)
	queued, err := e.Run(t.Context(), wide)
	require.NoError(t, err)
	require.Equal(t, "queued", queued.Status)

	release()
	require.EqualValues(t, 25, wait(t, other, same).Inserted)
	require.Equal(t, "complete", wait(t, other, wide).Status)
	require.Equal(t, map[string]int{"list": 3, "teams": 1, "members": 1}, s.taken())
}

func TestAMarkMadeBeforeJoiningIsServedByTheJoinedRun(t *testing.T) {
	t.Parallel()
	s := newShop(5)
	e := open(t, s.source(s.profile()))
	reached, release := s.hold(t, "profile", 5)
	done := make(chan *engine.Run)
	go func() {
		run, _ := e.Sync(t.Context(), "shop", engine.Request{})
		done <- run
	}()
	<-reached
	s.change(func() { s.users[2] = user{Name: "renamed", Bio: "bio 2"} })
	invalidate(t, e, "users", []string{"2"}, "name")
	_, joined := start(t, e, engine.Request{})
	require.True(t, joined)
	release()
	require.Equal(t, "complete", (<-done).Status)
	require.Equal(t, "renamed", mirrored(t, e)[2].Name)
}

func TestAnInterruptedSyncResumesFromItsCheckpoint(t *testing.T) {
	t.Parallel()
	s := newShop(55)
	e := open(t, s.source())
	ctx, interrupt := context.WithCancel(t.Context())
	s.arrived = func(_ string, after int) {
		if after == 20 {
			interrupt()
		}
	}
	_, err := e.Sync(ctx, "shop", engine.Request{})
	require.ErrorIs(t, err, context.Canceled)
	stored, before := len(mirrored(t, e)), s.taken()["list"]
	require.Equal(t, before*shopPage, stored, "every page that was answered is stored")

	run := syncShop(t, reopen(t, e, s.source()))
	require.Equal(t, 6-before, s.taken()["list"])
	require.EqualValues(t, 55, run.Inserted)
}

func TestTheSyncAfterAFailedScanContinuesItAndNeitherDeletes(t *testing.T) {
	t.Parallel()
	s := newShop(55)
	s.fail = func(_ string, after int) error {
		if after == 30 {
			return errors.New("status 503")
		}
		return nil
	}
	e := open(t, s.source())
	require.Equal(t, "incomplete", testengine.Sync(t, e, "shop", engine.Request{}).Status)
	failing := s.fail
	s.fail = nil
	s.taken()
	syncShop(t, e)
	require.Equal(t, map[string]int{"list": 3}, s.taken())
	require.Len(t, mirrored(t, e), 55)

	s.fail = failing
	run := testengine.Sync(t, e, "shop", engine.Request{Mode: loaders.ModeFull})
	require.Equal(t, []string{"shop.users.list: status 503 (after 2 attempts)"}, run.Errors)
	require.Len(t, mirrored(t, e), 55)
}

func TestAStepStartsOnlyWhenTheOneBeforeHasEnded(t *testing.T) {
	t.Parallel()
	s := newShop(100)
	var order []string
	s.fail = func(loader string, _ int) error {
		order = append(order, loader)
		return nil
	}
	cfg := testengine.Config(t, s.source(s.profile(), s.scores()))
	e, err := engine.Open(t.Context(), cfg, engine.Options{Plans: map[string]planner.Plan{"shop": {
		{planner.ForRoot().LoadCollection("users")},
		{planner.ForAll("users").LoadFields("score")},
		{planner.ForOne("users", "7").LoadFields("bio")},
	}}})
	require.NoError(t, err)
	defer e.Close()
	syncShop(t, e)
	require.Equal(t, []string{"list", "scores", "profile"}, slices.Compact(order))
	require.Equal(t, map[string]int{"list": 10, "scores": 5, "profile": 1}, s.taken())
}

func TestForOneLoadsAnUnknownRefAndThenSkipsIt(t *testing.T) {
	t.Parallel()
	s := newShop(30)
	e := open(t, s.source(s.profile(), s.scores()))
	for _, calls := range []map[string]int{{"get": 1, "profile": 1, "scores": 1}, {}} {
		testengine.Complete(t, e, "shop", engine.Request{Entity: "users", ID: "12"})
		require.Equal(t, calls, s.taken())
		require.Equal(t, map[int]user{12: s.users[12]}, mirrored(t, e))
	}
}

func TestTheBacklogOfAStepIsBounded(t *testing.T) {
	t.Parallel()
	s := newShop(600)
	e := open(t, s.source())
	syncShop(t, e)
	e = reopen(t, e, s.source(s.profile()))
	id, _ := start(t, e, engine.Request{Kind: "heal"})
	const owed = `SELECT sum(json_array_length(work -> 'ids')) FROM freshet.tasks`
	require.Equal(t, 16*16, testengine.Value[int](t, e, owed))

	testengine.Work(t, e)
	require.Equal(t, "complete", wait(t, e, id).Status)
	require.Equal(t, 600, s.taken()["profile"])
}

func TestACancelledRunCommitsNothingMore(t *testing.T) {
	t.Parallel()
	s := newShop(55)
	e := open(t, s.source())
	reached, release := s.hold(t, "list", 10)
	stop := testengine.Work(t, e)
	id, _ := start(t, e, engine.Request{})
	<-reached
	testenv.Eventually(t, "the first page is stored", func() bool { return len(mirrored(t, e)) == shopPage })

	require.NoError(t, e.Cancel(t.Context(), id))
	release()
	stop()
	require.Equal(t, "cancelled", wait(t, e, id).Status)
	require.Len(t, mirrored(t, e), shopPage)
	require.Zero(t, testengine.Value[int](t, e, `SELECT count(*) FROM freshet.tasks`))
}

func TestASourceThatIsDownIsNotAskedForEveryRef(t *testing.T) {
	t.Parallel()
	for _, cause := range []error{loaders.ErrUnreachable, loaders.ErrDenied, errors.New("status 500")} {
		s := newShop(1500)
		source := s.source()
		source.Entities[0].List.Page = func(context.Context, loaders.PageRequest) (page loaders.Page, _ error) {
			for id := range s.users {
				page.Records = append(page.Records, s.record(id))
			}
			return page, nil
		}
		source.Entities[0].Loaders = []loaders.Loader{s.profile()}
		s.fail = func(string, int) error { return cause }
		run := testengine.Sync(t, open(t, source), "shop", engine.Request{})
		require.EqualValues(t, 1500, run.Failed, cause)
		require.Contains(t, run.Errors[0], cause.Error())
		require.Less(t, s.taken()["profile"], 1000, cause)
	}
}

func TestWorkThatARateLimitPutsOffAsksTheLimiterAgainSoon(t *testing.T) {
	t.Parallel()
	s := newShop(3 * shopPage)
	source := s.source()
	source.RateLimit = loaders.Rate{Requests: 1, Per: time.Hour}
	e := open(t, source)
	testengine.Work(t, e)
	_, _, err := e.Start(t.Context(), "shop", engine.Request{})
	require.NoError(t, err)
	const putOff = `FROM freshet.tasks WHERE waiting LIKE 'rate limited%'`
	testenv.Eventually(t, "the second page is put off", func() bool { return testengine.Value[int](t, e, `SELECT count(*) `+putOff) > 0 })
	require.True(t, testengine.Value[bool](t, e, `SELECT bool_and(not_before < now() + interval '1 min') FROM freshet.tasks`), "so that a raised limit takes effect")
}

func TestOneBadIDCostsItsBatchOnlyItself(t *testing.T) {
	t.Parallel()
	s := newShop(20)
	scores := s.scores()
	load := scores.Load
	scores.Load = func(ctx context.Context, targets []loaders.Target) ([]loaders.Answer, error) {
		if slices.ContainsFunc(targets, func(target loaders.Target) bool { return target.ID == "13" }) {
			return nil, loaders.Permanent(errors.New("status 400"))
		}
		answers, err := load(ctx, targets)
		return slices.DeleteFunc(answers, func(a loaders.Answer) bool { return a.ID == "5" }), err
	}
	e := open(t, s.source(scores))
	run := testengine.Sync(t, e, "shop", engine.Request{})
	require.EqualValues(t, 2, run.Failed)
	require.Equal(t, []string{"13.score", "5.score"}, staleFields(t, e))
}

func TestALoaderThatPanicsFailsItsRefs(t *testing.T) {
	t.Parallel()
	s := newShop(1)
	profile := s.profile()
	profile.Load = func(context.Context, []loaders.Target) ([]loaders.Answer, error) { panic("a bug") }
	run := testengine.Sync(t, open(t, s.source(profile)), "shop", engine.Request{})
	require.Equal(t, []string{"shop.users.profile: id 1: the loader panicked: a bug"}, run.Errors)
}

func TestPagesThatGoRoundInACircleEndTheScan(t *testing.T) {
	t.Parallel()
	for problem, page := range map[string]func(n int) loaders.Page{
		"same page again":            func(n int) loaders.Page { return pageOf(fmt.Sprint(n+1), n%7) },
		"repeated a next-page token": func(n int) loaders.Page { return loaders.Page{Next: fmt.Sprint(n%7 + 1)} },
	} {
		calls := 0
		source := newShop(0).source()
		source.Entities[0].List.Page = func(context.Context, loaders.PageRequest) (loaders.Page, error) {
			calls++
			return page(calls), nil
		}
		run := testengine.Sync(t, open(t, source), "shop", engine.Request{})
		require.Equal(t, "incomplete", run.Status)
		require.Contains(t, run.Errors[0], problem)
		require.Less(t, calls, 25)
	}
}

func pageOf(next string, ids ...int) loaders.Page {
	page := loaders.Page{Next: next}
	for _, id := range ids {
		page.Records = append(page.Records, fmt.Appendf(nil, `{"id":%d}`, id))
	}
	return page
}

func TestARunThatTheDatabaseKeepsRefusingEndsWithTheCause(t *testing.T) {
	t.Parallel()
	e := open(t, newShop(1).source())
	require.NoError(t, e.Apply(t.Context()))
	exec(t, e, `ALTER TABLE freshet.tasks ADD CONSTRAINT full_up CHECK (false)`)
	id, _ := start(t, e, engine.Request{})
	run, err := e.Run(t.Context(), id)
	require.NoError(t, err)
	require.Contains(t, run.Waiting, "full_up")
	for range 4 {
		e.Runs.AdvanceAll(t.Context(), "shop")
	}
	run = wait(t, e, id)
	require.Equal(t, "incomplete", run.Status)
	require.Contains(t, run.Errors[0], "full_up")
}

func TestARunThatWasInterruptedLongAgoAlsoLoadsWhatHasGoneStaleSince(t *testing.T) {
	t.Parallel()
	s := newShop(3)
	source := s.source(s.profile())
	source.Entities[0].List.TTL = 0
	e := open(t, source)
	s.fail = func(loader string, _ int) error {
		if loader == "profile" {
			return &loaders.RateLimitError{Until: time.Now()}
		}
		return nil
	}
	stop := testengine.Work(t, e)
	interrupted, _ := start(t, e, engine.Request{})
	testenv.Eventually(t, "the list is read", func() bool { return s.taken()["profile"] > 0 })
	stop()
	exec(t, e, `UPDATE freshet.tasks SET touched_at = touched_at - interval '1 day', not_before = NULL`)

	s.fail, s.users[4] = nil, user{Name: "since then", Bio: "new"}
	s.taken()
	require.Equal(t, interrupted, syncShop(t, e).ID)
	require.Equal(t, map[string]int{"list": 1, "profile": 4}, s.taken())
	require.Equal(t, s.users[4], mirrored(t, e)[4])
}
