package syncmeta

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestWhichRefsATaskLoads(t *testing.T) {
	cutoff := time.Date(2026, 3, 4, 12, 0, 0, 0, time.UTC)
	older, newer := new(cutoff.Add(-time.Second)), new(cutoff)
	expiring, renewed := Need{Unsynced: true, Before: cutoff}, Need{Unsynced: true, UnlistedBefore: cutoff}
	for name, c := range map[string]struct {
		need Need
		ref  standing
		want verdict
	}{
		"never synced":             {expiring, standing{state: Live}, load},
		"expired":                  {expiring, standing{state: Live, syncedAt: older}, load},
		"synced at the cutoff":     {expiring, standing{state: Live, syncedAt: newer}, fresh},
		"fresh but marked":         {expiring, standing{state: Live, syncedAt: newer, marked: true}, load},
		"marked, and being loaded": {expiring, standing{state: Live, marked: true, claimed: true}, busy},
		"failing":                  {expiring, standing{state: Live, backingOff: true}, backingOff},
		"expired, if only marks":   {Need{Marked: true}, standing{state: Live, syncedAt: older}, fresh},
		"renewed by a pass":        {renewed, standing{state: Live, syncedAt: older}, fresh},
		"outside the list":         {renewed, standing{state: Live, syncedAt: older, unlisted: true}, load},
		"marked before its record": {expiring, standing{state: Wanted, marked: true}, early},
		"deleted":                  {expiring, standing{state: Deleted}, pointless},
	} {
		require.Equal(t, c.want, c.need.judge(c.ref, true), name)
	}
}

func TestWhenAListIsFresh(t *testing.T) {
	hour := func(n int) time.Time { return time.Date(2026, 3, 4, n, 0, 0, 0, time.UTC) }
	list := ListState{ScannedAt: hour(1), PassedAt: hour(5)}
	require.True(t, list.Fresh(Cutoff{Expired: hour(5), Since: hour(1)}))
	require.Zero(t, list.Before(Cutoff{Expired: hour(5)}))
	require.Equal(t, hour(6), list.Before(Cutoff{Expired: hour(6)}))
	require.Equal(t, hour(2), list.Before(Cutoff{Expired: hour(4), Since: hour(2)}), "only a scan supplies a new field")
	list.Doubted = true
	require.False(t, list.Fresh(Cutoff{}))
}
