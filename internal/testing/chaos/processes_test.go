package chaos

import (
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func TestAKilledWorkersTasksResumeElsewhere(t *testing.T) {
	t.Parallel()
	for kind, pass := range map[string]int{"page": 3, "detail": 25} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t)
			scheduler, victim := f.scheduler(), f.worker()
			run, held := f.midRun(kind, pass)
			invalidated := f.changeStored(scheduler, 1)

			victim.kill()
			killed := time.Now()
			held.open()
			f.worker()
			first := held.inFlight()[0]
			testenv.Eventually(t, "the work to resume", func() bool { return f.source.asked()[first] > 1 })
			t.Logf("resumed after %s", time.Since(killed))
			require.Less(t, time.Since(killed), 20*time.Second)

			run.requireComplete()
			f.awaitMirror()
			f.requireRepeatedOnly(append(held.inFlight(), invalidated)...)
		})
	}
}

func TestAThawedWorkerCannotCommitOldData(t *testing.T) {
	t.Parallel()
	waiting := func(_ *fleet, sleeper *process, held *gate) {
		sleeper.signal(syscall.SIGSTOP)
		held.open() // the answers wait in its sockets
	}
	for name, c := range map[string]struct {
		kind   string
		pass   int
		freeze func(*fleet, *process, *gate)
	}{
		"waiting for a page": {"page", 3, waiting},
		"waiting for refs":   {"detail", 25, waiting},
		"in a transaction":   {"detail", 25, freezeInTransaction},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t)
			sleeper := f.worker()
			run, held := f.midRun(c.kind, c.pass)
			c.freeze(f, sleeper, held)

			// Whatever it has been told and has not stored is now out of date.
			stored, err := f.mirror()
			require.NoError(t, err)
			for i, it := range f.source.all() {
				if i >= len(stored) {
					f.source.change(it.ID, "name")
				} else if stored[i].Detail == "" {
					f.source.change(it.ID, "detail")
				}
			}
			other := f.worker()
			run.requireComplete()
			f.requireMirror()

			// Once it has served an invalidation and drained, it has had its chance.
			other.signal(syscall.SIGTERM)
			require.Zero(t, other.exitCode())
			sleeper.signal(syscall.SIGCONT)
			f.changeStored(f.scheduler(), 1)
			f.awaitMirror()
			sleeper.signal(syscall.SIGTERM)
			require.Zero(t, sleeper.exitCode())
			f.requireMirror()
		})
	}
}

// freezeInTransaction stops a worker while it holds the locks of a batch.
func freezeInTransaction(f *fleet, sleeper *process, held *gate) {
	ctx := f.t.Context()
	conn, err := pgx.Connect(ctx, f.database)
	require.NoError(f.t, err)
	_, err = conn.Exec(ctx, `BEGIN; LOCK shop.items IN SHARE MODE`)
	require.NoError(f.t, err)
	held.open()
	const sessions = `SELECT FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid() AND `
	f.await(`EXISTS (` + sessions + `wait_event_type = 'Lock')`)
	sleeper.signal(syscall.SIGSTOP)
	require.NoError(f.t, conn.Close(ctx))
	f.await(`NOT EXISTS (` + sessions + `state = 'active' AND backend_type = 'client backend')`)
}

func TestSIGTERMEndsAProcessWhoseServersDoNotAnswer(t *testing.T) {
	t.Parallel()
	f, postgres, redis := newFleet(t), testenv.PrivatePostgres(t), testenv.PrivateRedis(t)
	f.database, f.redis = postgres.URL, redis.URL
	leaving := f.launch("serve", "--shutdown-grace", "1s").ready()
	run, held := f.midRun("detail", 25)
	redis.Signal(syscall.SIGSTOP)
	postgres.Stop()
	leaving.signal(syscall.SIGTERM)
	require.Zero(t, leaving.exitCode())
	require.Contains(t, leaving.read("stderr"), "stopping without an answer")

	redis.Signal(syscall.SIGCONT)
	postgres.Start(t)
	held.open()
	f.worker()
	run.requireComplete()
	f.requireMirror()
	f.requireRepeatedOnly(held.inFlight()...)
}

