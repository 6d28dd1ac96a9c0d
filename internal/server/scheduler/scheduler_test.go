package scheduler

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/internal/work/verify"
	"github.com/freshet-sync/freshet/loaders"
)

func listSource(name, schedule string, page func(context.Context)) loaders.Source {
	return loaders.Source{Name: name, Schedule: schedule, Entities: []loaders.Entity{{
		Name: "items",
		List: &loaders.List{Page: func(ctx context.Context, _ loaders.PageRequest) (loaders.Page, error) {
			page(ctx)
			return loaders.Page{}, nil
		}},
	}}}
}

func runsOf(t *testing.T, e *engine.Engine, source string) int {
	t.Helper()
	return testengine.Value[int](t, e, `SELECT count(*) FROM freshet.runs WHERE source = $1`, source)
}

func TestSlowSyncIsJoinedAndDelaysNoOtherSource(t *testing.T) {
	t.Parallel()
	var quick atomic.Int32
	finish := make(chan struct{})
	cfg := testengine.Config(t,
		listSource("slow", "100ms", func(context.Context) {
			select {
			case <-finish:
			case <-t.Context().Done():
			}
		}),
		listSource("quick", "100ms", func(context.Context) { quick.Add(1) }),
		listSource("hourly", "1h", func(context.Context) {}),
		listSource("idle", "off", func(context.Context) {}),
	)
	e := testengine.Open(t, cfg)
	testengine.Work(t, e)
	var replicas sync.WaitGroup
	for range 3 {
		replica := testengine.Open(t, cfg)
		replicas.Go(func() { assert.NoError(t, Run(t.Context(), replica)) })
	}
	t.Cleanup(replicas.Wait)

	testenv.Eventually(t, "many turns pass", func() bool {
		return quick.Load() >= 8 && runsOf(t, e, "slow") > 0 && runsOf(t, e, "hourly") > 0
	})
	require.Equal(t, []int{1, 1, 0}, []int{runsOf(t, e, "slow"), runsOf(t, e, "hourly"), runsOf(t, e, "idle")})
	close(finish)
	testenv.Eventually(t, "the slow source has its next run", func() bool { return runsOf(t, e, "slow") > 1 })
}

func TestRepeatedTurnStartsNoSecondRun(t *testing.T) {
	t.Parallel()
	e := testengine.Open(t, testengine.Config(t, listSource("shop", "1h", func(context.Context) {})))
	due := testengine.Value[time.Time](t, e, `SELECT clock_timestamp()`)
	require.NoError(t, startSync(t.Context(), e, "shop", due))
	require.NoError(t, e.Cancel(t.Context(), testengine.Value[string](t, e, `SELECT id::text FROM freshet.runs`)))
	require.NoError(t, startSync(t.Context(), e, "shop", due))
	require.Equal(t, 1, runsOf(t, e, "shop"))
}

func TestVerificationsFollowTheirScheduleFromTheFirstSyncOn(t *testing.T) {
	t.Parallel()
	cfg := testengine.Config(t, listSource("shop", "off", func(context.Context) {}), listSource("other", "100ms", func(context.Context) {}))
	cfg.Sources[0].Verify = config.Verify{Schedule: "100ms", Sample: new(7)}
	e := testengine.Open(t, cfg)
	testengine.Work(t, e)
	var scheduler sync.WaitGroup
	scheduler.Go(func() { assert.NoError(t, Run(t.Context(), e)) })
	t.Cleanup(scheduler.Wait)
	recent := func(source string) []*verify.Report {
		reports, err := e.Verifier.Recent(t.Context(), source, 2)
		require.NoError(t, err)
		return reports
	}

	testenv.Eventually(t, "turns pass", func() bool { return runsOf(t, e, "other") > 2 })
	require.Empty(t, recent("shop"))
	testengine.Complete(t, e, "shop", engine.Request{})
	testenv.Eventually(t, "two verifications have begun", func() bool { return len(recent("shop")) == 2 })
	first := recent("shop")[1]
	require.Equal(t, []any{verify.Equal, 7}, []any{first.Status, first.Sample})
	require.Empty(t, recent("other"))
}
