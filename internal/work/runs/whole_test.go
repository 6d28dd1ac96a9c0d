package runs

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

func TestWhatThePagesOfAPassAmountTo(t *testing.T) {
	type seen = ledger.Seen
	scan := func(s seen) ledger.Pass {
		s.Identified = true
		return ledger.Pass{Live: 350, Seen: s}
	}
	again := func(p ledger.Pass, first seen) ledger.Pass {
		p.Second, p.First = true, &first
		return p
	}
	since := func(overlap time.Duration, proven bool, s seen) ledger.Pass {
		p := scan(s)
		p.Since, p.Witness, p.Overlap = &syncmeta.Cursor{Proven: proven}, "7", overlap
		return p
	}
	capped, clash := seen{Pages: 2, Records: 200, Least: 350}, []store.Clash{{ID: "7"}}
	for name, c := range map[string]struct {
		pass ledger.Pass
		want sequel
	}{
		"as many as the total":            {scan(seen{Pages: 4, Records: 350, Least: 350}), accept},
		"a failed page":                   {ledger.Pass{Broken: true}, abandon},
		"a refused place":                 {scan(seen{Refusal: "410"}), startOver},
		"fewer than the total":            {scan(capped), readAgain},
		"fewer again":                     {again(scan(capped), capped), doubt},
		"fewer on the only page":          {scan(seen{Pages: 1, Records: 20, Least: 21}), doubt},
		"repeats in place of others":      {again(scan(seen{Pages: 4, Records: 350, Repeats: 2, Least: 350}), seen{}), doubt},
		"a few lost each time, when busy": {again(scan(seen{Pages: 4, Records: 349, Least: 350}), seen{Records: 348}), accept},
		"a total that fell":               {scan(seen{Pages: 4, Records: 349, Least: 349, Shrank: true}), readAgain},
		"two records of one page and id":  {scan(seen{Pages: 1, Records: 2, Twins: &clash[0]}), doubt},
		"an id with two records":          {scan(seen{Pages: 2, Records: 2, Clashes: clash}), readAgain},
		"the same id again":               {again(scan(seen{Pages: 2, Records: 2, Clashes: clash}), seen{Clashes: clash}), doubt},
		"another id, which just changed":  {again(scan(seen{Pages: 2, Records: 2, Clashes: clash}), seen{Clashes: []store.Clash{{ID: "8"}}}), accept},
		"the witness":                     {since(0, false, seen{Pages: 1, Records: 1, Witnessed: true}), accept},
		"a total that ignores the bound":  {since(0, false, seen{Pages: 1, Records: 1, Least: 350, Witnessed: true}), accept},
		"a capped incremental pass":       {again(since(0, true, capped), capped), startOver},
		"nothing":                         {since(0, true, seen{Pages: 1}), widen},
		"nothing from years before":       {since(800*24*time.Hour, true, seen{Pages: 1}), startOver},
		"only strangers":                  {since(800*24*time.Hour, true, seen{Pages: 1, Records: 9}), startOver},
		"an older record":                 {since(40*24*time.Hour, false, seen{Pages: 1, Records: 1, Known: 1}), accept},
		"the witness, but weeks late":     {since(40*24*time.Hour, true, seen{Pages: 1, Records: 1, Witnessed: true}), startOver},
		"changes, by an unproven bound":   {since(0, false, seen{Pages: 1, Records: 1, Known: 1}), widen},
		"changes, by a proven bound":      {since(0, true, seen{Pages: 1, Records: 1, Known: 1}), accept},
	} {
		next, reason := judgePass(&c.pass, &loaders.List{}, syncmeta.ListState{Pages: 4, Records: 350})
		require.Equal(t, c.want, next, name)
		require.Equal(t, next == doubt, reason != "", name)
	}
}
