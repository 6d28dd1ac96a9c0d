package worker

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/tally"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	// gatherTime is how long an answer of a backfill waits for others to share its transaction.
	gatherTime = 50 * time.Millisecond
	// gatherRecords ends that wait early.
	gatherRecords = 500
	// sourceFaults is how many requests must find the source at fault, with none
	// answered, before the other refs of a task are not tried.
	sourceFaults = 3
)

// refLoad is the part of loading refs that differs between fields and collections.
type refLoad interface {
	needs() []string
	// load makes one call, and returns an answer for each target.
	load(ctx, stop context.Context, targets []loaders.Target) []answer
	// store commits answers that have no error.
	store(ctx context.Context, answers []answer) error
	// filled returns those of the ids for which the mirror has something from this
	// loader, and otherFilled a few more of that kind.
	filled(ctx context.Context, ids []string) ([]string, error)
	otherFilled(ctx context.Context, except []string) ([]string, error)
}

// answer is what became of one ref.
type answer struct {
	loaders.Answer
	id      string
	began   time.Time
	absent  bool     // the source has nothing for the ref
	page    *fetched // of a collection
	moved   error    // says which other record the source gave in its place
	unasked bool     // it follows from the mirror alone
	err     error
}

// round is what became of a set of refs.
type round struct {
	loaded int
	failed map[string]error
	// untried refs were stale and not asked for, because of stoppedBy.
	untried   []string
	stoppedBy error
	// busy and early are as in syncmeta.Filtered.
	busy, early []string
	recordDue   time.Time
	backingOff  map[string]string
	fresh       int
	// losses are the answers that wait for the guard, and shown says that others gave something.
	losses []answer
	shown  bool
}

// loadRefs loads those of the ids that are stale, as many at once as the worker
// allows. It filters them round by round, just before it asks for them.
func (j *job) loadRefs(ctx context.Context, need syncmeta.Need, ids []string) (*round, error) {
	var load refLoad = fieldLoad{j, need.Loader, j.table.Loader(need.Loader)}
	if j.table.Collection(need.Loader) != nil {
		p, err := j.newPager(ctx, need.Loader)
		if err != nil {
			return nil, err
		}
		load = collectionLoad{p}
	}
	concurrency, size := j.w.concurrency, j.table.BatchSize(need.Loader)
	r := &round{failed: map[string]error{}, backingOff: map[string]string{}}
	outer := ctx
	group, ctx := errgroup.WithContext(ctx)
	stop, stopCalls := context.WithCancel(j.w.stopping)
	defer stopCalls()
	answers := make(chan []answer, concurrency)
	group.Go(func() error { return j.gather(ctx, load, answers, r, stopCalls) })

	var unseen []string
	group.Go(func() error {
		var calls errgroup.Group
		calls.SetLimit(concurrency)
		defer close(answers)
		defer calls.Wait() //nolint:errcheck // calls return their errors as answers
		send := func(a []answer) error {
			select {
			case answers <- a:
			case <-ctx.Done():
			}
			return nil
		}
		for chunk := range slices.Chunk(ids, concurrency*size) {
			if stop.Err() != nil {
				unseen = append(unseen, chunk...)
				continue
			}
			var targets []loaders.Target
			var lacking map[string]error
			err := j.outlast(ctx, func() (err error) {
				targets, lacking, err = j.filter(ctx, need, chunk, load.needs(), r)
				return err
			})
			if err != nil {
				return err
			}
			for id, err := range lacking {
				a := answer{id: id, err: sourceError{err}}
				if l, ok := load.(fieldLoad); ok && l.mayLackNeeds() {
					a = answer{id: id, absent: true, unasked: true, began: j.now()}
				}
				_ = send([]answer{a})
			}
			for batch := range slices.Chunk(targets, size) {
				calls.Go(func() error { return send(load.load(ctx, stop, batch)) })
			}
		}
		return nil
	})
	err := group.Wait()
	if err == nil {
		err = j.settleLosses(outer, need.Loader, load, r)
	}
	if r.untried = append(r.untried, unseen...); len(r.untried) > 0 && r.stoppedBy == nil {
		r.stoppedBy = errYield
	}
	return r, err
}

func (j *job) filter(ctx context.Context, need syncmeta.Need, ids, needs []string, r *round) ([]loaders.Target, map[string]error, error) {
	f, err := syncmeta.Filter(ctx, j.w.pool, j.table, j.id, need, ids)
	if err != nil {
		return nil, nil, err
	}
	j.setClock(f.Now)
	targets, lacking, err := j.w.collections.Targets(ctx, j.table, f.Load, needs)
	if err != nil {
		return nil, nil, err
	}
	r.busy, r.early, r.fresh = append(r.busy, f.Busy...), append(r.early, f.Early...), r.fresh+f.Fresh
	r.recordDue = syncmeta.Latest(r.recordDue, f.RecordDue)
	maps.Copy(r.backingOff, f.BackingOff)
	if !j.snapshot().Work.Rebuild {
		for i := range targets {
			targets[i].Validator = f.Validators[targets[i].ID]
		}
	}
	return targets, lacking, nil
}

