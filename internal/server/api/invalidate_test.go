package api_test

import (
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hibiken/asynq"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/freshness"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/tasks"
)

func (s *shop) enqueue(id, field string) {
	client := tasks.NewClient(s.engine.Redis, s.config.Namespace)
	require.NoError(s, client.Invalidate(s.Context(), []freshness.Ref{{Source: "shop", Entity: "users", ID: id}}, field))
}

func (s *shop) awaitRow(id int, want string) {
	s.Helper()
	testenv.Eventually(s, "the row is "+want, func() bool { return s.row(id) == want })
}

func TestOneFieldOfOneRecordCostsOneRequestByEveryWayIn(t *testing.T) {
	t.Parallel()
	s := newShop(t, 25).synced().withWorker().withWorker()
	const event = `{"users": [{"id": 2, "bio": "never applied"}]}`
	for i, way := range []func(){
		func() { s.invalidate("bio", 1) },
		func() { s.expect(http.StatusAccepted, changedRoute, event, delivery("user", event)...) },
		func() { s.enqueue("3", "bio") },
	} {
		s.change(i + 1)
		way()
		s.awaitRow(i+1, "v0 v0 v1 v0")
		require.Equal(t, []string{"/users/" + "123"[i:i+1] + "/profile"}, s.settled())
	}
}

func TestATaskFromAnyAsynqClientIsServedArchivedOrLeftForANewerWorker(t *testing.T) {
	t.Parallel()
	s := newShop(t, 3).synced().withWorker()
	queues := s.engine.Queues
	enqueue := func(payload string) string {
		info, err := queues.Client.Enqueue(asynq.NewTask("freshet:invalidate", []byte(payload)), asynq.Queue(s.config.Namespace+":invalidate"))
		require.NoError(t, err)
		return info.ID
	}
	await := func(id string, state asynq.TaskState) (info *asynq.TaskInfo) {
		testenv.Eventually(t, "the task is "+state.String(), func() bool {
			info, _ = queues.Inspector.GetTaskInfo(queues.Invalidate, id)
			return info != nil && info.State == state
		})
		return info
	}
	require.Contains(t, await(enqueue(`{`), asynq.TaskStateArchived).LastErr, "unreadable payload")
	require.Contains(t, await(enqueue(`{"v": 1, "source": "shop", "entity": "users", "ids": ["x"]}`), asynq.TaskStateArchived).LastErr, `"x"`)
	require.Zero(t, await(enqueue(`{"v": 2, "source": "shop", "entity": "users", "ids": [1]}`), asynq.TaskStateRetry).Retried)

	unknown := enqueue(`{"v": 1, "source": "shop", "entity": "users", "ids": [1], "fields": ["nope"]}`)
	testenv.Eventually(t, "its tries are used up", func() bool {
		info, err := queues.Inspector.GetTaskInfo(queues.Invalidate, unknown)
		if err == nil && info.State == asynq.TaskStateRetry {
			_ = queues.Inspector.RunTask(queues.Invalidate, unknown) // its time may just have come
		}
		return err == nil && info.State == asynq.TaskStateArchived && strings.Contains(info.LastErr, `unknown field "nope"`)
	})

	s.change(2)
	enqueue(`{"v": 1, "source": "shop", "entity": "users", "ids": [2], "fields": ["bio"]}`)
	s.awaitRow(2, "v0 v0 v1 v0")
	require.Equal(t, []string{"/users/2/profile"}, s.settled())
}

func TestStaticFieldIsLoadedWhenNamed(t *testing.T) {
	t.Parallel()
	s := newShop(t, 25).synced().withWorker()
	s.change(4)
	s.invalidate("born", 4)
	require.Equal(t, []string{"/users/4"}, s.settled())
	require.Equal(t, "v1 v1 v0 v0", s.row(4))
}

func TestMarkMadeDuringALoadSurvivesIt(t *testing.T) {
	t.Parallel()
	s := newShop(t, 3).synced().withWorker()
	release := s.hold("/profile")
	s.change(2)
	s.invalidate("bio", 2)
	s.awaitRequests(1) // its answer is v1
	s.change(2)
	s.invalidate("bio", 2)
	release()
	require.Equal(t, []string{"/users/2/profile", "/users/2/profile"}, s.settled())
	require.Equal(t, "v0 v0 v2 v0", s.row(2))
}

func TestThousandMarksOnOneRefCoalesce(t *testing.T) {
	t.Parallel()
	s := newShop(t, 3).synced().withWorker()
	began := time.Now()
	var senders sync.WaitGroup
	for range 8 {
		senders.Go(func() {
			for range 125 {
				s.change(2)
				s.invalidate("bio", 2)
			}
		})
	}
	senders.Wait()
	burst := time.Since(began)
	// A burst that goes on is served now and then, so a slow machine may have more.
	require.LessOrEqual(t, len(s.settled()), 5+int(burst.Seconds()), "in %s", burst)
	require.Equal(t, "v0 v0 v1000 v0", s.row(2))
}

