package replica

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet/internal/changes/replica/layout"
	"github.com/freshet-sync/freshet/internal/config"
	st "github.com/freshet-sync/freshet/internal/testing/storagetest"
	"github.com/freshet-sync/freshet/loaders"
)

func TestAnExchangeTransfersOnlyWhatIsNew(t *testing.T) {
	a, b := pair(t)
	a.exec(`INSERT INTO s.notes VALUES ('1', 'first', 1)`)
	b.exec(`INSERT INTO s.notes VALUES ('2', 'second', 2)`)
	exchangeAll(a, b, a)
	for _, s := range []*testSite{a, b} {
		s.watched.Calls()
		s.exchange()
		require.Empty(t, s.watched.Calls())
	}
	a.exec(`UPDATE s.notes SET stars = 3 WHERE id = '2'`)
	exchangeAll(a, b)
	calls := a.watched.Calls()
	require.Len(t, calls, 3)
	batch := strings.TrimPrefix(calls[1], "put ")
	// Neither site touches the other's manifest except to read it.
	require.Equal(t, []string{"get " + a.manifest(), "put " + batch, "put " + a.manifest()}, calls)
	require.Equal(t, []string{"get " + a.manifest(), "get " + batch}, b.watched.Calls())
}

func TestAManifestThatCannotBeReadIsNeverOverwritten(t *testing.T) {
	a, b := pair(t)
	a.exec(`INSERT INTO s.notes VALUES ('1', 'first', 1)`)
	a.exchange()
	whole := st.Read(t, a.files, a.manifest())
	a.exec(`INSERT INTO s.notes VALUES ('2', 'second', 2)`)

	a.watched.Fault = func(step, _ string) error { return map[string]error{"get": errBroken}[step] }
	a.fails(a.manifest(), "broken")
	a.watched.Fault = nil
	require.Equal(t, whole, st.Read(t, a.files, a.manifest()))

	st.Write(t, a.files, a.manifest(), whole[:len(whole)-3])
	a.fails(a.manifest(), "truncated")
	require.Equal(t, whole[:len(whole)-3], st.Read(t, a.files, a.manifest()))
	require.Len(t, st.Paths(t, a.files, layout.Batches), 1)

	st.Write(t, a.files, a.manifest(), whole)
	require.Empty(t, a.exchange().Warnings)
	b.exchange()
	b.has(`SELECT count(*) FROM s.notes`, `[2]`)
}

func TestATruncatedOrOversizedBatchIsNamedAndHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := newSite(t, notes(), config.Replicate{URL: "file://" + dir})
	cut := s.receive(foreign("notes", "1", field("title", "whole")), foreign("notes", "2", field("title", "cut")))
	huge := s.receive(foreign("notes", "3"))
	s.receive(foreign("notes", "4"))
	wholeCut, wholeHuge := st.Read(t, s.files, cut), st.Read(t, s.files, huge)
	require.NoError(t, os.Truncate(filepath.Join(dir, cut), int64(len(wholeCut)-1)))
	require.NoError(t, os.Truncate(filepath.Join(dir, huge), layout.MaxBatch+1))
	s.exec(`INSERT INTO s.notes (id) VALUES ('5')`)
	require.EqualValues(t, 1, s.fails(cut+": the file is truncated", huge+": the file is too large").Pushed)
	s.has(`SELECT id FROM s.notes ORDER BY id`, `["4"]`, `["5"]`)

	st.Write(t, s.files, cut, wholeCut)
	st.Write(t, s.files, huge, wholeHuge)
	require.EqualValues(t, 3, s.exchange().Merged)
}

func TestASiteWithTheWrongKeyNamesAFileAndWritesNone(t *testing.T) {
	t.Parallel()
	right := bucket(t)
	right.Identity = new(st.Key(t).String())
	a, b := newSite(t, notes(), right), newSite(t, notes(), right)
	a.exec(`INSERT INTO s.notes (id) VALUES ('1')`)
	exchangeAll(a, b)
	b.exec(`INSERT INTO s.notes (id) VALUES ('2')`)
	for _, wrong := range []config.Replicate{{URL: right.URL}, {URL: right.URL, Identity: new(st.Key(t).String())}, {URL: right.URL, Passphrase: new("guess")}} {
		mistaken := openSite(t, b.url, notes(), wrong)
		mistaken.fails(a.manifest() + ": wrong key")
		require.NotContains(t, strings.Join(mistaken.watched.Calls(), " "), "put")
	}
	exchangeAll(b, a)
	a.has(`SELECT count(*) FROM s.notes`, `[2]`)
}

