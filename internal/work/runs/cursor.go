package runs

import (
	"fmt"
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// This file decides where an incremental list's bound may go. It needs no database.

// westmostZone is how far behind UTC a source's clock can be.
const westmostZone = 12 * time.Hour

// nextCursor returns the list's cursor after a whole pass; stored is the one it has.
func nextCursor(pass *ledger.Pass, incremental *loaders.Incremental, stored *syncmeta.Cursor, now time.Time) *syncmeta.Cursor {
	if incremental == nil || pass.Seen.Newest == nil {
		return stored
	}
	next := safeCursor(pass, incremental, now)
	switch {
	case pass.RefusedBound != nil && !incremental.Ordered && !recent(next.Time, pass):
		// The time of the last change would be refused again, and the scan has shown that there was none since.
		at := passBegan(pass, next.Zoneless).Add(-time.Hour)
		return &syncmeta.Cursor{Time: syncmeta.Latest(at, next.Time), Raw: next.Raw, Zoneless: next.Zoneless, Quiet: true}
	case stored != nil && stored.Quiet && stored.Time.After(next.Time):
		return stored
	case pass.Since == nil:
		return next
	}
	next.Proven, next.Overlap = pass.Since.Proven, pass.Since.Overlap
	if pass.Seen.Witnessed {
		next.Proven, next.Overlap = true, pass.Overlap
	}
	// It moves back only to find a witness in place of one that has left the list.
	if next.Time.Before(pass.Since.Time) && (pass.Witness == "" || pass.Seen.Witnessed) {
		kept := *pass.Since
		kept.Proven, kept.Overlap = next.Proven, next.Overlap
		return &kept
	}
	return next
}

// recent reports whether a bound is too young for a source to refuse it for its age.
func recent(bound time.Time, pass *ledger.Pass) bool {
	return passBegan(pass, false).Sub(bound) < 24*time.Hour
}

// passBegan returns a time that the source's records had not passed when the pass began.
func passBegan(pass *ledger.Pass, zoneless bool) time.Time {
	at := pass.Seen.SourceTime
	if at.IsZero() {
		at = pass.Began
	}
	if zoneless {
		return at.Add(-westmostZone)
	}
	return at
}

// safeCursor returns the newest place that a whole pass has covered. A record may
// change after its page was read and before a newer one was, or be dated in the
// future, so that is no later than when the pass began on the source's clock.
func safeCursor(pass *ledger.Pass, incremental *loaders.Incremental, now time.Time) *syncmeta.Cursor {
	newest := *pass.Seen.Newest
	if incremental.Ordered {
		return &newest
	}
	newest.Witness = newest.ID
	limit := passBegan(pass, newest.Zoneless)
	if pass.Seen.SourceTime.IsZero() && !newest.Zoneless && !newest.Time.After(now) {
		if limit = newest.Time; pass.Seen.Pages > 1 {
			// The source's clock showed at least newest when the pass ended.
			limit = newest.Time.Add(-now.Sub(pass.Began))
		}
	}
	if newest.Time.After(limit) {
		newest.Time, newest.ID = limit, ""
	}
	return &newest
}

// boundDoubt says what a whole pass has shown to be wrong with the list's bound, or "".
func boundDoubt(pass *ledger.Pass, incremental *loaders.Incremental) string {
	const cost = "so every sync reads the whole list; check incremental."
	switch {
	case incremental == nil:
	case pass.Seen.Unreadable != "":
		return fmt.Sprintf("the time of change %.60s cannot be read, so it does not move the bound; check incremental.field", pass.Seen.Unreadable)
	case pass.RefusedBound != nil && recent(pass.RefusedBound.Time, pass):
		return fmt.Sprintf("the source refuses the bound (%.300s), %sparam and incremental.format", pass.Refusal, cost)
	case pass.Since == nil && pass.Witness != "" && pass.Seen.Witnessed:
		return fmt.Sprintf("the incremental pass did not give the record %.80s, which changed after its bound, %sparam and incremental.format", pass.Witness, cost)
	}
	return ""
}
