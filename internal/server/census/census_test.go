package census

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func TestASlowCountIsSharedAndNotWaitedFor(t *testing.T) {
	t.Parallel()
	var counts atomic.Int64
	outcome := make(chan error)
	shop := &tracked{}
	c := &Census{life: t.Context(), sources: map[string]*tracked{"shop": shop}, count: func(context.Context, string) (Count, error) {
		return Count{Hours: []Hour{{Made: counts.Add(1)}}}, <-outcome
	}}
	// finish ends the count under way, and returns when the next one is due.
	finish := func(err error) time.Time {
		ended := shop.ended
		outcome <- err
		<-ended
		return shop.due
	}

	const took = 50 * time.Millisecond
	began := time.Now()
	require.Zero(t, c.Counts(0)["shop"])
	testenv.Eventually(t, "the count to begin", func() bool { return counts.Load() == 1 })
	require.Zero(t, c.Counts(took)["shop"])
	require.Greater(t, finish(nil).Sub(began), restFactor*took)

	shop.due = time.Now().Add(time.Hour)
	first := c.Counts(time.Hour)["shop"]
	require.Equal(t, []Hour{{Made: 1}}, first.Hours)

	shop.due = time.Time{}
	require.Equal(t, first, c.Counts(0)["shop"], "the last count stands in for the one under way")
	failure := errors.New("no connection")
	finish(failure)
	require.Equal(t, Count{Hours: first.Hours, Err: failure}, c.Counts(0)["shop"])
	finish(nil)
	require.Equal(t, Count{Hours: []Hour{{Made: 3}}}, shop.latest)
}
