package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/guard"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// controls is how many other refs are asked for, at most, to see whether the source still shows anything.
const controls = 4

func idsOf(answers []answer) []string {
	ids := make([]string, len(answers))
	for i, a := range answers {
		ids[i] = a.id
	}
	return ids
}

// storeGains stores answers, but for those that would take something from the
// mirror. They wait in the round until it is known what the others said.
func storeGains(ctx context.Context, load refLoad, answers []answer, r *round) (err error) {
	var filled []string
	if absent := slices.DeleteFunc(slices.Clone(answers), func(a answer) bool { return !a.absent || a.unasked }); len(absent) > 0 {
		if filled, err = load.filled(ctx, idsOf(absent)); err != nil {
			return err
		}
	}
	var gains, losses []answer
	for _, a := range answers {
		switch {
		case slices.Contains(filled, a.id):
			losses = append(losses, a)
		case a.moved != nil:
			r.failed[a.id] = a.moved // it was never a record's id, as far as the mirror knows
		default:
			gains, r.shown = append(gains, a), r.shown || !a.absent
		}
	}
	if len(gains) > 0 {
		err = load.store(ctx, gains)
	}
	if err == nil {
		r.losses = append(r.losses, losses...)
	}
	return err
}

// settleLosses stores a round's losses if the guard agrees, and else counts them as failed.
func (j *job) settleLosses(ctx context.Context, loader string, load refLoad, r *round) (err error) {
	if len(r.losses) == 0 {
		return nil
	}
	work := j.snapshot().Work
	loss := guard.LossOf(j.table, loader, int64(len(r.losses)), work.Rebuild)
	moved := slices.ContainsFunc(r.losses, func(a answer) bool { return a.moved != nil })
	switch loss.Scanned = work.Absent; {
	case r.shown || loss.Scanned:
		loss.Access = guard.Shown
	case !loss.WorthAsking() && !moved: // a get that ignores its id looks like a move
		loss.Access = guard.Unasked
	default:
		loss.Access, err = j.tryOthers(ctx, loader, load, idsOf(r.losses))
	}
	if _, fromSource := errors.AsType[sourceError](err); fromSource {
		r.putBack(err)
		return nil
	}
	if err == nil && loader == catalog.GetLoader {
		loss.Live, err = syncmeta.LiveCount(ctx, j.w.pool, j.table)
	}
	if err != nil {
		return err
	}
	if moved && loss.Access != guard.Shown {
		r.putBack(r.losses[slices.IndexFunc(r.losses, func(a answer) bool { return a.moved != nil })].moved)
		return nil
	}
	verdict, reason, err := guard.Check(ctx, j.w.pool, j.table, loss)
	switch {
	case err != nil:
		return err
	case verdict == guard.Refuse:
		r.putBack(sourceError{loaders.Permanent(errors.New(reason))})
		return nil
	case verdict == guard.AcceptAndTell:
		j.update(func(t *ledger.Task) {
			t.Report.Warnings = t.Report.Warnings.With(fmt.Sprintf("%s: %s", j.table, reason))
		})
	}
	return j.outlast(ctx, func() error { return load.store(ctx, r.losses) })
}

// putBack leaves the refs of the round's losses as they are, because of err.
func (r *round) putBack(err error) {
	r.loaded -= len(r.losses)
	if _, limited := errors.AsType[*loaders.RateLimitError](err); limited || errors.Is(err, caller.ErrStopped) {
		r.untried, r.stoppedBy = append(r.untried, idsOf(r.losses)...), err
		return
	}
	for _, a := range r.losses {
		r.failed[a.id] = err
	}
}

// tryOthers asks for a few other refs, until the source has something for one. The answers are not stored.
func (j *job) tryOthers(ctx context.Context, loader string, load refLoad, except []string) (guard.Access, error) {
	ids, err := load.otherFilled(ctx, except)
	if err != nil {
		return guard.Untestable, err
	}
	targets, _, err := j.w.collections.Targets(ctx, j.table, ids, load.needs())
	if err != nil || len(targets) == 0 {
		return guard.Untestable, err
	}
	for batch := range slices.Chunk(targets, j.table.BatchSize(loader)) {
		for _, a := range load.load(ctx, j.w.stopping, batch) {
			if a.err == nil && !a.absent {
				return guard.Shown, nil
			} else if a.err != nil && !refusedForGood(a.err) {
				return guard.Untestable, a.err
			}
		}
	}
	return guard.Hidden, nil
}
