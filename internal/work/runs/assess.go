package runs

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"time"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// assessment is what a step would do if it began now.
type assessment struct {
	live, stale int64
	// requests is an estimate. skipped and saved are what freshness spares the step.
	requests, skipped, saved int64
	need                     syncmeta.Need
	pass                     *ledger.Pass // nil if the list is not to be paged
	list                     syncmeta.ListState
}

// assessor decides about one step. It only reads.
type assessor struct {
	q      db.Querier
	t      *catalog.Table
	run    *ledger.Run
	step   *ledger.Step
	now    time.Time
	cutoff syncmeta.Cutoff
	assessment
}

func assess(ctx context.Context, q db.Querier, t *catalog.Table, run *ledger.Run, step *ledger.Step, now time.Time) (assessment, error) {
	a := &assessor{q: q, t: t, run: run, step: step, now: now}
	req := run.Request
	// What this run has loaded is fresh for it, however short the TTL.
	if a.cutoff = syncmeta.CutoffOf(t, step.Loader, step.Fields, now, req.Mode == loaders.ModeFull); a.cutoff.Expired.After(*run.StartedAt) {
		a.cutoff.Expired = *run.StartedAt
	}
	a.need = syncmeta.Need{
		Loader: step.Loader, NotFailedSince: *run.StartedAt, Backoff: req.Scheduled || req.Kind == ledger.Refresh,
		Unsynced: step.Only != ledger.OnlyMarked,
		Marked:   step.Only != ledger.OnlyNeverSynced && req.Mode != loaders.ModeInitial,
	}
	var err error
	if a.live, err = syncmeta.LiveCount(ctx, q, t); err != nil {
		return a.assessment, err
	}
	listed := t.Entity.List != nil && (step.Loader == catalog.ListLoader || step.Loader == catalog.GetLoader)
	if listed {
		if a.list, err = syncmeta.List(ctx, q, t); err != nil {
			return a.assessment, err
		}
	}
	if step.Loader == catalog.ListLoader {
		err = a.assessList(ctx)
	} else {
		err = a.assessRefs(ctx, listed)
	}
	return a.assessment, err
}

// ages reports whether the step goes by TTLs at all.
func (a *assessor) ages() bool { return a.step.Only == "" && a.run.Request.Mode != loaders.ModeInitial }

func (a *assessor) calls(refs int64, loader string) int64 {
	size := int64(a.t.BatchSize(loader))
	return (refs + size - 1) / size
}

func (a *assessor) assessRefs(ctx context.Context, listed bool) (err error) {
	if a.ages() {
		a.need.Before = a.cutoff.Before()
		if listed && a.run.Request.Mode != loaders.ModeFull {
			a.need.Before = a.list.Before(a.cutoff)
		}
		if listed {
			a.need.UnlistedBefore = a.cutoff.Before()
		}
	}
	if a.step.ID != "" {
		a.stale, a.requests = 1, 1 // the worker's filter has the last word
		return nil
	}
	if listed && !a.need.Before.IsZero() {
		// Expired refs of a list are get's only if the list's step has left them
		// to it, not if that step has failed.
		paged := slices.ContainsFunc(a.run.Steps, func(s *ledger.Step) bool { return s.Entity == a.step.Entity && s.Pass != nil })
		if paged {
			a.need.Before = time.Time{}
		}
	}
	if a.stale, err = syncmeta.CountStale(ctx, a.q, a.t, a.need); err != nil {
		return err
	}
	a.requests = a.calls(a.stale, a.step.Loader)
	if a.step.Only == "" && !listed {
		a.skipped = max(a.live-a.stale, 0)
		a.saved = max(a.calls(a.live, a.step.Loader)-a.requests, 0)
	}
	return nil
}

