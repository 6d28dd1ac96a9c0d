package worker

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
)

// turnWait is how long a page's open transaction waits for the page before it,
// which may be waiting for one of its locks. It is below the store's lock timeout.
const turnWait = 300 * time.Millisecond

// maxUncommitted is how many of a task's pages may be requested and not yet
// committed, and so be requested again after a crash.
const maxUncommitted = 4

var errOutOfTurn = errors.New("the page before this one is not yet committed")

// commitAll commits pages in their order, and calls cancel at the first error.
// It takes one value out of uncommitted for each page that it is done with.
//
// While a list fills its table, one database session is what limits it. So a
// page is then written while those before it still are, and waits for its turn
// to commit. Pages that are spread over tasks have their sessions already.
func (p *pager) commitAll(ctx context.Context, cancel func(), pages <-chan *fetched, uncommitted <-chan struct{}) (err error) {
	var failed sync.Once
	previous := make(chan struct{})
	close(previous)
	for f := range pages {
		f.batch.ExpectNew = f.after.Parent == "" && p.filling.Load()
		before, done := previous, make(chan struct{})
		overlap := f.batch.ExpectNew && f.after.MaxSplit > 0 && p.w.overlaps.TryAcquire(1)
		go func() {
			defer close(done)
			if cause := p.commitAfter(ctx, f, before, overlap); cause != nil {
				failed.Do(func() { err = cause })
				cancel()
			}
			if overlap {
				p.w.overlaps.Release(1)
			}
			<-uncommitted
		}()
		if previous = done; !overlap {
			<-done
		}
	}
	<-previous
	return err
}

// commitAfter commits a page once before is closed, unless ctx has ended by then.
func (p *pager) commitAfter(ctx context.Context, f *fetched, before <-chan struct{}, overlap bool) error {
	if overlap {
		turn := func(ctx context.Context) error {
			select {
			case <-before:
				return ctx.Err()
			case <-time.After(turnWait):
				return errOutOfTurn
			}
		}
		if err := p.commit(ctx, f, turn); !errors.Is(err, errOutOfTurn) {
			<-before // its error, if it has one, comes first
			return err
		}
	}
	if <-before; ctx.Err() != nil {
		return ctx.Err()
	}
	return p.commit(ctx, f, nil)
}

// commit writes a page with the checkpoint that follows it.
func (p *pager) commit(ctx context.Context, f *fetched, turn func(context.Context) error) error {
	at := new(ledger.Checkpoint)
	step := progress{page: at, turn: turn}
	if f.after.Parent == "" {
		step.done = f.size()
	} else if f.after.Done && !f.after.Second {
		step.done = 1
	}
	step.more = func(ctx context.Context, tx pgx.Tx, result *store.Result) ([]*ledger.Task, error) {
		*at = f.after
		// What only the database can tell is missing from the checkpoint that the page was fetched with.
		before := p.snapshot().Work.Page.Seen
		at.Seen.Add(ledger.Seen{Repeats: before.Repeats, Known: before.Known, Clashes: before.Clashes, Shifted: before.Shifted, Locked: before.Locked || result.Locked()})
		// An inclusive bound begins a page with the last record of the one before.
		clashes := slices.DeleteFunc(result.Clashes, func(c store.Clash) bool { return p.stable && c.ID == f.ids[0] })
		at.Seen.Add(ledger.Seen{
			Repeats: result.Repeats, Known: int64(f.batch.Len() - result.NewRefs - result.Revived), Clashes: clashes, Shifted: result.Repeats > 0,
		})
		if err := f.keepValidator(ctx, tx, f.batch); err != nil {
			return nil, err
		}
		if at.Parent != "" {
			return nil, p.commitMembers(ctx, tx, f, at, result)
		}
		if incremental := p.table.Entity.List.Incremental; at.Since != nil && incremental != nil && incremental.Ordered && !at.Seen.Locked &&
			at.Seen.Newest != nil && !at.Seen.Newest.Time.Before(at.Since.Time) {
			if err := syncmeta.SaveCursor(ctx, tx, p.table, at.Seen.Newest); err != nil {
				return nil, err
			}
		}
		forks := make([]*ledger.Task, len(f.Split))
		for i, cursor := range f.Split {
			forks[i] = p.fork(p.loader, ledger.Checkpoint{
				Terms: at.Terms, Cursor: cursor, Second: at.Second,
				Seen: ledger.Seen{Total: at.Seen.Total}, Loop: ledger.Loop{Page: at.Loop.Page, Fork: true},
			})
		}
		return forks, ledger.AddTasks(ctx, tx, forks...)
	}
	result, err := p.write(ctx, f.batch, step)
	if err == nil {
		p.records.Store(f.batch.Table())
		p.changing.Store(result.Inserted+result.Updated > result.Unchanged)
		p.filling.Store(result.NewRefs > 0 && result.NewRefs == f.batch.Len())
	}
	return err
}
