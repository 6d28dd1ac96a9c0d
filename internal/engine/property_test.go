package engine_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

// The TTLs are an hour, so nothing but the marks can bring a change in. Some
// changes are made while their record's answer is on its way.
func TestChangesMarksLoadsAndFailuresAlwaysEndWithTheMirrorEqualToTheSource(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			s := newShop(25)
			source := s.source(s.profile(), s.scores())
			if seed%2 == 1 {
				source.Entities[0].Get = nil
			}
			e := open(t, source)
			syncShop(t, e)
			stop := testengine.Work(t, e)
			stopOther := testengine.Work(t, reopen(t, e, source))

			random := rand.New(rand.NewPCG(seed, 1)) // used under s.mu
			chance := func(n int) (v int) {
				s.change(func() { v = random.IntN(n) })
				return v
			}
			mutate := func(id int) {
				var fields []string
				s.change(func() {
					u, exists := s.users[id]
					switch n := random.IntN(1000); {
					case !exists:
						u = user{Name: "new", Bio: "new", Score: n}
					case n%7 == 0:
						delete(s.users, id)
						return
					case n%3 == 0:
						u.Name, fields = fmt.Sprint("name ", n), []string{"name"}
					case n%3 == 1:
						u.Bio, fields = fmt.Sprint("bio ", n), []string{"bio"}
					default:
						u.Score, fields = n, []string{"score"}
					}
					s.users[id] = u
				})
				_, err := e.Invalidate(t.Context(), engine.Invalidation{Source: "shop", Entity: "users", IDs: []string{strconv.Itoa(id)}, Fields: fields})
				if err != nil {
					t.Error(err)
				}
			}
			s.change(func() {
				s.fail = func(string, int) error {
					if random.IntN(6) == 0 {
						return errors.New("status 500")
					}
					return nil
				}
				s.arrived = func(_ string, id int) {
					if chance(5) == 0 {
						mutate(max(id, 1))
					}
				}
			})
			var runs []string
			for range 12 {
				for range 8 {
					mutate(1 + chance(30))
				}
				id, _ := start(t, e, []engine.Request{
					{Kind: "heal"}, {}, {Mode: loaders.ModeOngoing}, {Entity: "users", ID: strconv.Itoa(1 + chance(30))},
				}[chance(4)])
				if runs = append(runs, id); chance(3) == 0 {
					wait(t, e, id)
				}
			}
			s.change(func() { s.fail, s.arrived = nil, nil })
			for _, id := range runs {
				wait(t, e, id)
			}
			stop()
			stopOther()

			testenv.Eventually(t, "a sync finds nothing stale", func() bool {
				return testengine.Sync(t, e, "shop", engine.Request{}).Status == "complete" && len(staleFields(t, e)) == 0
			})
			var want map[int]user
			s.change(func() { want = maps.Clone(s.users) })
			require.Equal(t, want, mirrored(t, e))
			require.Equal(t, len(want), testengine.Value[int](t, e, `SELECT sum(refs) FROM freshet.live_counts`))
		})
	}
}
