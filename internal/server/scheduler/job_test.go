package scheduler

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/schedule"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// fixture holds schedulers of one job and the turns that they have run.
type fixture struct {
	*testing.T
	pool *pgxpool.Pool
	job  job

	mu    sync.Mutex
	turns []time.Time
}

func newFixture(t *testing.T, text string) *fixture {
	t.Helper()
	pool, err := db.Open(t.Context(), testenv.Database(t), "test")
	require.NoError(t, err)
	t.Cleanup(pool.Close)
	require.NoError(t, db.Migrate(t.Context(), pool))
	parsed, err := schedule.Parse(text)
	require.NoError(t, err)
	f := &fixture{T: t, pool: pool}
	f.job = job{name: "sync shop", schedule: parsed, run: func(_ context.Context, due time.Time) error {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.turns = append(f.turns, due)
		return nil
	}}
	return f
}

func (f *fixture) scheduler(id string) *scheduler {
	return &scheduler{id: id, pool: f.pool, log: slog.New(slog.DiscardHandler), lease: time.Hour, jobs: []job{f.job}}
}

// leader returns a scheduler that has taken over from any other.
func (f *fixture) leader(id string) *scheduler {
	f.exec(`UPDATE freshet.leader SET expires_at = now() - interval '1s'`)
	s := f.scheduler(id)
	_, ok := s.renew(f.Context())
	require.True(f, ok)
	return s
}

func (f *fixture) start(s *scheduler) (stop func()) {
	ctx, cancel := context.WithCancel(f.Context())
	var running sync.WaitGroup
	running.Go(func() { s.campaign(ctx) })
	stop = func() { cancel(); running.Wait() }
	f.Cleanup(stop)
	return stop
}

func (f *fixture) step(s *scheduler) time.Duration {
	wait, err := s.step(f.Context(), f.job)
	require.NoError(f, err)
	return wait
}

func (f *fixture) exec(sql string) {
	_, err := f.pool.Exec(f.Context(), sql)
	require.NoError(f, err)
}

func (f *fixture) ran() []time.Time {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.turns)
}

func TestRestartDoesNotResetTheClock(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "1h")
	f.step(f.leader("first"))
	require.Len(t, f.ran(), 1, "an interval is first due at once")

	f.exec(`UPDATE freshet.schedules SET due_at = due_at - interval '40 minutes'`)
	require.InDelta(t, 20, f.step(f.leader("second")).Minutes(), 2)
	require.Len(t, f.ran(), 1)
}

func TestMissedTurnsAreMadeUpOnce(t *testing.T) {
	t.Parallel()
	for _, text := range []string{"1d", "0 0 29 2 *"} {
		f := newFixture(t, text)
		s := f.leader("a")
		f.step(s)
		before := len(f.ran())
		f.exec(`UPDATE freshet.schedules SET due_at = due_at - interval '20 years'`)
		for range 5 {
			f.step(s)
		}
		require.Len(t, f.ran(), before+1, text)
	}
}

func TestCronWaitsForItsFirstTime(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "0 0 29 2 *")
	require.InDelta(t, time.Until(f.job.schedule.Next(time.Now())).Minutes(), f.step(f.leader("a")).Minutes(), 2)
	require.Empty(t, f.ran())
}

func TestUnfinishedTurnPassesToTheNextLeader(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "1h")
	var begun time.Time
	failing := f.job
	failing.run = func(_ context.Context, due time.Time) error {
		begun = due
		return errors.New("cut off")
	}
	_, err := f.leader("first").step(t.Context(), failing)
	require.EqualError(t, err, "cut off")

	second := f.leader("second")
	f.step(second)
	f.step(second)
	require.Equal(t, []time.Time{begun}, f.ran())
}

func TestThawedLeaderCanNeitherRenewNorRun(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "1h")
	frozen := f.leader("frozen")
	next := f.leader("next")

	_, ok := frozen.renew(t.Context())
	require.False(t, ok)
	f.step(frozen)
	frozen.resign(t.Context())
	require.Empty(t, f.ran())
	f.step(next)
	require.Len(t, f.ran(), 1)
}

func TestLeaderStopsWorkingWhenItCannotRenew(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "1h")
	s := f.scheduler("a")
	s.lease = time.Second
	leading, deposed := make(chan bool, 100), make(chan bool, 100)
	s.jobs[0].run = func(ctx context.Context, _ time.Time) error {
		leading <- true
		<-ctx.Done()
		deposed <- true
		return ctx.Err()
	}
	f.start(s)
	testenv.Eventually(t, "it leads", func() bool { return len(leading) > 0 })
	f.exec(`UPDATE freshet.leader SET holder = 'other', expires_at = 'infinity'`)
	testenv.Eventually(t, "it stops", func() bool { return len(deposed) == len(leading) })
}

func TestReplicasShareOneScheduleAndOutliveTheirLeader(t *testing.T) {
	t.Parallel()
	const interval = 100 * time.Millisecond
	f := newFixture(t, interval.String())
	// A leader that was killed leaves its lease behind.
	f.exec(`UPDATE freshet.leader SET holder = 'killed', expires_at = now() + interval '300 ms'`)
	stops := map[string]func(){}
	for _, id := range []string{"a", "b", "c"} {
		s := f.scheduler(id)
		s.lease = 2 * time.Second
		stops[id] = f.start(s)
	}
	for len(stops) > 0 {
		before := len(f.ran())
		testenv.Eventually(t, "three more turns", func() bool { return len(f.ran()) >= before+3 })
		var holder string
		require.NoError(t, f.pool.QueryRow(t.Context(), `SELECT holder FROM freshet.leader`).Scan(&holder))
		stops[holder]()
		delete(stops, holder)
	}
	turns := slices.CompactFunc(f.ran(), time.Time.Equal) // a leader may stop in mid-turn
	require.LessOrEqual(t, len(f.ran())-len(turns), 3)
	for i := 1; i < len(turns); i++ {
		require.GreaterOrEqual(t, turns[i].Sub(turns[i-1]), interval)
	}
}