func TestSIGTERMFinishesRequestsInFlightAndRepeatsNone(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	leaving := f.worker("--shutdown-grace", "10m")
	run, held := f.midRun("detail", 25)
	leaving.signal(syscall.SIGTERM)
	testenv.Eventually(t, "the worker to be draining", func() bool { return leaving.status("/readyz") != http.StatusOK })
	require.True(t, leaving.running())
	held.open()
	require.Zero(t, leaving.exitCode())
	require.True(t, f.holds(`NOT EXISTS (SELECT FROM freshet.tasks WHERE running)`))

	f.worker()
	run.requireComplete()
	f.requireMirror()
	f.requireRepeatedOnly()
}

func TestSIGTERMHandsBackWhatOutlastsTheGracePeriod(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.configure("max_attempts: 20", "max_attempts: 1") // handing back must cost no attempt
	leaving := f.worker("--shutdown-grace", "1s")
	run, held := f.midRun("detail", 25)
	leaving.signal(syscall.SIGTERM)
	require.Zero(t, leaving.exitCode())
	require.True(t, f.holds(`NOT EXISTS (SELECT FROM freshet.tasks WHERE running)`))

	held.open()
	f.worker()
	run.requireComplete()
	f.requireMirror()
	f.requireRepeatedOnly(held.inFlight()...)
}

func TestAnotherSchedulerLeadsWhenTheLeaderIsKilled(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.configure("schedule: off", "schedule: 1s", "ttl: 1h", "ttl: 1ms")
	held := f.source.hold("detail", 25)
	f.worker()
	leader := f.scheduler()
	testenv.Eventually(t, "a scheduled run", func() bool { return len(held.inFlight()) > 0 })
	f.scheduler()

	f.source.change(1, "detail")
	require.True(t, leader.invalidate(1, "detail"))
	leader.kill()
	f.source.change(items+1, "name", "detail", "stock") // only a later run can find it
	held.open()
	f.awaitMirror()
	require.True(t, f.holds(`NOT EXISTS (SELECT FROM freshet.runs WHERE status = 'incomplete')`))
	for load, times := range f.source.asked() {
		require.True(t, times == 1 || strings.HasPrefix(load, "page") || load == "detail 1", load)
	}
}

func TestARollingUpdateOfTheConfigurationLosesNothing(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.configure(`stock: {path`, `#stock: {path`)
	oldScheduler, oldWorker := f.scheduler(), f.worker("--shutdown-grace", "1s")
	held := f.source.hold("detail", 25)
	oldRun := f.sync()
	f.await(`count(detail) = 25 FROM shop.items`)
	oldConfig := f.config

	// The new configuration has a further loader and a further entity.
	f.config = baseConfig + "      copies:\n        list: {path: /page, pagination: {type: keyset, param: after}}\n"
	newConfig, newScheduler := f.config, f.scheduler()
	f.changeStored(oldScheduler, 1)
	f.changeStored(newScheduler, 2)
	require.True(t, newScheduler.invalidate(3, "stock"))
	newRun := f.sync()
	held.open()
	oldRun.requireComplete()

	// An old pod restarts in the middle of the update.
	f.config = oldConfig
	restarted := f.worker()
	f.config = newConfig
	require.True(t, newRun.running(), "its work has to wait for a worker that knows the loader")

	f.worker()
	for _, old := range []*process{oldScheduler, oldWorker, restarted} {
		old.signal(syscall.SIGTERM)
		require.Zero(t, old.exitCode())
	}
	newRun.requireComplete()
	f.awaitMirror()
	require.True(t, f.holds(`count(*) = $1 FROM shop.copies`, items))
	require.True(t, f.holds(`count(*) = $1 FROM freshet.field_freshness WHERE field = 'stock' AND NOT stale`, items))
}

func TestASourceThatFailsHangsOrResetsIsAskedAgain(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.configure("timeout: 2m", "timeout: 4s")
	troubles := map[string]http.HandlerFunc{
		"page 10": fail, "page 20": reset, "page 30": cut, "page 40": hang,
		"detail 5": fail, "detail 15": reset, "detail 25": cut, "detail 35": hang,
	}
	var troubled []string
	for load := range troubles {
		troubled = append(troubled, load)
	}
	f.source.misbehave(func(load string) http.HandlerFunc {
		defer delete(troubles, load)
		return troubles[load]
	})
	f.worker()
	f.sync().requireComplete()
	f.requireMirror()
	f.requireRepeatedOnly(troubled...)
	for _, load := range troubled {
		require.Equal(t, 2, f.source.asked()[load], load)
	}
}