// gather stores answers as they come, several to a transaction, and notes the
// failures. It calls stopCalls when further requests would be in vain.
func (j *job) gather(ctx context.Context, load refLoad, answers <-chan []answer, r *round, stopCalls func()) error {
	wait := gatherTime
	if j.snapshot().Work.Urgent {
		wait = time.Millisecond
	}
	var ready []answer
	var due <-chan time.Time
	records, faults := 0, 0
	for open := true; open; {
		var got []answer
		flush := false
		select {
		case got, open = <-answers:
		case <-due:
			flush = len(answers) == 0
			due = time.After(0)
		}
		for _, a := range got {
			_, limited := errors.AsType[*loaders.RateLimitError](a.err)
			switch {
			case a.err == nil:
				if ready, records = append(ready, a), records+1; a.page != nil {
					records += len(a.page.Records)
				}
			case limited:
				r.untried, r.stoppedBy = append(r.untried, a.id), a.err
				stopCalls()
			case errors.Is(a.err, caller.ErrStopped):
				r.untried = append(r.untried, a.id)
			default:
				r.failed[a.id] = a.err
			}
		}
		if len(got) > 0 && caller.SourceAtFault(got[0].err) {
			if faults++; faults >= sourceFaults && r.loaded+len(ready) == 0 {
				r.stoppedBy = got[0].err
				stopCalls()
			}
		}
		if len(ready) > 0 && (flush || !open || records >= gatherRecords) {
			if err := j.outlast(ctx, func() error { return storeGains(ctx, load, ready, r) }); err != nil {
				return err
			}
			r.loaded, ready, records, due = r.loaded+len(ready), nil, 0, nil
		} else if len(ready) > 0 && due == nil {
			due = time.After(wait)
		}
	}
	return nil
}

// runRefs runs a ref task. What it cannot settle stays in the task for the next attempt.
func (j *job) runRefs(ctx context.Context, work ledger.Work) error {
	ids := work.IDs
	if work.Absent {
		var err error
		if ids, err = j.deleteAbsent(ctx, work); err != nil || len(ids) == 0 {
			return err
		}
	}
	r, err := j.loadRefs(ctx, work.Need, ids)
	if err != nil {
		return err
	}
	settled, again := map[string]error{}, error(nil)
	j.unsettled = map[string]error{}
	for _, id := range slices.Sorted(maps.Keys(r.failed)) {
		// A refusal of the credentials ends the step, unless they work for other refs.
		if err := r.failed[id]; caller.Retryable(err) || caller.SourceAtFault(err) && r.loaded == 0 && j.snapshot().Report.Counts.Done == 0 {
			if j.unsettled[id] = err; again == nil {
				again = refError(id, err)
			}
		} else {
			settled[id] = err
		}
	}
	if err := j.failRefs(ctx, work.Need.Loader, settled); err != nil {
		return err
	}
	j.update(func(t *ledger.Task) {
		t.Work.IDs = slices.Concat(slices.Collect(maps.Keys(j.unsettled)), r.untried, r.busy)
		slices.Sort(t.Work.IDs)
		if !work.Absent && r.fresh > 0 {
			j.count(&t.Report, tally.Counts{SkippedFresh: int64(r.fresh), Done: int64(r.fresh)})
		}
		for _, id := range slices.Sorted(maps.Keys(r.backingOff)) {
			j.countFailed(&t.Report, 1)
			t.Report.Errors = t.Report.Errors.With(fmt.Sprintf("id %.80s is backing off after: %s", id, r.backingOff[id]))
		}
	})
	switch {
	case r.stoppedBy != nil && !caller.SourceAtFault(r.stoppedBy):
		return r.stoppedBy
	case again != nil:
		return again
	case len(r.untried) > 0:
		return errYield
	case len(r.busy) > 0:
		// The run may end only once those loads have, so it looks again shortly.
		_ = j.sleep(ctx, 100*time.Millisecond)
		return errYield
	}
	return nil
}

func refError(id string, err error) error { return fmt.Errorf("id %.80s: %w", id, err) }

// failRefs gives up on refs after one attempt. They stay stale, and back off.
func (j *job) failRefs(ctx context.Context, loader string, failed map[string]error) error {
	ids := slices.Sorted(maps.Keys(failed))
	if len(ids) == 0 {
		return nil
	}
	if _, err := syncmeta.RecordFailures(ctx, j.w.pool, j.table, loader, failed, 1, j.longestBackoff(failed[ids[0]])); err != nil {
		return err
	}
	if loader == catalog.GetLoader {
		refused := slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return !refusedForGood(failed[id]) })
		if err := syncmeta.ForgetUnknown(ctx, j.w.pool, j.table, refused, j.snapshot().Now); err != nil {
			return err
		}
	}
	j.update(func(t *ledger.Task) {
		j.countFailed(&t.Report, len(ids))
		for _, id := range ids {
			t.Report.Errors = t.Report.Errors.With(db.Text(refError(id, failed[id]).Error()))
		}
	})
	return nil
}

// deleteAbsent deletes the refs that a scan has missed, or returns them if get has to agree first.
func (j *job) deleteAbsent(ctx context.Context, work ledger.Work) (unconfirmed []string, err error) {
	switch {
	case j.table.Entity.Get != nil && (work.Confirm || !work.Rebuild):
		return work.IDs, nil
	case work.Confirm:
		return nil, undefinedError{what: j.table.String() + ".get"}
	}
	b := j.forTask(store.NewBatch(j.table, catalog.ListLoader))
	for _, id := range work.IDs {
		b.AddGone(id, work.Need.Before)
	}
	_, err = j.write(ctx, b, progress{})
	return nil, err
}