func TestMarksOnManyRefsShareBatchedCalls(t *testing.T) {
	t.Parallel()
	s := newShop(t, 100).synced()
	s.change(upTo(100)...)
	for _, id := range upTo(100) {
		s.invalidate("score", id)
	}
	require.Equal(t, []string{"/scores", "/scores"}, s.withWorker().settled())
	require.Equal(t, "v0 v0 v0 v1", s.row(100))
}

func TestUnknownRefIsLoadedWholeOrFoundMissing(t *testing.T) {
	t.Parallel()
	s := newShop(t, 25).synced().withWorker()
	s.change(26)
	s.invalidate("bio", 26)
	require.Equal(t, []string{"/scores", "/users/26", "/users/26/profile"}, s.settled())
	require.Equal(t, "v1 v1 v1 v1", s.row(26))

	s.invalidate("bio", 99)
	require.Equal(t, []string{"/users/99"}, s.settled())
	require.Empty(t, s.row(99))
}

func TestListFieldsAreRefreshedTheCheaperWay(t *testing.T) {
	t.Parallel()
	s := newShop(t, 30).synced().withWorker()
	s.change(upTo(30)...)
	s.invalidate("name", 1, 2)
	require.Equal(t, []string{"/users/1", "/users/2"}, s.settled())
	s.invalidate("name", upTo(20)...)
	require.Equal(t, []string{"/users", "/users", "/users"}, s.settled())
	require.True(t, strings.HasPrefix(s.row(20), "v1"))
}

func TestWithoutGetOneRepageServesAllMarks(t *testing.T) {
	t.Parallel()
	s := newShop(t, 30, func(c *config.Config) { c.Sources[0].Entities[0].Get = nil }).synced()
	s.change(1, 15, 30)
	for _, id := range []int{1, 15, 30} {
		s.invalidate("name", id)
	}
	require.Equal(t, []string{"/users", "/users", "/users"}, s.withWorker().settled())
	require.True(t, strings.HasPrefix(s.row(15), "v1"))
}

func TestBulkInvalidationSelectsRefs(t *testing.T) {
	t.Parallel()
	s := newShop(t, 25)
	s.change(3, 4)
	s.synced().withWorker()
	r := s.expect(http.StatusAccepted, invalidateRoute, `{"entity": "users", "where": {"name": "v1"}, "fields": ["bio"]}`)
	require.Equal(t, "2", r.payload("invalidated"))
	require.Equal(t, []string{"/users/3/profile", "/users/4/profile"}, s.settled())

	r = s.expect(http.StatusAccepted, invalidateRoute, `{"entity": "users", "all": true, "fields": ["score"]}`)
	require.Equal(t, "25", r.payload("invalidated"))
	require.Equal(t, []string{"/scores"}, s.settled())
}

func TestMarksMadeWithNoFleetAreServedByTheNextSyncOnce(t *testing.T) {
	t.Parallel()
	s := newShop(t, 25).synced()
	s.change(1, 2)
	s.invalidate("bio", 1)
	s.enqueue("2", "bio")
	require.Equal(t, 1, testengine.Value[int](t, s.engine, `SELECT count(*) FROM freshet.field_freshness WHERE invalidated`))

	require.EqualValues(t, 2, testengine.Complete(t, s.engine, "shop", engine.Request{}).Requests)
	require.Equal(t, "v0 v0 v1 v0", s.row(2))
	testengine.Complete(t, s.engine, "shop", engine.Request{})
	require.Equal(t, []string{"/users/1/profile", "/users/2/profile"}, s.withWorker().settled())
}

func TestBackfillDoesNotStarveAMark(t *testing.T) {
	t.Parallel()
	for name, rate := range map[string]loaders.Rate{"every slot taken": {}, "the budget spent": {Requests: 100, Per: time.Hour}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newShop(t, 300, func(c *config.Config) { c.Sources[0].RateLimit = rate }).withWorker()
			inFlight := 98
			if rate.Requests == 0 {
				s.hold("/profile")
				inFlight = 30 + 15
			}
			run := s.expect(http.StatusAccepted, "POST /v1/sources/shop/sync", "").payload("id")
			s.awaitRequests(inFlight)

			s.change(300)
			s.invalidate("name", 300)
			testenv.Eventually(t, "the mark is served", func() bool { return strings.HasPrefix(s.row(300), "v1") })
			require.Equal(t, "running", s.expect(http.StatusOK, "GET /v1/runs/"+run, "").payload("status"))
			s.expect(http.StatusOK, "POST /v1/runs/"+run+"/cancel", "")
		})
	}
}

func TestABulkInvalidationDoesNotStarveAMarkThatNeedsTheList(t *testing.T) {
	t.Parallel()
	s := newShop(t, 30, func(c *config.Config) { c.Sources[0].Entities[0].Get = nil }).synced().withWorker()
	release := s.hold("/profile")
	s.expect(http.StatusAccepted, invalidateRoute, `{"entity": "users", "all": true, "fields": ["bio"]}`)
	s.awaitRequests(1)

	s.change(30)
	s.invalidate("name", 30)
	testenv.Eventually(t, "the mark is served", func() bool { return strings.HasPrefix(s.row(30), "v1") })
	release()
	s.settled()
}

