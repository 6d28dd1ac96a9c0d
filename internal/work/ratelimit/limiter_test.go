package ratelimit

import (
	"context"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/redisconn"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

// fleet makes the limiters of one installation.
type fleet struct {
	*testing.T
	client redis.UniversalClient
	prefix string
}

func newFleet(t *testing.T, url string) fleet {
	t.Helper()
	client, err := redisconn.Open(t.Context(), url)
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return fleet{t, client, testenv.Namespace(t)}
}

// onBoth runs a test on Redis and on the miniredis that may stand in for it.
func onBoth(t *testing.T, test func(fleet)) {
	t.Run("redis", func(t *testing.T) { t.Parallel(); test(newFleet(t, testenv.Redis(t))) })
	t.Run("miniredis", func(t *testing.T) { t.Parallel(); test(newFleet(t, "redis://"+miniredis.RunT(t).Addr())) })
}

func (f fleet) worker(concurrency int) *Limiter {
	l := New(f.client, f.prefix, concurrency)
	f.Cleanup(l.Close)
	return l
}

func (f fleet) acquire(l *Limiter, r Request) (release func()) {
	f.Helper()
	ctx, cancel := context.WithTimeout(f.Context(), testenv.Patience)
	defer cancel()
	release, err := l.Acquire(ctx, r)
	require.NoError(f, err)
	return release
}

// refused returns until when the request was put off.
func (f fleet) refused(l *Limiter, r Request) time.Time {
	f.Helper()
	r.MaxWait = time.Minute
	_, err := l.Acquire(f.Context(), r)
	var limited *loaders.RateLimitError
	require.ErrorAs(f, err, &limited)
	return limited.Until
}

// waiting acquires in the background and delivers the release.
func (f fleet) waiting(l *Limiter, r Request) chan func() {
	got := make(chan func(), 1)
	go func() {
		if release, err := l.Acquire(f.Context(), r); err == nil {
			got <- release
		}
	}()
	return got
}

func (f fleet) granted(got chan func()) (release func()) {
	f.Helper()
	testenv.Eventually(f, "the request is granted", func() bool { return len(got) > 0 })
	return <-got
}

func (f fleet) awaitClaim(kind string) {
	f.Helper()
	testenv.Eventually(f, "a claim is made", func() bool {
		return f.client.ZCard(f.Context(), f.prefix+":{limits}:"+kind+":shop").Val() > 0
	})
}

func hourly(requests int) Request {
	return Request{Source: "shop", Rate: loaders.Rate{Requests: requests, Per: time.Hour}}
}

func TestNoWindowAtTheSourceExceedsTheRate(t *testing.T) {
	t.Parallel()
	onBoth(t, func(f fleet) {
		r := Request{Source: "shop", Rate: loaders.Rate{Requests: 10, Per: 200 * time.Millisecond}}
		var mu sync.Mutex
		var arrivals []time.Time
		var callers sync.WaitGroup
		for worker := range uint64(3) {
			l := f.worker(16)
			for caller := range uint64(6) {
				callers.Go(func() {
					random := rand.New(rand.NewPCG(worker, caller))
					for range 3 {
						release, err := l.Acquire(f.Context(), r)
						if !assert.NoError(f, err) {
							return
						}
						time.Sleep(time.Duration(random.IntN(80)) * time.Millisecond) // on its way
						mu.Lock()
						arrivals = append(arrivals, time.Now())
						mu.Unlock()
						release()
					}
				})
			}
		}
		callers.Wait()
		require.Len(f, arrivals, 54)
		for i := r.Rate.Requests; i < len(arrivals); i++ {
			require.GreaterOrEqual(f, arrivals[i].Sub(arrivals[i-r.Rate.Requests]), r.Rate.Per)
		}
	})
}

func TestWrittenRequestStopsCountingBeforeItsAnswer(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testenv.Redis(t))
	l := f.worker(4)
	r := Request{Source: "shop", Rate: loaders.Rate{Requests: 1, Per: 2 * time.Second}}
	slow := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		assert.Eventually(t, func() bool {
			l.mu.Lock()
			defer l.mu.Unlock()
			return slices.ContainsFunc(l.sources["shop"].permits, func(p *permit) bool { return p.settled })
		}, testenv.Patience, time.Millisecond)
	}))
	defer slow.Close()

	ctx := Watch(t.Context())
	release, err := l.Acquire(ctx, r)
	require.NoError(t, err)
	defer release()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, slow.URL, nil)
	require.NoError(t, err)
	response, err := slow.Client().Do(request)
	require.NoError(t, err)
	require.NoError(t, response.Body.Close())
}

func TestLongWaitIsRefusedAtOnceAndHoldsNoSeat(t *testing.T) {
	t.Parallel()
	onBoth(t, func(f fleet) {
		l := f.worker(1)
		f.acquire(l, hourly(1))()
		patient := f.waiting(l, hourly(1))
		testenv.Eventually(f, "one waits", func() bool {
			q := &l.source("shop").lines[0]
			q.mu.Lock()
			defer q.mu.Unlock()
			return len(q.waiters) == 1
		})
		require.Greater(f, time.Until(f.refused(l, hourly(1))), 55*time.Minute)
		require.WithinDuration(f, time.Now().Add(time.Hour), f.refused(f.worker(1), hourly(1)), 2*time.Minute)
		f.acquire(l, Request{Source: "other"})()
		require.Empty(f, patient)
	})
}

