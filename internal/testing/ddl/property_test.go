package ddl

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

var (
	seed   = flag.Uint64("seed", 1, "the first seed of the property test")
	seeds  = flag.Uint64("seeds", 2, "how many seeds the property test tries")
	rounds = flag.Int("rounds", 8, "how many rounds it plays with each")
)

// game plays a user and a source against one site. It knows which edits were meant.
type game struct {
	*site
	random *rand.Rand
	// writable and incremental are the configuration in force.
	writable, incremental bool
	meant                 []string
	// touched holds the users that have been edited or changed in this round, so that nothing conflicts.
	touched map[int]bool
}

func TestTheSourceGetsOnlyWhatWasMeantAndTheMirrorConverges(t *testing.T) {
	t.Parallel()
	for n := *seed; n < *seed+*seeds; n++ {
		t.Run(fmt.Sprint("seed=", n), func(t *testing.T) {
			t.Parallel()
			g := &game{site: newSite(t), random: rand.New(rand.NewPCG(n, 0)), writable: true}
			g.replicate()
			g.sync()
			g.converged()
			for range *rounds {
				g.round()
			}
		})
	}
}

func (g *game) round() {
	g.meant, g.touched = nil, map[int]bool{}
	maybe := func(percent int, move func()) {
		if g.random.IntN(100) < percent {
			move()
		}
	}
	maybe(30, g.configure)
	maybe(50, g.edit)
	maybe(35, func() {
		g.t.Log("interrupt")
		g.interrupt(engine.Request{Mode: loaders.ModeFull})
	})
	maybe(50, g.edit)
	maybe(80, g.harm)
	maybe(30, func() {
		g.apply()
		maybe(60, g.harm)
	})
	changed := false
	maybe(50, func() { g.changeSource(); changed = true })

	// An interrupted run may be joined, which pushes nothing and has read some pages already.
	g.sync()
	if g.sync(); changed {
		testengine.Complete(g.t, g.e, "shop", engine.Request{Mode: loaders.ModeOngoing})
	}
	g.sent(g.meant...)
	g.converged()
}

func (g *game) apply() {
	g.t.Log("apply")
	if err := g.e.Apply(g.t.Context()); err != nil {
		g.t.Fatal(err)
	}
}

func (g *game) configure() {
	g.writable, g.incremental = g.random.IntN(4) > 0, g.random.IntN(2) == 0
	g.t.Log("configure: writable", g.writable, "incremental", g.incremental)
	var changes []func(*loaders.Source)
	if !g.writable {
		changes = append(changes, readOnly)
	}
	if g.incremental {
		changes = append(changes, incremental)
	}
	g.reconfigure(changes...)
	g.apply()
}

// pick returns a user that nothing has touched in this round.
func (g *game) pick() (id int) {
	g.with(func() {
		ids := slices.DeleteFunc(slices.Sorted(maps.Keys(g.users)), func(id int) bool { return g.touched[id] })
		id = ids[g.random.IntN(len(ids))]
	})
	g.touched[id] = true
	return id
}

func (g *game) edit() {
	id, name := g.pick(), fmt.Sprint("edit ", g.random.Int())
	sql, write := fmt.Sprintf(`UPDATE shop.users SET name = '%s' WHERE id = %d`, name, id), fmt.Sprintf(`update %d {"name":%q}`, id, name)
	switch n := g.random.IntN(4); {
	case n == 0 && g.writable:
		sql, write = fmt.Sprintf(`INSERT INTO shop.users (name) VALUES ('%s')`, name), "create "+name
	case n == 1 && id > 3*pageSize: // so that there is always a third page
		sql, write = fmt.Sprint(`DELETE FROM shop.users WHERE id = `, id), fmt.Sprint("delete ", id)
	}
	g.t.Log(sql)
	tag, err := g.e.Pool.Exec(g.t.Context(), sql)
	if err != nil {
		g.t.Fatal(err)
	}
	if g.writable && tag.RowsAffected() > 0 {
		g.meant = append(g.meant, write)
	}
}

// harm may be refused, as a TRUNCATE is while edits are pending.
func (g *game) harm() {
	all := maps.Clone(harms)
	maps.Copy(all, harmsToMembers)
	names := slices.Sorted(maps.Keys(all))
	name := names[g.random.IntN(len(names))]
	_, err := g.e.Pool.Exec(g.t.Context(), tidy+all[name])
	g.t.Log(name, err)
}

func (g *game) changeSource() {
	changed, other := g.pick(), g.pick()
	g.t.Log("the source changes", changed, other)
	g.with(func() {
		g.set(changed, record{"age": g.random.IntN(90)})
		if g.add(); other > 3*pageSize {
			delete(g.users, other)
		}
	})
}
