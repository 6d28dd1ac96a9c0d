package chaos

import (
	"net/http"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// pooled puts the fleet behind a PgBouncer in transaction mode that has far
// fewer sessions than the fleet has connections.
func (f *fleet) pooled() *testenv.Server {
	bouncer := testenv.PgBouncer(f.t, f.database, "default_pool_size = 8")
	f.database = bouncer.URL
	return bouncer
}

func TestNothingIsLostBehindATransactionPooler(t *testing.T) {
	t.Parallel()
	t.Run("that restarts", func(t *testing.T) {
		t.Parallel()
		f := newFleet(t)
		bouncer := f.pooled()
		f.survive(func(scheduler, worker *process, answer func()) {
			bouncer.Kill()
			answer()
			requireAliveButNotReady(t, scheduler, worker)
			bouncer.Start(t)
		})
	})
	t.Run("whose PostgreSQL crashes", func(t *testing.T) {
		t.Parallel()
		f, postgres := newFleet(t), testenv.PrivatePostgres(t)
		f.database = postgres.URL
		f.pooled()
		f.survive(func(scheduler, worker *process, answer func()) {
			postgres.Kill()
			answer()
			requireAliveButNotReady(t, scheduler, worker)
			postgres.Start(t)
		})
	})
	t.Run("when Redis is emptied", func(t *testing.T) {
		t.Parallel()
		f, redis := newFleet(t), testenv.PrivateRedis(t)
		f.redis = redis.URL
		f.pooled()
		f.survive(func(_, _ *process, _ func()) { require.Equal(t, "OK", redis.Command(t, "FLUSHALL")) })
	})
}

func TestAWorkerBehindAPoolerIsReplacedWhenKilledOrFrozenInATransaction(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*fleet, *process, *gate){
		"killed": func(_ *fleet, victim *process, held *gate) { victim.kill(); held.open() },
		"frozen": freezeInTransaction,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t)
			f.pooled()
			victim := f.worker()
			run, held := f.midRun("detail", 25)
			fault(f, victim, held)
			f.worker()
			run.requireComplete()
			f.requireMirror()
			if name == "killed" { // the other went on asking while it could store nothing
				f.requireRepeatedOnly(held.inFlight()...)
			}
		})
	}
}

func TestAWorkerBehindAPoolerIsNotTakenForDeadForHavingNoSession(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.scheduler() // reconciles, and has a direct connection
	f.pooled()
	slow := f.worker()
	run, held := f.midRun("detail", 25)
	f.await(`EXISTS (SELECT FROM freshet.workers)`)
	slow.signal(syscall.SIGSTOP)
	f.await(`coalesce(max(heartbeat_at), '-infinity') < (SELECT reconciled_at FROM freshet.installation) - interval '5 s' FROM freshet.workers`)
	require.True(t, f.holds(`EXISTS (SELECT FROM freshet.workers)`))
	slow.signal(syscall.SIGCONT)
	held.open()
	run.requireComplete()
	f.requireRepeatedOnly()
}

func TestASchedulerStartsAndStaysInItsServiceWhileRedisIsDown(t *testing.T) {
	t.Parallel()
	f, redis := newFleet(t), testenv.PrivateRedis(t)
	f.redis = redis.URL
	f.config += "    webhooks:\n      changed: {status: 200, entity: items, id: id, fields: [name]}\n"
	f.worker()
	f.sync().requireComplete()
	redis.Kill()

	scheduler := f.launch("scheduler")
	testenv.Eventually(t, "the probe of the manifests", func() bool { return scheduler.status("/readyz?exclude=redis") == http.StatusOK })
	require.Equal(t, http.StatusServiceUnavailable, scheduler.status("/readyz"))
	f.source.change(1, "name")
	status, answer := scheduler.call(http.MethodPost, "/v1/sources/shop/webhooks/changed", `{"id": 1}`)
	require.Equal(t, http.StatusOK, status, answer)
	testenv.Eventually(t, "a warning", func() bool { return strings.Contains(scheduler.read("stderr"), redis.Addr) })
	redis.Start(t)
	f.awaitMirror()
}
