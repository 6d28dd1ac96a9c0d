package verify

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
)

// cause is the likely reason for a difference. Findings are grouped by it.
type cause string

const (
	causeNoID        cause = "no_id"
	causeSharedID    cause = "shared_id"
	causeCollision   cause = "collision"
	causeLeftOut     cause = "left_out"
	causeInvalidated cause = "invalidated"
	causeNeverSynced cause = "never_synced"
	causeGetOnly     cause = "get_only"
	causeStatic      cause = "static"
	causeAdded       cause = "added"
	causeRemoved     cause = "removed"
	causeDeleted     cause = "deleted"
	causeSkipped     cause = "skipped"
	causeUndated     cause = "undated"
	causeLasting     cause = "lasting"
	causeNoScan      cause = "no_scan"
	causeNewer       cause = "newer"
)

// ofIdentity reports whether the cause is about records that no load can give a row of their own.
func (c cause) ofIdentity() bool { return c == causeNoID || c == causeSharedID || c == causeCollision }

const (
	// skew is how far the source's clock may be from the database's before a verdict depends on it.
	skew = time.Minute
	// widestZone is how far a time without a zone may be from UTC.
	widestZone = 14 * time.Hour
)

// evidence is what is known about a record that differs.
type evidence struct {
	now time.Time
	// These are of the fields that differ, or else of the loader's. For a child they are of its parent's collection.
	syncedAt    time.Time
	invalidated bool
	// origin is there if known is set. It and list are about own fields only.
	origin syncmeta.Origin
	known  bool
	list   syncmeta.ListState
	// changedAt is the record's time of change, give or take margin; zero if it has none.
	changedAt time.Time
	margin    time.Duration
	// lasting says that the same difference was found before the load that should have ended it.
	lasting bool
}

// explain gives each difference its verdict and cause. earlier holds, by id, what was found last time.
func (l *look) explain(ctx context.Context, tx pgx.Tx, found []*difference, earlier map[string]*difference) error {
	if len(found) == 0 {
		return nil
	}
	t, subjects := l.table, []string{l.parent}
	for _, d := range found {
		if l.parent == "" {
			subjects = append(subjects, d.ID)
		}
	}
	now, err := db.Now(ctx, tx)
	if err != nil {
		return err
	}
	states, err := syncmeta.States(ctx, tx, t, subjects)
	if err != nil {
		return err
	}
	origins, err := syncmeta.Origins(ctx, tx, t, subjects)
	if err != nil {
		return err
	}
	list, err := syncmeta.List(ctx, tx, t)
	if err != nil {
		return err
	}
	for _, d := range found {
		e := evidence{now: now, list: list}
		e.origin, e.known = origins[d.ID]
		if l.parent != "" {
			l.weighStates(&e, nil, states[l.parent])
		} else {
			l.weighStates(&e, d.Fields, states[d.ID])
		}
		l.weighTime(&e, d.record)
		d.FoundAt = now
		if _, same := d.shared(earlier[d.ID]); same {
			d.FoundAt = earlier[d.ID].FoundAt
			e.lasting = l.Repair.Done || l.lastChance(d, e).After(d.FoundAt)
		}
		l.judge(d, e)
	}
	return nil
}

func (l *look) weighStates(e *evidence, fields []field, states map[string]syncmeta.FieldState) {
	slot, _ := l.table.Slot(l.loader())
	var relevant []syncmeta.FieldState
	for _, f := range fields {
		if s, ok := states[f.Field]; ok {
			relevant = append(relevant, s)
		}
	}
	if len(relevant) == 0 {
		for _, s := range states {
			if s.Slot == slot.Number {
				relevant = append(relevant, s)
			}
		}
	}
	for _, s := range relevant {
		e.syncedAt, e.invalidated = syncmeta.Latest(e.syncedAt, s.SyncedAt), e.invalidated || s.Invalidated
	}
}

// weighTime reads a record's time of change, if its list names one.
func (l *look) weighTime(e *evidence, record []byte) {
	list := l.records.Entity.List
	if !l.own() || l.parent != "" || list == nil || list.Incremental == nil {
		return
	}
	for path := range strings.SplitSeq(list.Incremental.Field, "|") {
		raw, key := jsonscan.Lookup(jsonscan.String(record), path), path[strings.LastIndex(path, ".")+1:]
		if raw == "" {
			continue
		}
		var margin time.Duration
		if zone := l.records.Source.Timezone; zone != nil {
			raw = column.InZone(raw, key, zone)
		} else if column.Zoneless(raw, key) {
			margin = widestZone
		}
		if at, ok := column.Time(raw); ok {
			e.changedAt, e.margin = at, margin
			return
		}
	}
}

// lastChance returns when the latest load began that ought to have ended a difference.
func (l *look) lastChance(d *difference, e evidence) time.Time {
	switch {
	case l.parent != "" || !l.own() || l.table.Entity.List == nil || d.Kind == Different:
		return e.syncedAt
	case d.Kind == Extra && d.record == nil:
		return e.list.ScannedAt
	}
	return e.list.PassedAt
}