// crashAt makes the nth step of the site's next exchange fail, and all after it.
// The steps are the calls to storage and the writes to the tables of replication.
func (s *testSite) crashAt(n int) (recovered func() (crashed bool)) {
	if len(s.query(`SELECT relname FROM pg_class WHERE relname = 'steps_left'`)) == 0 {
		s.exec(`CREATE SEQUENCE steps_left INCREMENT -1 MINVALUE -1000000 MAXVALUE 1000000000 START 1000000000;
			CREATE FUNCTION step() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
				IF nextval('public.steps_left') <= 0 THEN RAISE crash_shutdown; END IF;
				RETURN NULL;
			END $$`)
		for _, table := range []string{"replicas", "replica_marks", "replica_inbox", "replica_outgoing", "replica_stamps", "replica_schemas", "change_log_holds"} {
			s.exec(`CREATE TRIGGER step AFTER INSERT OR UPDATE OR DELETE ON freshet.` + table + ` EXECUTE FUNCTION step()`)
		}
	}
	s.exec(`SELECT setval('steps_left', $1)`, n)
	s.watched.Fault = func(string, string) error {
		var left int
		if err := s.pool.QueryRow(s.t.Context(), `SELECT nextval('steps_left')`).Scan(&left); err != nil || left <= 0 {
			return errBroken
		}
		return nil
	}
	return func() bool {
		s.watched.Fault = nil
		crashed := s.query(`SELECT last_value <= 0 FROM steps_left`)[0] == "[true]"
		s.exec(`SELECT setval('steps_left', 1000000000)`)
		return crashed
	}
}

func TestACrashAtAnyStepLosesAndRepeatsNothing(t *testing.T) {
	owner, other := ownerAndFollower(t, &loaders.Write{Update: unsent})
	n := 0
	for crashed := true; crashed; {
		n++
		other.exec(`UPDATE s.users SET age = $1 WHERE id = 1`, 100+n)
		other.exchange()
		owner.load("users", fmt.Sprintf(`{"id": %d, "name": "new"}`, 100+n))
		recovered := owner.crashAt(n)
		_, err := owner.Exchange(t.Context(), Options{})
		crashed = recovered()
		require.Equal(t, crashed, err != nil, "step %d: %v", n, err)
		require.Empty(t, owner.exchange().Warnings, "step %d", n)
		require.EqualValues(t, 1, other.exchange().Pulled, "step %d", n)
		owner.has(`SELECT count(*), max(changes ->> 'age') FROM freshet.outbox`, fmt.Sprintf(`[%d, "%d"]`, n, 100+n))
		requireSame(allUsers, owner, other)
	}
	require.Greater(t, n, 15)
}

func TestSitesThatAreEditedWhileTheyExchangeConverge(t *testing.T) {
	a, b := pair(t)
	var work errgroup.Group
	for seed, s := range []*testSite{a, b} {
		edits, finished := context.WithCancel(t.Context())
		work.Go(func() error {
			defer finished()
			random := rand.New(rand.NewPCG(uint64(seed), 1))
			for n := range 200 {
				column := []string{"title", "stars"}[random.IntN(2)]
				_, err := s.pool.Exec(t.Context(), fmt.Sprintf(`
					INSERT INTO s.notes (id, %[1]s) VALUES (%[2]d, %[3]d) ON CONFLICT (id) DO UPDATE SET %[1]s = %[3]d`,
					column, n/10+random.IntN(4), n*2+seed))
				if err != nil {
					return err
				}
			}
			return nil
		})
		work.Go(func() error {
			for edits.Err() == nil {
				// A change that loses a race for a new row is kept until the next exchange.
				if result, err := s.Exchange(t.Context(), Options{}); err != nil && result.Kept == 0 {
					return err
				}
			}
			return nil
		})
	}
	require.NoError(t, work.Wait())
	exchangeAll(a, b, a)
	requireSame(allNotes, a, b)
}

