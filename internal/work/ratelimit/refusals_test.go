package ratelimit

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

// refuse makes a request when it may, and has it refused. It returns the length of the pause.
func (f fleet) refuse(l *Limiter, wait, patience time.Duration) (paused time.Duration, givenUp bool) {
	f.Helper()
	f.acquire(l, Request{Source: "s", MaxConcurrency: 9})()
	began := time.Now()
	givenUp, err := l.Refuse(f.Context(), Refusal{Source: "s", Began: began, Until: began.Add(wait), Cause: "too fast", Waits: 2, Patience: patience})
	require.NoError(f, err)
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sources["s"].pause.until.Sub(began), givenUp
}

func TestWaitsGrowAcrossTheFleetUntilItGivesUp(t *testing.T) {
	t.Parallel()
	onBoth(t, func(f fleet) {
		const wait = 200 * time.Millisecond
		a, b := f.worker(1), f.worker(1)
		for i, l := range []*Limiter{a, b} {
			paused, givenUp := f.refuse(l, wait, 0)
			require.False(f, givenUp)
			require.Greater(f, paused, wait<<i*3/4)
			require.Empty(f, l.GivenUp(f.Context(), "s"))
		}
		paused, givenUp := f.refuse(a, time.Minute, 0)
		require.True(f, givenUp)
		require.Less(f, paused, 2*time.Minute, "only what the source asks for")
		require.Equal(f, "too fast", b.GivenUp(f.Context(), "s"))
	})
}

func TestTheFleetDoesNotGiveUpBeforeItsPatienceEnds(t *testing.T) {
	t.Parallel()
	f := newFleet(t, testenv.Redis(t))
	l := f.worker(1)
	for range 4 {
		_, givenUp := f.refuse(l, 20*time.Millisecond, time.Hour)
		require.False(t, givenUp)
	}
}

func TestRequestsThatAreRefusedTogetherWaitOutOneQuota(t *testing.T) {
	t.Parallel()
	onBoth(t, func(f fleet) {
		l, began := f.worker(1), time.Now()
		for range 20 {
			givenUp, err := l.Refuse(f.Context(), Refusal{Source: "s", Began: began, Until: began.Add(time.Minute), Waits: 2})
			require.NoError(f, err)
			require.False(f, givenUp)
		}
		usage, err := l.Usage(f.Context(), "s", loaders.Rate{})
		require.NoError(f, err)
		require.WithinDuration(f, began.Add(time.Minute), usage.PausedUntil, 30*time.Second)
	})
}

func TestASuccessOfAnyWorkerEndsASeriesOfRefusals(t *testing.T) {
	t.Parallel()
	onBoth(t, func(f fleet) {
		l := f.worker(1)
		for range 4 {
			_, givenUp := f.refuse(l, 50*time.Millisecond, 0)
			require.False(f, givenUp)
			other := f.worker(1)
			f.acquire(other, Request{Source: "s", MaxConcurrency: 9})()
			other.Served("s", time.Now())
			other.Close()
		}
	})
}
