package worker

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/members"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// collectionLoad reads the first pages of many parents' collections. Most have
// no second page, and are written together. Each of the others gets a page task.
type collectionLoad struct{ *pager }

func (c collectionLoad) needs() []string { return c.table.Collection(c.loader).Needs }

func (c collectionLoad) load(ctx, stop context.Context, targets []loaders.Target) []answer {
	parent := &targets[0]
	parent.Validator = ""
	at := ledger.Checkpoint{Parent: parent.ID, Terms: ledger.Terms{Mode: loaders.ModeOngoing}}
	f, err := c.request(ctx, stop, at, parent)
	if err == nil {
		f.after = at
		if f.after.Began = f.began; len(f.Records) > 0 && !anyIdentified(c.records.Load(), f) {
			err = sourceError{loaders.Permanent(errors.New("none of the collection's records has an id; check the id of " + c.records.Load().String()))}
		} else if seen := (ledger.Seen{Records: f.size(), Least: f.Total}); f.Next == "" && !f.Partial && seen.Shortfall() > 0 {
			err = sourceError{loaders.Permanent(errors.New(seen.Short()))}
		}
	}
	empty := err == nil && f.size() == 0 && f.Next == "" && !f.Partial
	return []answer{{id: parent.ID, page: f, absent: empty, err: err}}
}

func (c collectionLoad) filled(ctx context.Context, ids []string) ([]string, error) {
	table, err := c.w.collections.Of(ctx, c.w.pool, c.table, c.loader)
	if err != nil {
		return nil, err
	}
	return table.Filled(ctx, c.w.pool, ids)
}

func (c collectionLoad) otherFilled(ctx context.Context, except []string) ([]string, error) {
	table, err := c.w.collections.Of(ctx, c.w.pool, c.table, c.loader)
	if err != nil {
		return nil, err
	}
	return table.OtherFilled(ctx, c.w.pool, c.table, except, controls)
}

func anyIdentified(t *catalog.Table, f *fetched) bool {
	for _, record := range f.Records {
		if _, err := t.RecordID(record); err == nil {
			return true
		}
	}
	return false
}

func (c collectionLoad) store(ctx context.Context, answers []answer) error {
	b := c.newBatch()
	whole, began, partial := map[string][]string{}, map[string]time.Time{}, map[string]bool{}
	for _, a := range answers {
		f := a.page
		if f.fill(b); f.Next == "" {
			whole[a.id], began[a.id], partial[a.id] = f.ids, f.began, f.Partial
		} else {
			f.after, _ = c.advance(f.after, f) // a first page repeats nothing
		}
	}
	_, err := c.write(ctx, b, progress{done: int64(len(whole)), more: func(ctx context.Context, tx pgx.Tx, result *store.Result) ([]*ledger.Task, error) {
		began, err := c.withoutLocked(ctx, tx, b, result, began, whole)
		if err != nil {
			return nil, err
		}
		table, err := c.w.collections.Of(ctx, tx, c.table, c.loader)
		if err != nil {
			return nil, err
		}
		newest, err := members.Stamp(ctx, tx, c.table, c.loader, began)
		if err != nil {
			return nil, err
		}
		children := make(map[string][]string, len(newest))
		for _, parent := range newest {
			if !partial[parent] {
				children[parent] = whole[parent]
			} else if err := table.Add(ctx, tx, parent, whole[parent], c.id); err != nil {
				return nil, err
			}
		}
		if err := table.Set(ctx, tx, children); err != nil {
			return nil, err
		}
		var forks []*ledger.Task
		for _, a := range answers {
			if err := a.page.keepValidator(ctx, tx, b); err != nil {
				return nil, err
			}
			if a.page.Next == "" {
				continue
			}
			fork := c.fork(c.loader, a.page.after)
			forks = append(forks, fork)
			if err := ledger.AddTasks(ctx, tx, fork); err != nil {
				return nil, err
			}
			if err := table.Add(ctx, tx, a.id, a.page.ids, fork.ID); err != nil {
				return nil, err
			}
			if err := syncmeta.HandOverMark(ctx, tx, c.table, c.loader, a.id, fork.ID); err != nil {
				return nil, err
			}
		}
		return forks, nil
	}})
	c.records.Store(b.Table())
	return err
}

// withoutLocked returns began without the parents that are locked or have a child
// that is. They are reported, and stay stale.
func (p *pager) withoutLocked(ctx context.Context, tx pgx.Tx, b *store.Batch, result *store.Result, began map[string]time.Time, children map[string][]string) (map[string]time.Time, error) {
	reason := b.Skipping
	if reason == nil {
		return began, nil
	}
	locked, err := syncmeta.Locked(ctx, tx, p.table, slices.Collect(maps.Keys(began)))
	if err != nil {
		return nil, err
	}
	free, failures := maps.Clone(began), &pgx.Batch{}
	for parent := range began {
		if slices.Contains(locked, parent) || len(children[parent]) > 0 && result.Locked(children[parent]...) {
			delete(free, parent)
			result.Reject(parent, reason)
			syncmeta.QueueLocked(failures, p.table, p.loader, parent, reason)
		}
	}
	return free, tx.SendBatch(ctx, failures).Close()
}

// commitMembers adds the members on a later page of a collection. After the
// last it removes the others, but where pages can shift, only those that a
// second reading misses too: for that it turns the checkpoint back.
func (p *pager) commitMembers(ctx context.Context, tx pgx.Tx, f *fetched, at *ledger.Checkpoint, result *store.Result) error {
	table, err := p.w.collections.Of(ctx, tx, p.table, p.loader)
	if err != nil {
		return err
	}
	if err := table.Add(ctx, tx, at.Parent, f.ids, p.id); err != nil || !at.Done {
		return err
	}
	if !p.stable && !at.Second {
		if unseen, err := table.HasUnseen(ctx, tx, at.Parent, p.id); err != nil || unseen {
			*at = ledger.Checkpoint{Terms: at.Terms, Parent: at.Parent, Second: true}
			return err
		}
	}
	began, err := p.withoutLocked(ctx, tx, f.batch, result, map[string]time.Time{at.Parent: at.Began}, nil)
	if err != nil || at.Seen.Locked {
		return err
	}
	newest, err := members.Stamp(ctx, tx, p.table, p.loader, began)
	if err != nil || len(newest) == 0 || at.Seen.Partial {
		return err
	}
	return table.RemoveUnseen(ctx, tx, at.Parent, p.id)
}
