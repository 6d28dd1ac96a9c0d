package chaos

import (
	"context"
	"flag"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

var (
	seed     = flag.Uint64("seed", 1, "chooses TestChaos's faults and changes")
	duration = flag.Duration("duration", 15*time.Second, "how long TestChaos injects faults")
)

// storm is a fleet under random faults. A seed fixes the order of the faults
// and of the source's changes, but not how they interleave with the work.
type storm struct {
	*fleet
	random          *rand.Rand
	postgres, queue *testenv.Server
	workers         [3]*process
	schedulers      [2]atomic.Pointer[process]
}

func TestChaos(t *testing.T) {
	t.Parallel()
	t.Logf("repeat with: make chaos SEED=%d DURATION=%s", *seed, *duration)
	s := &storm{fleet: newFleet(t), random: rand.New(rand.NewPCG(*seed, 0)), postgres: testenv.PrivatePostgres(t), queue: testenv.PrivateRedis(t)}
	s.database, s.redis = s.postgres.URL, s.queue.URL
	// Runs keep finding changes to name and stock. A change to detail arrives
	// only if its invalidation does.
	s.configure("schedule: off", "schedule: 1s\n    rate_limit: 100/s", "ttl: 1h", "ttl: 1ms", "ttl: 2h", "ttl: 1ms", "timeout: 2m", "timeout: 3s")
	s.replaceTheDead()
	s.await(`count(detail) > 0 FROM shop.items`)

	changing, stopChanges := context.WithCancel(t.Context())
	var changer sync.WaitGroup
	var acknowledged int
	changer.Go(func() { acknowledged = s.changeSource(changing) })
	defer changer.Wait()
	defer stopChanges()

	faults := s.faults()
	var deck []string // every fault comes up before any comes again
	for end := time.Now().Add(*duration); time.Now().Before(end); deck = deck[1:] {
		if len(deck) == 0 {
			deck = slices.Sorted(maps.Keys(faults))
			s.random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		}
		t.Log(deck[0])
		faults[deck[0]]()
		s.replaceTheDead()
		s.pause(time.Second)
	}
	stopChanges()
	changer.Wait()
	require.Positive(t, acknowledged)

	for _, worker := range s.workers {
		worker.signal(syscall.SIGCONT)
		worker.ready()
	}
	s.sync().exitCode() // it may join a run that the faults have hurt
	// A scheduled run spares the refs that are backing off, so this one must not join it.
	s.sync("--mode", "ongoing").requireComplete()
	s.awaitMirror()
	s.await(`NOT EXISTS (SELECT FROM freshet.field_freshness WHERE invalidated OR synced_at IS NULL)`)
	s.await(`NOT EXISTS (SELECT FROM freshet.tasks)`)
	t.Logf("%d records equal the source after %d acknowledged invalidations", len(s.source.all()), acknowledged)
}

// pause is how long a fault lasts; nothing is awaited.
func (s *storm) pause(longest time.Duration) {
	time.Sleep(time.Duration(s.random.Int64N(int64(longest))))
}

func (s *storm) faults() map[string]func() {
	worker := func() *process { return s.workers[s.random.IntN(len(s.workers))] }
	outage := func(server *testenv.Server, end func()) func() {
		return func() { end(); s.pause(2 * time.Second); server.Start(s.t) }
	}
	trouble := func(how http.HandlerFunc) func() {
		return func() {
			s.source.misbehave(func(string) http.HandlerFunc { return how })
			s.pause(2 * time.Second)
			s.source.misbehave(nil)
		}
	}
	// The task may be gone by the time that the button is pressed.
	asynqmon := func(state, method, action string) func() {
		return func() {
			monitor := s.schedulers[0].Load()
			for _, task := range monitor.tasks(state) {
				monitor.call(method, task.path(state)+action, "")
			}
		}
	}
	// A statement may be refused, as when the one before has taken its table.
	ddl := func(statements ...string) func() {
		return func() {
			sql := statements[s.random.IntN(len(statements))]
			conn, err := pgx.Connect(s.t.Context(), s.database)
			if err == nil {
				defer conn.Close(s.t.Context())
				_, err = conn.Exec(s.t.Context(), `SET lock_timeout = '5s'; DROP TABLE IF EXISTS shop.other; `+sql)
			}
			s.t.Log(sql, err)
		}
	}
	return map[string]func(){
		"take the table away": ddl(
			`DROP TABLE shop.items`,
			`TRUNCATE shop.items`,
			`ALTER TABLE shop.items RENAME TO other; DELETE FROM shop.other`,
			`ALTER TABLE shop.items RENAME TO other; CREATE TABLE shop.items AS SELECT * FROM shop.other WHERE id % 2 = 0`),
		"alter a column": ddl(
			`ALTER TABLE shop.items DROP detail`,
			`ALTER TABLE shop.items DROP detail, ADD detail text`,
			`ALTER TABLE shop.items ALTER detail TYPE text USING 'wrong'`,
			`ALTER TABLE shop.items ALTER stock TYPE integer USING 0`),
		"edit without the triggers": ddl(
			`ALTER TABLE shop.items DISABLE TRIGGER USER; UPDATE shop.items SET detail = 'wrong'`,
			`ALTER TABLE shop.items DISABLE TRIGGER USER; DELETE FROM shop.items WHERE id < 9; ALTER TABLE shop.items ENABLE TRIGGER USER`),
		"kill a worker": func() { worker().kill() },
		"stop a worker": func() {
			w := worker()
			w.signal(syscall.SIGTERM)
			w.signal(syscall.SIGCONT)
			require.Zero(s.t, w.exitCode())
		},
		"freeze a worker": func() {
			w := worker()
			w.signal(syscall.SIGSTOP)
			time.AfterFunc(time.Duration(s.random.IntN(20))*time.Second, func() { w.signal(syscall.SIGCONT) })
		},
		"kill a scheduler": func() { s.schedulers[s.random.IntN(len(s.schedulers))].Load().kill() },
		"replace a worker with one of another configuration": func() {
			s.config = strings.NewReplacer("batch_size: 10", "batch_size: 7", "batch_size: 7", "batch_size: 10").Replace(s.config)
			worker().kill()
		},
		"empty Redis":   func() { s.queue.Command(s.t, "FLUSHALL") },
		"restart Redis": outage(s.queue, s.queue.Kill),
		"freeze Redis": func() {
			s.queue.Signal(syscall.SIGSTOP)
			s.pause(6 * time.Second)
			s.queue.Signal(syscall.SIGCONT)
		},
		"restart PostgreSQL":      outage(s.postgres, s.postgres.Stop),
		"crash PostgreSQL":        outage(s.postgres, s.postgres.Kill),
		"the source hangs":        trouble(hang),
		"the source resets":       trouble(reset),
		"the source returns 500s": trouble(fail),
		"delete waiting tasks":    asynqmon("scheduled", http.MethodDelete, ""),
		"archive waiting tasks":   asynqmon("pending", http.MethodPost, ":archive"),
		"run archived tasks":      asynqmon("archived", http.MethodPost, ":run"),
		"cancel active tasks":     asynqmon("active", http.MethodPost, ":cancel"),
	}
}

// replaceTheDead does what Kubernetes would, but only for processes that a
// fault has ended.
func (s *storm) replaceTheDead() {
	replace := func(p *process, role string) *process {
		if p != nil && p.running() {
			return p
		}
		if p != nil {
			require.LessOrEqual(s.t, p.exitCode(), 0, "a %s ended by itself", role)
		}
		return s.launch(role, "--shutdown-grace", "1s").ready()
	}
	for i, worker := range s.workers {
		s.workers[i] = replace(worker, "worker")
	}
	for i := range s.schedulers {
		s.schedulers[i].Store(replace(s.schedulers[i].Load(), "scheduler"))
	}
}

// changeSource changes the source until ctx ends. Like a provider's webhooks,
// it sends an invalidation again until one scheduler has acknowledged it.
func (s *storm) changeSource(ctx context.Context) (acknowledged int) {
	random := rand.New(rand.NewPCG(*seed, 1))
	for next := int64(items + 1); ctx.Err() == nil; time.Sleep(30 * time.Millisecond) {
		all := s.source.all()
		id := all[random.IntN(len(all))].ID
		switch n := random.IntN(10); {
		case n == 0 && len(all) > items:
			s.source.remove(id)
		case n == 1:
			s.source.change(next, "name", "detail", "stock")
			next++
		case n < 6:
			s.source.change(id, []string{"name", "stock"}[n%2])
		default:
			s.source.change(id, "detail")
			deadline := time.Now().Add(testenv.Patience)
			for i := 0; !s.schedulers[i%len(s.schedulers)].Load().invalidate(id, "detail"); i++ {
				if time.Now().After(deadline) {
					s.t.Error("no scheduler takes invalidations")
					return acknowledged
				}
				time.Sleep(100 * time.Millisecond)
			}
			acknowledged++
		}
	}
	return acknowledged
}
