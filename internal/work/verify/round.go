package verify

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	// maxWait is the longest that a check holds its seat while it waits for the rate limit.
	maxWait = 2 * time.Second
	// hopeless is how many refs of a step may fail, with none answered, before the rest are not tried.
	hopeless = 50
)

// item is a ref that a step asks about, or the list.
type item struct {
	id string
	place
	target *loaders.Target

	// The round's answer is one of these three.
	record *convert.Record
	page   *loaders.Page
	err    error
	// done says that nothing more is to be asked.
	done bool
}

// place is how far an item has got.
type place struct {
	// Again says that the last answer showed a difference, so the same is asked once more.
	Again bool `json:"again,omitempty"`
	// Alone says that the source has refused a batch that held the ref.
	Alone bool `json:"alone,omitempty"`
	reading
}

// round makes a request for each item, and commits what the answers show. An
// item that the rate limit has put off stays owed as it was.
func (c *check) round(ctx context.Context, items []*item) error {
	began, err := db.Now(ctx, c.Pool)
	if err != nil {
		return err
	}
	paged := c.table.Loader(c.loader()) == nil
	if c.Step != catalog.ListLoader {
		if err := c.address(ctx, items); err != nil {
			return err
		}
	}
	calls := &calls{check: c}
	var group errgroup.Group
	group.SetLimit(c.Concurrency)
	for _, batch := range batches(items, c.table.BatchSize(c.loader())) {
		group.Go(func() error {
			if paged {
				calls.askPage(ctx, batch[0])
			} else {
				calls.askRefs(ctx, batch)
			}
			return nil
		})
	}
	_ = group.Wait() // the items have the errors
	if ctx.Err() != nil {
		return ctx.Err()
	}
	var putOff error
	items = slices.DeleteFunc(items, func(it *item) bool {
		if interrupted(it.err) {
			putOff = it.err
		}
		return interrupted(it.err)
	})
	err = c.commit(ctx, func(ctx context.Context, tx pgx.Tx) (err error) {
		if paged {
			err = c.settlePages(ctx, tx, items, began)
		} else {
			err = c.settleRefs(ctx, tx, items)
		}
		if err != nil {
			return err
		}
		return c.save(ctx, tx, items)
	})
	if err != nil {
		return err
	}
	return putOff
}

// batches groups the items that need a request into calls.
func batches(items []*item, size int) (calls [][]*item) {
	var together []*item
	for _, it := range items {
		switch {
		case it.err != nil || it.record != nil:
		case it.Alone:
			calls = append(calls, []*item{it})
		default:
			together = append(together, it)
		}
	}
	return slices.AppendSeq(calls, slices.Chunk(together, size))
}

// address gives each item what its request needs, or the outcome of lacking that.
func (c *check) address(ctx context.Context, items []*item) error {
	var needs []string
	l := c.table.Loader(c.loader())
	if l != nil {
		needs = l.Needs
	} else {
		needs = c.table.Collection(c.Step).Needs
	}
	byID, ids := make(map[string]*item, len(items)), make([]string, len(items))
	for i, it := range items {
		byID[it.id], ids[i] = it, it.id
	}
	targets, lacking, err := c.Collections.Targets(ctx, c.table, ids, needs)
	for i := range targets {
		byID[targets[i].ID].target = &targets[i]
	}
	for id, reason := range lacking {
		if l != nil && l.Optional && c.loader() != catalog.GetLoader {
			byID[id].record = &convert.Record{ID: id, Kind: convert.Empty}
		} else {
			byID[id].err = reason
		}
	}
	return err
}

// save records where the items stand, and gives up a step whose requests are in vain.
func (c *check) save(ctx context.Context, tx pgx.Tx, items []*item) error {
	batch := &pgx.Batch{}
	var done []string
	inVain := false
	for _, it := range items {
		switch {
		case it.err != nil && it.id == "":
			c.fail(fmt.Sprintf("the list could not be read whole: %v", it.err))
		case it.err != nil:
			c.Failures++
			c.fail(fmt.Sprintf("%s: id %.80s: %v", c.loader(), it.id, it.err))
			inVain = inVain || caller.SourceAtFault(it.err) || c.Failures >= hopeless
		case !it.done:
			batch.Queue(`UPDATE freshet.verify_owed SET place = $3 WHERE check_id = $1 AND id = $2`, c.id, it.id, it.place)
			continue
		case it.id != "":
			c.Done++
		}
		done = append(done, it.id)
	}
	batch.Queue(`
		DELETE FROM freshet.verify_owed WHERE ctid = ANY (ARRAY(
			SELECT (SELECT ctid FROM freshet.verify_owed WHERE check_id = $1 AND id = u.id) FROM unnest($2::text[]) u (id)))`, c.id, done)
	answered := slices.ContainsFunc(items, func(it *item) bool { return it.err == nil })
	if inVain && !answered && (c.Done == 0 || caller.SourceAtFault(items[0].err)) {
		c.Failures = c.Total - c.Done
		batch.Queue(`DELETE FROM freshet.verify_owed WHERE check_id = $1`, c.id)
	}
	return tx.SendBatch(ctx, batch).Close()
}

// calls makes the concurrent requests of one round.
type calls struct {
	*check
	mu sync.Mutex // of the check's count of requests, and its notes
}

// call makes one call of the step's loader, with the source's retries.
func (c *calls) call(ctx context.Context, fn func(context.Context) error) error {
	source := c.table.Source
	call := caller.Call{Source: source, Entity: c.table.Entity.Name, Loader: c.loader(), MaxWait: maxWait, Stop: c.stop, Warn: func(message string) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.note("%s", message)
	}}
	for attempts := 1; ; attempts++ {
		requests, err := c.Caller.Do(ctx, call, fn)
		c.mu.Lock()
		c.Requests += requests
		c.mu.Unlock()
		if err == nil || ctx.Err() != nil || interrupted(err) || attempts >= caller.MaxAttempts(source.Retry, err, c.Checked > 0) {
			return err
		}
		select {
		case <-time.After(caller.Backoff(source.Retry, attempts)):
		case <-c.stop.Done():
			return caller.ErrStopped
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

var errNotAsked = loaders.Permanent(errors.New("the source says that nothing has changed, but was not asked whether it has"))
