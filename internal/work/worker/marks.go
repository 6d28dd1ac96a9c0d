package worker

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/runs"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/tasks"
)

const (
	// markHorizon is how far ahead a task waits for a mark. Snooze ones are the reconciler's.
	markHorizon = 1500 * time.Millisecond
	// markPoll is how often it looks whether an earlier one has been made.
	markPoll = 25 * time.Millisecond
	// refreshBackoff is the pause after a run for marks has failed.
	refreshBackoff = 15 * time.Second
)

// awaitMarks waits until one of the entity's marks is due. It does so before
// the task is claimed, so that the marks made meanwhile share this task.
func (w *Worker) awaitMarks(ctx context.Context, d tasks.Delivery) {
	t, err := w.catalog.Table(ctx, d.Source, d.Entity)
	for deadline := time.Now().Add(ledger.Silence / 2); err == nil && time.Now().Before(deadline); {
		var wait time.Duration
		var ok bool
		if wait, ok, err = syncmeta.NextMark(ctx, w.pool, t); !ok || wait <= 0 || wait > markHorizon {
			return
		}
		select {
		case <-time.After(min(wait, markPoll)):
		case <-w.stopping.Done():
			return
		}
	}
}

// serveLaterMarks adds a task for the marks that this one has left.
func (j *job) serveLaterMarks(ctx context.Context) {
	if j.table == nil {
		return
	}
	if wait, ok, _ := syncmeta.NextMark(ctx, j.w.pool, j.table); ok && wait <= markHorizon {
		j.w.runs.ServeMarks(ctx, j.table.Source.Name, j.table.Entity.Name)
	}
}

// runMarks loads one round of an entity's invalidated fields. Refs that fail
// keep their marks and back off, so the task itself is not tried again.
func (j *job) runMarks(ctx context.Context) error {
	t, pool := j.table, j.w.pool
	if err := syncmeta.DropMarks(ctx, pool, t); err != nil {
		return err
	}
	repage, bulk, err := j.weighMarks(ctx)
	if err != nil {
		return err
	}
	limit := 0
	for _, slot := range t.Slots {
		limit += j.w.concurrency * t.BatchSize(slot.Name)
	}
	marked, err := syncmeta.ClaimMarks(ctx, pool, t, j.id, min(limit, 5000))
	if err != nil {
		return err
	}
	if own := marked[catalog.GetLoader]; len(own) > 0 && (repage || t.Entity.Get == nil) {
		delete(marked, catalog.GetLoader)
		if err := syncmeta.LeaveMarksToRun(ctx, pool, t, own); err != nil {
			return err
		}
	} else {
		repage = false
	}
	if repage {
		if err := j.refresh(ctx, true); err != nil {
			return err
		}
	}
	if bulk {
		if err := j.refresh(ctx, false); err != nil {
			return err
		}
	}
	// A loader whose requests need stored fields waits for the others, which may change them.
	for _, dependent := range []bool{false, true} {
		var group errgroup.Group
		for loader, ids := range marked {
			if t.Defines(loader) && (len(needsOf(t, loader)) > 0 && loader != catalog.GetLoader) == dependent {
				group.Go(func() error { return j.loadMarked(ctx, loader, ids) })
			}
		}
		if err := group.Wait(); err != nil {
			return err
		}
	}
	return nil
}

func needsOf(t *catalog.Table, loader string) []string {
	if c := t.Collection(loader); c != nil {
		return c.Needs
	}
	return t.Loader(loader).Needs
}

// weighMarks reports whether the marks of the entity's own fields are best
// served by paging its list, and whether marks made in bulk wait for a run.
func (j *job) weighMarks(ctx context.Context) (repage, bulk bool, err error) {
	t, pool := j.table, j.w.pool
	var list syncmeta.ListState
	if t.Entity.List != nil {
		if list, err = syncmeta.List(ctx, pool, t); err != nil {
			return false, false, err
		}
	}
	breakEven := list.Pages * int64(t.BatchSize(catalog.GetLoader))
	counts, err := syncmeta.CountMarks(ctx, pool, t, breakEven+1)
	repage = t.Entity.List != nil && (t.Entity.Get == nil || list.Pages > 0 && counts.Own > breakEven)
	return repage, counts.BulkDue, err
}

// refresh starts or joins the run that loads the entity's invalidated fields.
func (j *job) refresh(ctx context.Context, urgent bool) error {
	t := j.table
	last, err := ledger.RecentRuns(ctx, j.w.pool, t.Source.Name, new(runs.RefreshLane(t.Entity.Name, urgent)), 1)
	if err != nil {
		return err
	}
	if !urgent && len(last) > 0 && last[0].EndedAt != nil && last[0].Status != ledger.Complete && j.now().Sub(*last[0].EndedAt) < refreshBackoff {
		return nil
	}
	_, _, err = j.w.runs.Start(ctx, t.Source.Name, ledger.Request{Kind: ledger.Refresh, Entity: t.Entity.Name, Urgent: urgent})
	return err
}

func (j *job) loadMarked(ctx context.Context, loader string, ids []string) error {
	t, pool := j.table, j.w.pool
	r, err := j.loadRefs(ctx, syncmeta.Need{Loader: loader, Marked: true}, ids)
	if err != nil {
		return err
	}
	if len(r.early) > 0 {
		if err := syncmeta.PostponeMarks(ctx, pool, t, loader, r.early, syncmeta.Latest(r.recordDue, j.now()).Add(markPoll)); err != nil {
			return err
		}
	}
	if limited, ok := errors.AsType[*loaders.RateLimitError](r.stoppedBy); ok {
		// They come due a little early, to be waiting when the budget returns.
		until := j.now().Add(max(min(time.Until(limited.Until)-maxWait*3/4, longestPutOff), markPoll))
		if err := syncmeta.PostponeMarks(ctx, pool, t, loader, r.untried, until); err != nil {
			return err
		}
	} else if caller.SourceAtFault(r.stoppedBy) {
		for _, id := range r.untried {
			r.failed[id] = r.stoppedBy
		}
	}
	return j.failRefs(ctx, loader, r.failed)
}
