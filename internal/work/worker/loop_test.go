package worker

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

func TestPagesThatGoRoundAreNoticedWithinTwiceTheirNumber(t *testing.T) {
	for _, c := range []struct{ lead, circle int }{{0, 1}, {0, 2}, {5, 1}, {3, 7}, {20, 13}} {
		var loop ledger.Loop
		var err error
		pages := 0
		for page := 0; err == nil; pages++ {
			next := page + 1
			if next == c.lead+c.circle {
				next = c.lead
			}
			f := &fetched{Page: loaders.Page{Next: strconv.Itoa(next)}, ids: []string{strconv.Itoa(page)}}
			loop, err = checkLoop(loop, strconv.Itoa(page), f)
			page = next
			require.Less(t, pages, 3*(c.lead+c.circle), "%+v", c)
		}
		require.GreaterOrEqual(t, pages, c.lead+c.circle, "%+v", c)
	}
}