func TestThreeSitesWithSkewedClocksAndFailuresConverge(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			random, where := rand.New(rand.NewPCG(seed, 8)), bucket(t)
			var sites []*testSite
			for i, skew := range []time.Duration{-time.Hour, 0, 3 * time.Hour} {
				where.Layout = []string{"batching", "basic"}[(i+int(seed))%3/2]
				sites = append(sites, newSite(t, notes(loaders.Field{Name: "doc", Type: loaders.JSON}), where))
				sites[i].skew(skew)
			}
			for step := range 150 {
				s, id := sites[random.IntN(3)], fmt.Sprint(random.IntN(5))
				switch random.IntN(12) {
				case 0, 1:
					s.exec(`INSERT INTO s.notes (id, stars) VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET stars = $2`, id, step)
				case 2, 3:
					s.exec(`UPDATE s.notes SET title = $2 WHERE id = $1`, id, fmt.Sprint("title ", step))
				case 4, 5:
					s.exec(`UPDATE s.notes SET stars = NULL, doc = jsonb_build_object($2::text, 1) WHERE id >= $1`, id, fmt.Sprint(step))
				case 6:
					s.exec(`DELETE FROM s.notes WHERE id = $1`, id)
				case 7:
					s.prune()
				case 8, 9:
					recovered := s.crashAt(1 + random.IntN(25))
					_, err := s.Exchange(t.Context(), Options{})
					require.Equal(t, recovered(), err != nil, "%v", err)
				default:
					s.exchange()
				}
			}
			exchangeAll(sites[0], sites[1], sites[2], sites[0], sites[1])
			requireSame(allNotes, sites[0], sites[1:]...)
			requireSame(`SELECT id, state FROM freshet.refs ORDER BY id`, sites[0], sites[1:]...)
			sites[0].has(`SELECT coalesce(sum(refs), 0) FROM freshet.live_counts`, sites[0].query(`SELECT count(*) FROM s.notes WHERE _deleted_at IS NULL`)...)
		})
	}
}

func TestAKeyThatOpenedOtherStorageWritesNothingHere(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "log")
	plain := config.Replicate{URL: "file://" + dir}
	stale, moved := newSite(t, notes(), plain), newSite(t, notes(), bucket(t))
	for _, s := range []*testSite{stale, moved} {
		s.exec(`INSERT INTO s.notes (id) VALUES ('1')`)
		s.exchange()
	}
	require.NoError(t, os.RemoveAll(dir))
	encrypted := config.Replicate{URL: plain.URL, Identity: new(st.Key(t).String())}
	newSite(t, notes(), encrypted).exchange()

	for _, s := range []*testSite{stale, openSite(t, moved.url, notes(), plain)} {
		s.watched.Calls()
		s.fails("wrong key")
		require.NotContains(t, strings.Join(s.watched.Calls(), " "), "put")
	}
	require.EqualValues(t, 1, openSite(t, stale.url, notes(), encrypted).exchange().Pushed)
}

func TestAnotherSitesWrongKeyStopsNoPush(t *testing.T) {
	t.Parallel()
	a := newSite(t, notes(), bucket(t))
	a.exchange()
	st.Write(t, a.files, "manifests/0.msgpack", []byte("age-encryption.org/v1"))
	a.exec(`INSERT INTO s.notes (id) VALUES ('1')`)
	require.EqualValues(t, 1, a.fails("manifests/0.msgpack: wrong key").Pushed)
}

func TestFollowersThatEditAReadOnlyEntityEndUpWithTheSourcesRows(t *testing.T) {
	t.Parallel()
	for seed := range uint64(2) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			random, where := rand.New(rand.NewPCG(seed, 7)), bucket(t)
			owner := newSite(t, api(loaders.Entity{Name: "users", Tombstone: "gone"}), where)
			sites := []*testSite{owner, newSite(t, follower, where), newSite(t, follower, where)}
			atSource := make([]string, 5)
			load := func(id, age int, gone bool) {
				owner.load("users", fmt.Sprintf(`{"id": %d, "name": "source", "age": %d, "gone": %t}`, id, age, gone))
				if atSource[id] = fmt.Sprintf(`[%d, "source", %d]`, id, age); gone {
					atSource[id] = ""
				}
			}
			load(0, 0, false)
			exchangeAll(sites...)
			sites[1].skew(time.Hour)
			for step := range 100 {
				s, other, id := sites[random.IntN(3)], sites[1+random.IntN(2)], random.IntN(5)
				switch random.IntN(9) {
				case 0, 1:
					load(random.IntN(4), step, random.IntN(4) == 0)
				case 2:
					other.exec(`INSERT INTO s.users (id, age) VALUES ($1, -1) ON CONFLICT (id) DO UPDATE SET age = -2`, id)
				case 3:
					other.exec(`UPDATE s.users SET name = 'edited' WHERE id >= $1`, id)
				case 4:
					other.exec(`DELETE FROM s.users WHERE id = $1`, id)
				case 5:
					recovered := s.crashAt(1 + random.IntN(25))
					_, err := s.Exchange(t.Context(), Options{})
					require.Equal(t, recovered(), err != nil, "%v", err)
				default:
					s.exchange()
				}
			}
			exchangeAll(sites[1], sites[2], owner, sites[1], sites[2])
			for _, s := range sites {
				s.has(liveUsers, slices.DeleteFunc(slices.Clone(atSource), func(row string) bool { return row == "" })...)
			}
		})
	}
}