func TestBackfillLeavesBudgetForUrgentRequests(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testenv.Redis(t))
	l, r := f.worker(4), hourly(100)
	for range 98 {
		f.acquire(l, r)()
	}
	f.refused(l, r)
	r.Urgent = true
	f.acquire(l, r)()
	f.acquire(l, r)()
	f.refused(l, r)
	usage, err := l.Usage(t.Context(), "shop", r.Rate)
	require.NoError(t, err)
	require.Equal(t, Usage{Requests: 100}, usage)
}

func TestConcurrencyHoldsAcrossWorkers(t *testing.T) {
	t.Parallel()
	onBoth(t, func(f fleet) {
		var inFlight atomic.Int32
		var callers sync.WaitGroup
		for range 3 {
			l := f.worker(16)
			for range 20 {
				callers.Go(func() {
					release, err := l.Acquire(f.Context(), Request{Source: "shop", MaxConcurrency: 4})
					if assert.NoError(f, err) {
						assert.LessOrEqual(f, inFlight.Add(1), int32(4))
						time.Sleep(5 * time.Millisecond) // the request
						inFlight.Add(-1)
						release()
					}
				})
			}
		}
		callers.Wait()
	})
}

func TestDeadWorkersLeaseEndsAndALiveOneIsRenewed(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testenv.Redis(t))
	r := Request{Source: "shop", MaxConcurrency: 2}
	live, dead := f.worker(4), f.worker(4)
	f.acquire(live, r)
	f.acquire(dead, r)
	dead.Close()

	f.acquire(f.worker(4), r)
	usage, err := live.Usage(t.Context(), "shop", r.Rate)
	require.NoError(t, err)
	require.Equal(t, 2, usage.InFlight)
}

func TestUrgentRequestOvertakesOtherWorkersButNotALeaseHolder(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testenv.Redis(t))
	r := hourly(10)
	r.MaxConcurrency = 1
	busy := f.worker(4)
	release := f.acquire(busy, r)
	ordinary := f.waiting(busy, r)
	f.awaitClaim("starved")
	r.Urgent = true
	urgent := f.waiting(f.worker(4), r)
	f.awaitClaim("urgent")

	r.Urgent, r.Again = false, true
	f.acquire(busy, r)()
	release()
	release = f.granted(urgent)
	require.Empty(t, ordinary)
	release()
	f.granted(ordinary)()
}

func TestWorkerKeepsASeatForUrgentRequests(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testenv.Redis(t))
	l := f.worker(8)
	ordinary, urgent := Request{Source: "shop"}, Request{Source: "shop", Urgent: true}
	var release func()
	for range 7 {
		release = f.acquire(l, ordinary)
	}
	eighth := f.waiting(l, ordinary)
	f.acquire(l, urgent)
	second := f.waiting(l, urgent)
	testenv.Eventually(t, "both wait", func() bool {
		l.seats.mu.Lock()
		defer l.seats.mu.Unlock()
		return len(l.seats.ordinary.waiters) == 1 && len(l.seats.urgent.waiters) == 1
	})
	f.acquire(l, Request{Source: "shop", Again: true})()

	release()
	release() // frees nothing more
	release = f.granted(second)
	require.Empty(t, eighth)
	release()
	f.granted(eighth)
}

func TestPauseReachesEveryWorkerAndNoOtherSource(t *testing.T) {
	t.Parallel()
	onBoth(t, func(f fleet) {
		until := time.Now().Add(time.Hour)
		require.NoError(f, f.worker(1).Pause(f.Context(), "shop", until))
		require.NoError(f, f.worker(1).Pause(f.Context(), "shop", time.Now().Add(time.Second)))
		require.WithinDuration(f, until, f.refused(f.worker(1), hourly(5)), time.Minute)
		l := f.worker(1)
		testenv.Eventually(f, "it hears of the pause", func() bool { return !l.pausedUntil(f.Context(), l.source("shop")).IsZero() })
		require.WithinDuration(f, until, f.refused(l, Request{Source: "shop", Urgent: true}), time.Minute)

		until = time.Now().Add(100 * time.Millisecond)
		require.NoError(f, l.Pause(f.Context(), "other", until))
		f.acquire(l, Request{Source: "other"})()
		require.False(f, time.Now().Before(until))
	})
}

func TestRedisIsAskedByTimeNotByRequestOrWaiter(t *testing.T) {
	t.Parallel()
	server := testenv.PrivateRedis(t)
	f := newFleet(t, server.URL)
	l, began := f.worker(4), time.Now()
	f.acquire(l, hourly(1))()
	for range 500 {
		f.waiting(l, hourly(1))
	}
	for range 2000 {
		f.acquire(l, Request{Source: "unlimited"})()
	}
	stats := f.client.PoolStats()
	require.Less(t, int(stats.Hits+stats.Misses), 30+2*int(time.Since(began)/pauseCache))
}

func TestCloseEndsWaits(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testenv.Redis(t))
	l := f.worker(1)
	f.acquire(l, Request{Source: "shop"})
	time.AfterFunc(10*time.Millisecond, l.Close)
	_, err := l.Acquire(t.Context(), Request{Source: "shop"})
	require.ErrorIs(t, err, ErrClosed)
}
