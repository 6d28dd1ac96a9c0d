package syncmeta

import (
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// Need says which refs a loader has to load. It is fixed when a step begins,
// so that the step ends even if a TTL is shorter than it.
type Need struct {
	Loader string `json:"loader"`
	// Unsynced selects the refs that were never synced, or last before Before.
	Unsynced bool      `json:"unsynced,omitempty"`
	Before   time.Time `json:"before,omitzero"`
	// UnlistedBefore also selects the refs that no pass renews and that were last synced before it.
	UnlistedBefore time.Time `json:"unlisted_before,omitzero"`
	// Marked selects the invalidated ones.
	Marked bool `json:"marked,omitempty"`
	// NotFailedSince leaves out the refs that have failed since then.
	NotFailedSince time.Time `json:"not_failed_since,omitzero"`
	// Backoff leaves alone the refs that are backing off after failures.
	Backoff bool `json:"backoff,omitempty"`
}

// Cutoff divides a loader's sync times into fresh and stale.
type Cutoff struct {
	// Expired is the time before which a sync has outlived a field's TTL, and
	// Since the time before which one did not supply a field. Either may be zero.
	Expired, Since time.Time
}

// Before returns the time before which a sync is stale for either reason.
func (c Cutoff) Before() time.Time { return Latest(c.Expired, c.Since) }

// CutoffOf returns a loader's cutoff at the time now, going by the fields in
// columns or by all. With force every TTL counts as zero.
func CutoffOf(t *catalog.Table, loader string, columns []string, now time.Time, force bool) Cutoff {
	slot, _ := t.Slot(loader)
	c := Cutoff{Since: t.Since(slot.Number)}
	if ttl, ok := t.TTL(loader, columns); ok && force {
		c.Expired = now
	} else if ok {
		c.Expired = now.Add(-ttl)
	}
	return c
}

// Fresh reports whether the passes so far make every listed ref fresh.
func (l ListState) Fresh(c Cutoff) bool {
	return !l.Doubted && !l.PassedAt.IsZero() && !l.PassedAt.Before(c.Expired) && !l.ScannedAt.Before(c.Since)
}

// Before returns the sync time before which a listed ref is stale in spite of
// the passes so far; zero if none is.
func (l ListState) Before(c Cutoff) time.Time {
	switch {
	case l.Fresh(c):
		return time.Time{}
	case l.PassedAt.Before(c.Expired):
		return c.Before()
	default:
		return c.Since
	}
}

// standing is what SyncMeta holds about a ref that a task is about to load.
type standing struct {
	state    State
	syncedAt *time.Time
	unlisted bool
	// marked says that it is invalidated, and claimed that another task serves that mark.
	marked, claimed bool
	backingOff      bool
}

// verdict is what a task does about one of its refs; see Filtered.
type verdict int

const (
	load verdict = iota
	fresh
	busy
	early
	backingOff
	pointless // it has no record to add to, and none is coming
)

// judge decides whether a ref is loaded. needsRecord is set for a loader that only adds to a record.
func (n Need) judge(s standing, needsRecord bool) verdict {
	before := n.Before
	if s.unlisted {
		before = Latest(before, n.UnlistedBefore)
	}
	switch {
	case needsRecord && s.state != Live && s.marked:
		return early
	case needsRecord && s.state != Live:
		return pointless
	case s.claimed:
		return busy
	case !s.marked && (!n.Unsynced || s.syncedAt != nil && !s.syncedAt.Before(before)):
		return fresh
	case s.backingOff:
		return backingOff
	}
	return load
}