func TestRetryAfterPausesEveryWorkerButNoOtherSourceAndSpendsNoAttempt(t *testing.T) {
	t.Parallel()
	const pause = 3 * time.Second
	s := newShop(t, 25).synced().withWorker().withWorker()
	var pausedAt atomic.Pointer[time.Time]
	var early atomic.Int32
	s.interceptWith(func(w http.ResponseWriter, r *http.Request) bool {
		if pausedAt.CompareAndSwap(nil, new(time.Now())) {
			w.Header().Set("Retry-After", "3")
			w.WriteHeader(http.StatusTooManyRequests)
			return true
		}
		if r.URL.Path != "/things" && time.Since(*pausedAt.Load()) < pause {
			early.Add(1)
		}
		return false
	})
	s.change(upTo(25)...)
	run := s.expect(http.StatusAccepted, "POST /v1/sources/shop/sync", `{"mode": "full"}`).payload("id")
	testenv.Eventually(t, "the fleet is paused", func() bool {
		usage, err := s.engine.Limiter.Usage(t.Context(), "shop", loaders.Rate{})
		return err == nil && !usage.PausedUntil.IsZero() || pausedAt.Load() != nil && time.Since(*pausedAt.Load()) > pause
	})
	for _, id := range upTo(5) {
		s.invalidate("bio", id)
	}
	require.Equal(t, "complete", s.expect(http.StatusOK, "GET /v1/runs/"+run+"?wait=1m", "").payload("status"), "with max_attempts 1")
	s.settled()
	require.Zero(t, early.Load())

	require.NoError(t, s.engine.Limiter.Pause(t.Context(), "shop", time.Now().Add(time.Hour)))
	s.invalidate("bio", upTo(25)...)
	s.expect(http.StatusAccepted, "POST /v1/sources/shop/sync", `{"mode": "full"}`)
	run = s.expect(http.StatusAccepted, "POST /v1/sources/other/sync", "").payload("id")
	require.Equal(t, "complete", s.expect(http.StatusOK, "GET /v1/runs/"+run+"?wait=1m", "").payload("status"))
}

func TestFailingRefBacksOffAndIsListed(t *testing.T) {
	t.Parallel()
	s := newShop(t, 3, func(c *config.Config) { c.Sources[0].Retry.MinBackoff = time.Hour }).synced().withWorker()
	s.interceptWith(func(w http.ResponseWriter, _ *http.Request) bool {
		http.Error(w, "out of order", http.StatusInternalServerError)
		return true
	})
	s.invalidate("bio", 2)
	testenv.Eventually(t, "status lists it", func() bool {
		return strings.Contains(s.send("GET /v1/sources/shop/status", "").payload("entities.0.failures.0.error"), "500")
	})
	testengine.Sync(t, s.engine, "shop", engine.Request{Scheduled: true})
	require.Equal(t, []string{"/users/2/profile"}, s.taken())
}

func TestWebhookIsVerifiedMatchedAndCommittedBeforeItsAnswer(t *testing.T) {
	t.Parallel()
	s := newShop(t, 5).synced()
	marked := func() []string {
		return testengine.Value[[]string](t, s.engine, `SELECT array_agg(id || field ORDER BY id, field) FROM freshet.field_freshness WHERE invalidated`)
	}
	const event = `{"users": [{"id": 1}, {"id": "2"}]}`
	s.expect(http.StatusUnauthorized, changedRoute, event, "X-GitHub-Event", "user")
	s.expect(http.StatusUnauthorized, changedRoute, event+" ", delivery("user", event)...)
	s.expect(http.StatusBadRequest, changedRoute, "{", delivery("user", "{")...)
	require.Equal(t, "true", s.expect(http.StatusAccepted, changedRoute, event, delivery("ping", event)...).payload("ignored"))
	require.Equal(t, "true", s.expect(http.StatusAccepted, changedRoute, "{}", delivery("user", "{}")...).payload("ignored"))
	require.Empty(t, marked())

	for range 2 {
		require.Equal(t, "2", s.expect(http.StatusAccepted, changedRoute, event, delivery("user", event)...).payload("invalidated"))
		require.Equal(t, []string{"1bio", "2bio"}, marked())
	}

	const mixed = `{"users": [{"id": "seven"}, {"id": 3}]}`
	require.Contains(t, s.expect(http.StatusBadRequest, changedRoute, mixed, delivery("user", mixed)...).body, "seven")
	require.Contains(t, marked(), "3bio", "one bad id does not lose the others")

	s.expect(http.StatusAccepted, "POST /v1/sources/shop/webhooks/unsigned", `{"id": 4}`)
	require.True(t, slices.Contains(marked(), "4name"), "a field that is not known yet stands for all")
}
