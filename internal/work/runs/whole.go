package runs

import (
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// This file decides whether a pass is whole. It needs no database.

// sequel is what follows once a pass's pages are read.
type sequel int

const (
	// accept takes the pass for whole.
	accept sequel = iota
	// readAgain reads the same pages once more, since records may have moved between them.
	readAgain
	// widen repeats an incremental pass from an earlier bound.
	widen
	// startOver replaces the pass with a full scan.
	startOver
	// doubt ends it with a doubt: no bound moves, nothing is deleted, and the list is not fresh.
	doubt
	// abandon ends it because a page failed, which has been reported.
	abandon
)

// widestMisreading is how late a source can take a bound that it reads as a date or in another zone.
const widestMisreading = 26 * time.Hour

// overlaps are how far a bound is moved back, in turn, until a record comes that
// has to. The first is for a source that means "after" and not "from". The last
// two spare a quiet list a full scan when its newest record is deleted.
var overlaps = []time.Duration{time.Second, widestMisreading, 40 * 24 * time.Hour, 800 * 24 * time.Hour}

// wider returns the next of overlaps, or zero after the last.
func wider(overlap time.Duration) time.Duration {
	if i := slices.IndexFunc(overlaps, func(o time.Duration) bool { return o > overlap }); i >= 0 {
		return overlaps[i]
	}
	return 0
}

// scans reports whether a pass covers the whole list.
func scans(pass *ledger.Pass) bool {
	return pass.Since == nil && !pass.Seen.Partial && (!pass.InsertOnly || pass.Live == 0 && pass.AfterID == "")
}

// mayShift reports whether a change at the source can hide an unchanged record from the pass.
func mayShift(pass *ledger.Pass, list *loaders.List) bool { return !list.Stable && pass.Seen.Pages > 1 }

// judgePass decides what the pages of a pass amount to, and for a doubt says
// why. last is what the passes before it have established.
func judgePass(pass *ledger.Pass, list *loaders.List, last syncmeta.ListState) (sequel, string) {
	seen, incremental := &pass.Seen, pass.Since != nil
	switch {
	case seen.Refusal != "":
		return startOver, ""
	case pass.Broken || seen.Records > 0 && !seen.Identified:
		return abandon, ""
	case seen.Missed != "":
		return doubt, seen.Missed
	case seen.Twins != nil:
		return doubt, seen.Twins.String()
	case !incremental && !scans(pass):
		return accept, "" // it does not claim to cover the list
	}
	if clash := recurring(pass); clash != nil {
		return doubt, clash.String()
	}
	short := fallsShort(pass, last)
	switch {
	case !pass.Second && (short && seen.Pages > 1 || len(seen.Clashes) > 0 && !incremental):
		return readAgain, ""
	case short && incremental:
		return startOver, ""
	case short:
		return doubt, seen.Short()
	case !pass.Second && mayShift(pass, list) && (seen.Shrank || seen.Shifted && list.Incremental != nil):
		// A deletion pulls a record back into a page that was read. After an incremental
		// pass, nothing would show a skipped change before the next full scan.
		return readAgain, ""
	case !incremental || pass.Witness == "" || seen.Partial && seen.Records > 0 || seen.Witnessed && pass.Overlap <= widestMisreading:
		return accept, ""
	case seen.Witnessed:
		return startOver, "" // the filter goes by something other than the time of change
	case seen.Known > pass.Added && (pass.Since.Proven || pass.Overlap >= widestMisreading):
		return accept, "" // the filter works, and the witness has left the list
	case wider(pass.Overlap) > 0:
		return widen, ""
	}
	return startOver, ""
}

// recurring returns an id that had two records in both readings of a scan, so
// that it was not one record that changed between two pages.
func recurring(pass *ledger.Pass) *store.Clash {
	for _, clash := range pass.Seen.Clashes {
		if pass.Since == nil && pass.First != nil && slices.ContainsFunc(pass.First.Clashes, func(c store.Clash) bool { return c.ID == clash.ID }) {
			return &clash
		}
	}
	return nil
}

// fallsShort reports whether the source has kept back records that its total counts.
func fallsShort(pass *ledger.Pass, last syncmeta.ListState) bool {
	seen := &pass.Seen
	if seen.Shortfall() == 0 || seen.Partial {
		return false
	}
	// Some totals ignore the bound. No cap is smaller than a page.
	if pass.Since != nil && seen.Least*2 > last.Records && seen.Records*last.Pages < last.Records && seen.Pages <= 2 {
		return false
	}
	// A busy list loses a few records during every reading, and each time others.
	first := pass.First
	moving := first != nil && first.Records != seen.Records && seen.Repeats == 0 && first.Repeats == 0
	return !moving || seen.Shortfall()*100 > seen.Least
}
