package chaos

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// survive runs fault in the middle of a run, with an invalidation pending, and
// requires that neither is lost. The requests in flight are answered when fault
// calls answer, or after it.
func (f *fleet) survive(fault func(scheduler, worker *process, answer func())) {
	f.t.Helper()
	scheduler, worker := f.scheduler(), f.worker()
	run, held := f.midRun("detail", 25)
	allowed := []string{f.changeStored(scheduler, 1)}
	fault(scheduler, worker, held.open)
	held.open()
	allowed = append(allowed, f.changeStored(scheduler, 2))

	run.requireComplete()
	f.awaitMirror()
	f.requireRepeatedOnly(append(allowed, held.inFlight()...)...)
	scheduler.ready()
	worker.ready()
}

func requireAliveButNotReady(t *testing.T, processes ...*process) {
	t.Helper()
	for _, p := range processes {
		testenv.Eventually(t, "/readyz to fail", func() bool { return p.status("/readyz") == http.StatusServiceUnavailable })
		require.Equal(t, http.StatusOK, p.status("/healthz"))
	}
}

func TestNothingIsLostWhenRedisIsEmptied(t *testing.T) {
	t.Parallel()
	f, redis := newFleet(t), testenv.PrivateRedis(t)
	f.redis = redis.URL
	f.survive(func(_, _ *process, _ func()) { require.Equal(t, "OK", redis.Command(t, "FLUSHALL")) })
}

func TestQueuedWorkIsDeliveredAgainAfterRedisIsEmptied(t *testing.T) {
	t.Parallel()
	f, redis := newFleet(t), testenv.PrivateRedis(t)
	f.redis = redis.URL
	run := f.sync()
	testenv.Eventually(t, "a queued task", func() bool { return redis.Command(t, "KEYS", "asynq:*:pending") != "[]" })
	require.Equal(t, "OK", redis.Command(t, "FLUSHALL"))
	f.worker()
	run.requireComplete()
	f.requireMirror()
	f.requireRepeatedOnly()
}

func TestNothingIsLostWhenRedisRestarts(t *testing.T) {
	t.Parallel()
	f, redis := newFleet(t), testenv.PrivateRedis(t)
	f.redis = redis.URL
	f.survive(func(scheduler, worker *process, answer func()) {
		redis.Kill()
		answer()
		requireAliveButNotReady(t, scheduler, worker)
		f.source.change(3, "name")
		require.True(t, scheduler.invalidate(3, "name"), "an invalidation needs only PostgreSQL")
		redis.Start(t)
	})
}

func TestNothingIsLostWhileRedisDoesNotAnswer(t *testing.T) {
	t.Parallel()
	f, redis := newFleet(t), testenv.PrivateRedis(t)
	f.redis = redis.URL
	f.survive(func(scheduler, worker *process, answer func()) {
		redis.Signal(syscall.SIGSTOP)
		answer()
		requireAliveButNotReady(t, scheduler, worker)
		f.source.change(3, "name")
		require.True(t, scheduler.invalidate(3, "name"), "an invalidation needs only PostgreSQL")
		f.await(`now() > max(created_at) + interval '12 seconds' FROM freshet.runs`) // past the clients' timeouts
		redis.Signal(syscall.SIGCONT)
	})
}

func TestNothingIsLostWhenPostgreSQLRestarts(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*testenv.Server){"cleanly": (*testenv.Server).Stop, "after a crash": (*testenv.Server).Kill} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, postgres := newFleet(t), testenv.PrivatePostgres(t)
			f.database = postgres.URL
			f.survive(func(scheduler, worker *process, answer func()) {
				end(postgres)
				answer()
				requireAliveButNotReady(t, scheduler, worker)
				require.False(t, scheduler.invalidate(3, "name"), "it cannot have been committed")
				postgres.Start(t)
			})
		})
	}
}

// limited makes every request go through the rate limiter's scripts.
func (f *fleet) limited() {
	f.configure("schedule: off", "schedule: off\n    rate_limit: 1000/s\n    max_concurrency: 50")
}

func TestARunSurvivesASentinelFailover(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	url, master, replica := testenv.RedisSentinel(t)
	f.redis = url
	f.limited()
	f.survive(func(_, _ *process, _ func()) { master.Kill() })
	require.Contains(t, replica.Command(t, "ROLE"), "master")
}

func TestAFleetRunsOnRedisCluster(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	url, nodes := testenv.RedisCluster(t)
	f.redis = url
	f.limited()
	f.survive(func(scheduler, _ *process, _ func()) {
		require.NotEmpty(t, scheduler.tasks("active"), "asynqmon sees the cluster")
		for _, node := range nodes {
			require.Equal(t, "OK", node.Command(t, "FLUSHALL"))
		}
	})
	for _, node := range nodes {
		require.NotContains(t, node.Command(t, "INFO", "errorstats"), "CROSSSLOT")
	}
}

func TestAFleetRunsOverTLSAsTheDocumentedACLUser(t *testing.T) {
	t.Parallel()
	const rules = "~asynq:* ~freshet:* &asynq:* &freshet:* +@all -@dangerous +info"
	docs, err := os.ReadFile(testenv.Root(t) + "/docs/operations.md")
	require.NoError(t, err)
	require.Contains(t, string(docs), rules)

	f := newFleet(t)
	f.redis, f.namespace = testenv.RedisTLS(t, rules), "freshet"
	f.limited()
	f.survive(func(scheduler, worker *process, _ func()) {
		require.NotEmpty(t, scheduler.tasks("active"))
		require.NotContains(t, scheduler.read("stderr")+worker.read("stderr"), "NOPERM")
	})
}

func TestAFleetRunsThroughPgBouncerInSessionMode(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	direct, err := url.Parse(f.database)
	require.NoError(t, err)
	password, _ := direct.User.Password()
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		program = "/usr/sbin/pgbouncer"
	}
	bouncer := testenv.PrivateServer(t, func(s *testenv.Server) []string {
		users := s.WriteFile(t, "users", fmt.Sprintf("%q %q\n", direct.User.Username(), password))
		return []string{program, s.WriteFile(t, "pgbouncer.ini", strings.Join([]string{
			"[databases]", fmt.Sprintf("* = host=%s port=%s", direct.Hostname(), direct.Port()),
			"[pgbouncer]", "pool_mode = session", "default_pool_size = 60",
			"listen_addr = 127.0.0.1", "listen_port = " + s.Port(), "unix_socket_dir =", "auth_type = trust", "auth_file = " + users,
		}, "\n"))}
	})
	direct.Host = bouncer.Addr
	f.database = direct.String()
	f.survive(func(_, _ *process, _ func()) { bouncer.Restart(t) })
}

func TestTwoInstallationsShareOneRedis(t *testing.T) {
	t.Parallel()
	a, b := newFleet(t), newFleet(t)
	b.namespace = a.namespace // left at the default by both
	b.source.change(1, "name", "detail", "stock")
	b.source.remove(2)

	waiting := b.sync()
	b.await(`EXISTS (SELECT FROM freshet.tasks)`)
	a.worker()
	a.sync().requireComplete()
	require.Empty(t, b.source.asked(), "only a worker of its own takes its tasks")

	b.worker()
	waiting.requireComplete()
	for _, f := range []*fleet{a, b} {
		f.requireMirror()
		f.requireRepeatedOnly()
	}
}