func (a *assessor) assessList(ctx context.Context) error {
	e, mode := a.t.Entity, a.run.Request.Mode
	pages := max(a.list.Pages, 1)
	resync := e.List.Incremental != nil && a.now.Sub(a.list.ScannedAt) >= fullResync(a.t.Source)
	incremental := e.List.Incremental != nil && a.list.Cursor != nil && !resync && !a.list.Doubted && !a.list.ScannedAt.Before(a.cutoff.Since)

	// A pass is due to find new records, or to serve stale refs with fewer
	// requests than get. Only a full one serves those that are marked.
	owed, err := a.owed(ctx)
	if err != nil {
		return err
	}
	cheaper := func(refs, pages int64) bool {
		return refs > 0 && (e.Get == nil || a.list.Pages > 0 && a.calls(refs, catalog.GetLoader) > pages)
	}
	forced := mode != loaders.ModeAuto && (a.step.Discover || a.step.ID != "")
	full := forced || cheaper(owed, pages)
	due := full || a.step.Discover && (resync || !a.list.Fresh(a.cutoff))
	a.stale = owed
	if before := a.list.Before(a.cutoff); !due && a.ages() && a.step.ID == "" && !before.IsZero() {
		need := a.need
		need.Before = before
		if a.stale, err = syncmeta.CountStale(ctx, a.q, a.t, need); err != nil {
			return err
		}
		due = cheaper(a.stale, pages) || incremental && cheaper(a.stale-owed, 1)
	} else if forced || a.step.Discover && !a.list.Fresh(a.cutoff) {
		a.stale = a.live
	}
	if !due {
		if a.step.Only == "" {
			a.skipped, a.saved = max(a.live-a.stale, 0), max(a.list.Pages-a.calls(a.stale, catalog.GetLoader), 0)
		}
		if a.step.ID != "" {
			a.skipped = 1
		}
		return nil
	}
	if a.requests = pages; !full && a.resume() {
		return nil
	}
	a.pass = &ledger.Pass{Live: a.live, Terms: ledger.Terms{Began: a.now, Mode: loaders.ModeOngoing}}
	switch {
	case mode == loaders.ModeInitial:
		a.pass.Mode, a.pass.InsertOnly = mode, true
		local, err := usertable.MaxID(ctx, a.q, a.t)
		if local != nil && a.list.MaxID != nil {
			// Ids above the last complete pass may have gaps, whatever the table's greatest is.
			a.pass.AfterID = strconv.FormatInt(min(*local, *a.list.MaxID), 10)
		}
		return err
	case forced:
		a.pass.Mode = mode
	case a.live == 0 && a.list.ScannedAt.IsZero():
		a.pass.Mode = loaders.ModeInitial
	case incremental && !full:
		a.pass.Mode, a.pass.Since, a.requests = loaders.ModeAuto, a.list.Cursor, 1
		if !e.List.Incremental.Ordered { // whose bound leaves out the record that set it
			a.pass.Witness, a.pass.Overlap = cmp.Or(a.list.Cursor.Witness, a.list.Cursor.ID), a.list.Cursor.Overlap
		}
		local, err := usertable.MaxID(ctx, a.q, a.t)
		if local != nil {
			a.pass.AfterID = strconv.FormatInt(*local, 10)
		}
		return err
	}
	return nil
}

// owed counts the refs whose own fields are invalidated or were never synced;
// for a step of one ref, whether it is stale at all.
func (a *assessor) owed(ctx context.Context) (int64, error) {
	if a.step.ID == "" {
		return syncmeta.CountStale(ctx, a.q, a.t, a.need)
	}
	need := a.need
	need.Before = a.list.Before(a.cutoff)
	filtered, err := syncmeta.Filter(ctx, a.q, a.t, 0, need, []string{a.step.ID})
	return int64(1 - filtered.Fresh), err
}

// resume takes up a pass that failed, if the pages that it read are still good:
// within their TTL, or in an order in which their changes come again at the end.
func (a *assessor) resume() bool {
	var pass ledger.Pass
	if json.Unmarshal(a.list.Unfinished, &pass) != nil || len(pass.Left) == 0 || pass.InsertOnly || pass.Began.Before(a.cutoff.Since) {
		return false
	}
	incremental := a.t.Entity.List.Incremental
	if pass.Began.Before(a.cutoff.Expired) && (incremental == nil || !incremental.Ordered) {
		return false
	}
	// Records may well have moved between the pages since then.
	pass.Broken, pass.Seen.Shifted, a.pass = false, true, &pass
	return true
}
