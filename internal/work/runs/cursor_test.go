package runs

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

func TestWhereTheBoundMayGo(t *testing.T) {
	now := time.Date(2026, 3, 4, 12, 0, 0, 0, time.UTC)
	began, sourceBegan := now.Add(-time.Minute), now.Add(-2*time.Minute)
	type cursor = syncmeta.Cursor
	at := func(d time.Duration) *cursor { return &cursor{Time: now.Add(d), ID: "7"} }
	for name, c := range map[string]struct {
		newest, since, refused, stored *cursor
		clockless, ordered             bool
		want                           time.Time
	}{
		"to the newest change":               {newest: at(-time.Hour), want: now.Add(-time.Hour)},
		"not past the start of the pass":     {newest: at(0), want: sourceBegan},
		"not to a date in the future":        {newest: at(999 * time.Hour), want: sourceBegan},
		"nor without the source's clock":     {newest: at(999 * time.Hour), clockless: true, want: began},
		"back by the length of the pass":     {newest: at(-time.Hour), clockless: true, want: now.Add(-61 * time.Minute)},
		"to the last record, if ordered":     {newest: at(0), ordered: true, want: now},
		"not past what any zone has reached": {newest: &cursor{Time: now.Add(-3 * time.Hour), Zoneless: true}, want: sourceBegan.Add(-12 * time.Hour)},
		"nowhere without a record":           {stored: at(-time.Hour), want: now.Add(-time.Hour)},
		"not back for a late record":         {newest: at(-2 * time.Hour), since: at(-time.Hour), want: now.Add(-time.Hour)},
		"up to the scan, once it is too old": {newest: at(-999 * time.Hour), refused: at(-999 * time.Hour), want: sourceBegan.Add(-time.Hour)},
		"and not back from there":            {newest: at(-999 * time.Hour), stored: &cursor{Time: began, Quiet: true}, want: began},
	} {
		pass := &ledger.Pass{Terms: ledger.Terms{Began: began, Since: c.since}, RefusedBound: c.refused, Seen: ledger.Seen{Pages: 2, Newest: c.newest}}
		if !c.clockless {
			pass.Seen.SourceTime = sourceBegan
		}
		require.Equal(t, c.want, nextCursor(pass, &loaders.Incremental{Ordered: c.ordered}, c.stored, now).Time, name)
	}
}
