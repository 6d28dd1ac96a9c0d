//go:build servers

package servers

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/stretchr/testify/require"
)

var (
	seed   = flag.Uint64("seed", 1, "chooses the edits at the source")
	rounds = flag.Int("rounds", 4, "rounds of edits in each test")
)

// editable is a server whose records another of its users edits.
type editable interface {
	server
	create(*rand.Rand)
	change(r *rand.Rand, id string)
	clear(id string)              // empties every optional field
	hide(r *rand.Rand, id string) // from Freshet's user
	reveal(id string)
	remove(id string)
}

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// phrase returns text that no server rewrites.
func phrase(r *rand.Rand) string {
	return fmt.Sprint(pick(r, "Zoë", "River", "東京", "Straße"), " ", pick(r, "rises", "falls", "waits"), " ", r.IntN(1e6))
}

// playRounds loads the source, whose list has to be incremental and always
// stale, and then edits it and syncs in turn. Only every second round takes
// records away and ends with a full scan, so that no scan covers up for the
// incremental passes between. The spared ids are never edited.
func playRounds(p *project, s editable, source, entity string, spared ...string) {
	t := p.t
	r := rand.New(rand.NewPCG(*seed, 0))
	p.sync()
	p.equals(s)

	var hidden []string
	for round := 1; round <= *rounds; round++ {
		t.Logf("round %d of -seed %d", round, *seed)
		ids := slices.DeleteFunc(s.records().ids(), func(id string) bool { return slices.Contains(spared, id) })
		r.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
		next := func() (id string) {
			id, ids = ids[0], ids[1:]
			return id
		}

		if len(hidden) > 0 {
			s.reveal(hidden[0])
			hidden = hidden[1:]
		}
		var gone []string
		for range 2 {
			s.create(r)
			s.change(r, next())
			s.change(r, next())
			s.clear(next())
			if round%2 == 0 {
				hide, remove := next(), next()
				s.hide(r, hide)
				s.remove(remove)
				hidden, gone = append(hidden, hide), append(gone, hide, remove)
			}
		}
		// What get says of a record has to agree with the list.
		p.run("invalidate", source, entity, "--", next())

		done := p.sync().Done
		want, got := s.records(), p.mirrored(s.mirrorQuery())
		for _, id := range gone {
			require.NotContains(t, want, id)
		}
		// An incremental pass cannot see what has left.
		maps.DeleteFunc(got, func(id string, _ row) bool { return slices.Contains(gone, id) })
		requireSame(t, want, got)
		require.Less(t, done, len(want), "the pass was not incremental")
		if len(gone) > 0 {
			p.scan()
			p.equals(s)
		}
		p.run("verify", "--all")
	}
}