// judge goes from the surest explanation to the one that is left.
func (l *look) judge(d *difference, e evidence) {
	entity := l.table.Entity
	own := l.own() && l.parent == ""
	incremental := own && entity.List != nil && entity.List.Incremental != nil
	every := func(is func(catalog.Field) bool) bool {
		return d.Kind == Different && !slices.ContainsFunc(d.Fields, func(f field) bool {
			i, ok := l.records.ColumnNamed(f.Field)
			return !ok || !is(l.records.Columns[i])
		})
	}
	_, expires := l.table.TTL(l.loader(), nil)
	leftOut := slices.ContainsFunc(d.Fields, func(f field) bool { return f.Source == "" && f.Mirror != "" })
	switch {
	case l.changedMeanwhile(d, e):
		d.Verdict = changing
	case leftOut && l.records.Entity.Absent == "":
		d.blame(Wrong, causeLeftOut, "the source's record no longer has the key, and the mirror keeps the old value: "+
			"set absent: clear on %s, or absent: keep if its records come in parts", d.Entity)
	case e.invalidated && !e.lasting:
		d.blame(Behind, causeInvalidated, "it is invalidated, as by a webhook or an edit by SQL: the next sync loads it")
	case own && d.Kind == Extra && !e.known:
		d.blame(Wrong, causeAdded, "the source never gave this row, so it was added here: delete it, or run sync --clear")
	case own && d.Kind == Missing && e.known && e.origin.State == syncmeta.Live:
		d.blame(Wrong, causeRemoved, "the row was removed here in a way that Freshet's triggers did not see: --repair loads it again")
	case own && d.Kind == Missing && d.hasRow && (entity.List == nil || incremental && l.overtaken(e)):
		d.blame(Wrong, causeDeleted, "the mirror has it as deleted, as after a time without access to it: --repair brings it back")
	case l.lastChance(d, e).IsZero() && !e.lasting:
		d.blame(Behind, causeNeverSynced, "it was never synced: the next sync loads it, unless freshet status lists it as failing")
	case l.besideList() && every(func(f catalog.Field) bool { return f.GetOnly() }):
		d.blame(Wrong, causeGetOnly, "only get supplies the field, and no pass of the list renews it: give it a loader with a ttl")
	case !expires && every(func(f catalog.Field) bool { return f.Static }):
		d.blame(Wrong, causeStatic, "the field is static, so it is loaded again only when it is invalidated: give it a ttl if it changes")
	case incremental && l.overtaken(e) && l.undated(d, e) && !l.Repair.Done:
		d.blame(Wrong, causeUndated, "it says that it changed %s ago, and was loaded since: the source changes it without moving %s, so that only "+
			"a full scan brings it (shorten full_resync), or the row was changed here", age(e.now.Sub(e.changedAt)), entity.List.Incremental.Field)
	case incremental && l.overtaken(e) && !l.Repair.Done:
		d.blame(Wrong, causeSkipped, "changed %s ago and no incremental pass gave it: check incremental.param, "+
			"and whether changes show late (incremental.lookback)", age(e.now.Sub(e.changedAt)))
	case e.lasting && d.Kind == Extra:
		d.blame(Wrong, causeLasting, "it is still there after a load that should have removed it: freshet status says whether a deletion is held back")
	case e.lasting:
		d.blame(Wrong, causeLasting, "it was found %s ago, and a load since has not mended it: the source answers \"not modified\" to a change, "+
			"two records share the row, or the row was changed here unseen", age(e.now.Sub(d.FoundAt)))
	case incremental && d.Kind == Extra && d.record == nil:
		d.blame(Behind, causeNoScan, "the source has deleted it, which no incremental pass shows: the next full scan removes it (full_resync)")
	case incremental:
		d.blame(Behind, causeNewer, "it seems to have changed after the last pass: the next one brings it; if not, check incremental.param")
	case d.Kind != Different:
		d.blame(Behind, causeNewer, "it seems to have come or gone since the last load %s ago: the first sync after the ttl mends that",
			age(e.now.Sub(l.lastChance(d, e))))
	default:
		d.blame(Behind, causeNewer, "it seems to have changed since it was loaded %s ago: the first sync after its ttl brings it",
			age(e.now.Sub(l.lastChance(d, e))))
	}
}

// changedMeanwhile reports whether the record changed after the comparison began.
// A time in the future shows nothing: it is a schedule, or a wrong clock.
func (l *look) changedMeanwhile(d *difference, e evidence) bool {
	switch {
	case l.parent != "":
		return !l.readingBegan.IsZero() && e.syncedAt.After(l.readingBegan)
	case d.Kind == Extra && d.record == nil:
		return e.origin.LoadedAt.After(l.Began) // the source has given it to a sync
	}
	return e.margin == 0 && e.changedAt.After(l.Began) && !e.changedAt.After(e.now)
}

// overtaken reports whether incremental passes have gone past a record's time of change.
func (l *look) overtaken(e evidence) bool {
	if e.changedAt.IsZero() || e.list.PassedAt.IsZero() {
		return false
	}
	lookback := l.table.Entity.List.Incremental.Lookback
	latest := e.changedAt.Add(lookback)
	return latest.Add(e.margin+skew).Before(e.list.PassedAt) || e.list.Cursor != nil && latest.Before(e.list.Cursor.Time)
}

// undated reports whether the mirror has loaded a record as of the time of change that it still has.
func (l *look) undated(d *difference, e evidence) bool {
	paths := strings.Split(l.table.Entity.List.Incremental.Field, "|")
	return d.Kind == Different && !e.origin.LoadedAt.Before(e.changedAt) && !slices.ContainsFunc(d.Fields, func(f field) bool {
		i, ok := l.table.ColumnNamed(f.Field)
		return ok && slices.Contains(paths, l.table.Columns[i].From())
	})
}

// age writes a length of time in its largest unit.
func age(d time.Duration) string {
	n, unit := int64(max(d, 0)/time.Second), "second"
	for _, larger := range []struct {
		size int64
		name string
	}{{60, "minute"}, {60, "hour"}, {24, "day"}} {
		if n < larger.size {
			break
		}
		n, unit = n/larger.size, larger.name
	}
	if n != 1 {
		unit += "s"
	}
	return fmt.Sprintf("%d %s", n, unit)
}
