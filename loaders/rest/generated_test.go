package rest_test

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
)

var (
	firstSeed = flag.Uint64("first-seed", 0, "the first seed of the generated APIs")
	seeds     = flag.Uint64("seeds", 40, "how many generated APIs to sync")
)

func TestAfterAnySyncTheMirrorIsRightOrTheRunSaysWhy(t *testing.T) {
	t.Parallel()
	const perDatabase, atOnce = 20, 4
	for first, end := *firstSeed, *firstSeed+*seeds; first < end; first += perDatabase {
		t.Run(fmt.Sprint("from ", first), func(t *testing.T) {
			apis, file := map[uint64]*generated{}, "sources:\n"
			for seed := first; seed < min(first+perDatabase, end); seed++ {
				apis[seed] = generate(seed)
				file += fmt.Sprintf("  s%d: {base_url: %q, retry: {max_attempts: 1}, %s}\n", seed, serve(t, apis[seed].ServeHTTP), apis[seed].yaml())
			}
			shared := openMirror(t, file)
			var group errgroup.Group
			group.SetLimit(atOnce)
			for seed, g := range apis {
				group.Go(func() error {
					t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
						t.Logf("%+v", g.traits)
						play(g, &mirror{Engine: shared.Engine, t: t, source: fmt.Sprint("s", seed)})
					})
					return nil
				})
			}
			require.NoError(t, group.Wait())
		})
	}
}

// play syncs an API through rounds of changes and troubles, and then through calm ones.
func play(g *generated, m *mirror) {
	const rounds = 5
	calm := true
	for round := range rounds {
		g.mu.Lock()
		for range g.random.IntN(8) * min(round, 1) {
			g.mutate(false)
		}
		g.trouble = pick(g.random, "", "", capped, lostAccess, brokenFilter, expiredPlace, outage, busy)
		// Nothing can show these: a cap with no total, and a first load that is shown no record.
		if g.trouble == capped && !g.Total || g.trouble == lostAccess && len(m.mirrored()) == 0 {
			g.trouble = ""
		}
		if g.meanwhile = 0; g.trouble == busy {
			g.meanwhile = 1
		}
		trouble := g.trouble
		g.mu.Unlock()

		run := m.run(engine.Request{})
		said := slices.Concat(run.Errors, run.Warnings)
		m.t.Logf("round %d (%s): %s in %d requests %q", round, trouble, run.Status, run.Requests, said)
		if trouble == busy {
			// What changed during one sync is owed by the next. No record may be lost meanwhile.
			for _, id := range m.deletedIDs() {
				require.NotContains(m.t, g.truth(), id, "a live record was deleted")
			}
		} else if len(said) == 0 {
			g.requireMirrored(m, g.Bound != "" && !g.Tombstones)
		}
		if calm = calm && (trouble == "" || trouble == busy); calm {
			require.Empty(m.t, g.unexpected(said), "the source is healthy")
		}
	}

	g.mu.Lock()
	g.trouble, g.meanwhile = "", 0
	g.mu.Unlock()
	run := m.sync()
	require.Empty(m.t, g.unexpected(run.Warnings), "the trouble has ended")
	g.requireMirrored(m, g.Bound != "" && !g.Tombstones)
	if g.Bound != "" && !g.Tombstones {
		m.exec(`UPDATE freshet.lists SET scanned_at = scanned_at - interval '8 days'
			WHERE entity_id = (SELECT id FROM freshet.entities WHERE source = '` + m.source + `')`)
		m.sync()
		g.requireMirrored(m, false)
	}
}

// unexpected leaves out of a run's notes the one that only the configuration can end.
func (g *generated) unexpected(notes []string) []string {
	return slices.DeleteFunc(slices.Clone(notes), func(note string) bool { return g.Omits && !g.Told && strings.Contains(note, "absent: clear") })
}

// requireMirrored compares the mirror with the source. With untilScan it may have
// rows that were deleted without a trace, which only a full scan can show.
func (g *generated) requireMirrored(m *mirror, untilScan bool) {
	m.t.Helper()
	truth, got := g.truth(), m.mirrored()
	lingering := m.query(`SELECT kind FROM freshet.doubts JOIN freshet.entities e ON e.id = entity_id WHERE kind = 'absent_key' AND source = '`+m.source+`'`) != ""
	for id, r := range got {
		if want, exists := truth[id]; !exists && untilScan {
			delete(got, id)
		} else if lingering && want.Note == "" {
			got[id] = generatedRecord{Name: r.Name}
		}
	}
	require.Equal(m.t, fmt.Sprint(truth), fmt.Sprint(got))
}

func (m *mirror) mirrored() map[int]generatedRecord {
	return testengine.Value[map[int]generatedRecord](m.t, m.Engine,
		`SELECT coalesce(json_object_agg(id, to_jsonb(i) - 'updated'), '{}') FROM `+m.source+`.items i WHERE _deleted_at IS NULL`)
}

func (m *mirror) deletedIDs() []int {
	return testengine.Value[[]int](m.t, m.Engine, `SELECT array_agg(id::int) FROM `+m.source+`.items WHERE _deleted_at IS NOT NULL`)
}
