package worker

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// timeSlice is how long a task reads pages before it lets other tasks have its seat.
const timeSlice = 5 * time.Second

// pager reads the pages of a list, or of one parent's collection.
type pager struct {
	*job
	loader string
	page   func(context.Context, loaders.PageRequest) (loaders.Page, error)
	stable bool
	// records is the latest snapshot of the table that the records go to.
	records     atomic.Pointer[catalog.Table]
	conditional bool // some page has a validator
	// changing says that the last page was mostly new or changed records.
	changing atomic.Bool
	// filling says that all of its refs were new.
	filling atomic.Bool
}

// fetched is a page on its way to the database.
type fetched struct {
	loaders.Page
	began time.Time
	key   []byte
	batch *store.Batch
	ids   []string
	after ledger.Checkpoint
}

func (j *job) newPager(ctx context.Context, loader string) (*pager, error) {
	p, records := &pager{job: j, loader: loader}, j.table
	var err error
	if c := j.table.Collection(loader); c != nil {
		p.page, p.stable = c.Page, c.Stable
		if records, err = j.currentTable(ctx, c.Entity, ""); err != nil {
			return nil, err
		}
	} else {
		p.page, p.stable = j.table.Entity.List.Page, j.table.Entity.List.Stable
	}
	p.records.Store(records)
	p.conditional, err = syncmeta.HasPages(ctx, j.w.pool, records)
	p.conditional = p.conditional && !j.snapshot().Work.Rebuild
	return p, err
}

// runPages reads consecutive pages for a time slice. It fetches each while the one before is written.
func (j *job) runPages(ctx context.Context, at ledger.Checkpoint) error {
	p, err := j.newPager(ctx, j.task.Loader)
	if err != nil {
		return err
	}
	var parent *loaders.Target
	if at.Parent != "" {
		targets, lacking, err := j.w.collections.Targets(ctx, j.table, []string{at.Parent}, j.table.Collection(p.loader).Needs)
		if err != nil {
			return err
		}
		if len(targets) == 0 {
			return sourceError{lacking[at.Parent]}
		}
		parent = &targets[0]
	}
	p.changing.Store(at.Mode == loaders.ModeInitial)

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	from := at
	at.Seen.Repeats, at.Seen.Known, at.Seen.Clashes = 0, 0, nil // commit adds these to the stored checkpoint's
	pages, uncommitted := make(chan *fetched), make(chan struct{}, maxUncommitted)
	var fetchErr error
	unanswered := false
	go func() {
		defer close(pages)
		for deadline := time.Now().Add(timeSlice); !at.Done; {
			uncommitted <- struct{}{}
			var f *fetched
			if f, fetchErr = p.fetch(ctx, j.w.stopping, at, parent); fetchErr != nil {
				_, fromSource := errors.AsType[sourceError](fetchErr)
				unanswered = f == nil && fromSource
				return
			}
			if p.changing.Load() {
				f.batch.Convert()
			}
			at = f.after
			pages <- f
			if !at.Done && time.Now().After(deadline) {
				fetchErr = errYield
				return
			}
		}
	}()
	err = p.commitAll(ctx, cancel, pages, uncommitted)
	if err == nil && fetchErr == nil && !j.snapshot().Work.Page.Done {
		return errYield // the collection is to be read a second time
	}
	if err != nil {
		return err
	}
	if saved := at.Cursor == from.Cursor && j.fromSavedPlace(from); saved && refusedForGood(fetchErr) && unanswered {
		// The run starts the pass over; see runs.judgePass.
		at.Done, at.Seen.Refusal = true, db.Text(fetchErr.Error())
		j.update(func(t *ledger.Task) { t.Work.Page = &at })
		return nil
	}
	return fetchErr
}

// fromSavedPlace reports whether this attempt began a list's pages at a bound or a
// page that was saved earlier, and that may have expired at the source since.
func (j *job) fromSavedPlace(at ledger.Checkpoint) bool {
	if at.Parent != "" || at.Restarted {
		return false
	}
	return at.Cursor == "" && at.Since != nil || at.Cursor != "" && (at.Resumed || j.claim > 1)
}

func (p *pager) newBatch() *store.Batch {
	if p.loader == catalog.ListLoader {
		return p.forTask(store.NewBatch(p.records.Load(), catalog.ListLoader))
	}
	b := p.forTask(store.NewChildBatch(p.records.Load()))
	b.Beside = []*catalog.Table{p.table}
	return b
}

// fetch requests the page at a checkpoint, and puts its records into a batch.
func (p *pager) fetch(ctx, stop context.Context, at ledger.Checkpoint, parent *loaders.Target) (*fetched, error) {
	f, err := p.request(ctx, stop, at, parent)
	if err != nil {
		return nil, err
	}
	f.batch = p.newBatch()
	f.batch.InsertOnly = at.InsertOnly
	if parent == nil && at.Cursor != "" && (!at.Second || !at.Reread.IsZero()) {
		f.batch.PassBegan = syncmeta.Latest(at.Began, at.Reread)
	}
	f.fill(f.batch)
	f.after, err = p.advance(at, f)
	return f, err
}

func (p *pager) request(ctx, stop context.Context, at ledger.Checkpoint, parent *loaders.Target) (*fetched, error) {
	pool := p.w.pool
	req := loaders.PageRequest{Cursor: at.Cursor, MaxSplit: at.MaxSplit, Parent: parent, Mode: at.Mode, AfterID: at.AfterID}
	if parent == nil {
		req.Stored = func(ctx context.Context, field string, ids []string) (map[string]json.RawMessage, error) {
			return storedValues(ctx, pool, p.records.Load(), field, ids)
		}
	}
	if since := at.Since; since != nil && p.table.Entity.List.Incremental != nil {
		lookback := p.table.Entity.List.Incremental.Lookback + at.Overlap
		if req.Since = (&loaders.Since{Time: since.Time.Add(-lookback), Raw: since.Raw}); lookback == 0 {
			req.Since.ID = since.ID
		}
	}
	f := &fetched{key: syncmeta.PageKey(p.table.Entity.Name+"."+p.loader, at.Parent, cursorKey(at.Cursor), at.Since != nil)}
	var err error
	if p.conditional {
		last, err := p.newBatch().Page(ctx, pool, f.key)
		if err != nil {
			return nil, err
		}
		req.Validator, f.ids = last.Validator, last.IDs
	}
	f.began, err = p.call(ctx, stop, p.loader, func(ctx context.Context) (err error) {
		if f.Page, err = p.page(ctx, req); err == nil && f.NotModified && req.Validator == "" {
			err = loaders.Permanent(errors.New("the source says that a page is not modified, but was not asked whether it is"))
		}
		if err == nil && len(f.Split) > req.MaxSplit {
			err = loaders.Permanent(fmt.Errorf("the loader split the pages %d ways, and MaxSplit was %d", len(f.Split), req.MaxSplit))
		}
		if err == nil && f.Missed != "" && parent != nil {
			err = loaders.Permanent(errors.New(f.Missed))
		}
		return err
	})
	if err == nil && f.Missed != "" {
		f.Partial = true
		p.update(func(t *ledger.Task) {
			t.Report.Errors = t.Report.Errors.With(db.Text(f.Missed))
			p.countFailed(&t.Report, 1)
		})
	}
	return f, err
}

// cursorKey is the part of a cursor that names its page; see loaders.Page.Next.
func cursorKey(cursor string) string {
	key, _, _ := strings.Cut(cursor, "\t")
	return key
}

// fill adds the page's records to a batch, and notes their ids.
func (f *fetched) fill(b *store.Batch) {
	if !f.NotModified {
		f.ids = append(b.AddRecords(f.Records, f.began), f.Unchanged...)
		b.AddUnchanged(f.Unchanged, f.began)
	} else if !b.MembersOnly() {
		b.AddUnchanged(f.ids, f.began)
	}
}

func (f *fetched) size() int64 {
	return int64(max(len(f.ids), len(f.Records)+len(f.Unchanged)))
}

// keepValidator stores the page's validator in the transaction that writes it.
func (f *fetched) keepValidator(ctx context.Context, tx pgx.Tx, b *store.Batch) error {
	switch {
	case f.NotModified:
		return syncmeta.TouchPage(ctx, tx, b.Table(), f.key, f.Validator)
	case f.Validator != "" && len(f.Unchanged) == 0 && len(f.ids) == len(f.Records):
		return b.SavePage(ctx, tx, f.key, syncmeta.Page{Validator: f.Validator, IDs: f.ids})
	}
	return nil
}

// advance returns the checkpoint that follows a page.
func (p *pager) advance(at ledger.Checkpoint, f *fetched) (ledger.Checkpoint, error) {
	var err error
	if at.Loop, err = checkLoop(at.Loop, at.Cursor, f); err != nil {
		return at, sourceError{loaders.Permanent(err)}
	}
	at.Cursor, at.Done = f.Next, f.Next == ""
	if len(f.Split) > 0 {
		at.MaxSplit = 0
	}
	seen := &at.Seen
	if seen.Pages == 0 {
		seen.SourceTime = f.SourceTime
	}
	seen.Pages, seen.Records = seen.Pages+1, seen.Records+f.size()
	seen.Identified, seen.Partial = seen.Identified || len(f.ids) > 0, seen.Partial || f.Partial
	if f.Total > 0 {
		seen.Shrank = seen.Shrank || f.Total < seen.Total
		seen.Shifted, seen.Total = seen.Shifted || seen.Total > 0 && seen.Total != f.Total, f.Total
		seen.Least = min(cmp.Or(seen.Least, f.Total), f.Total)
	}
	if at.Parent != "" {
		if at.Done && !seen.Partial && seen.Shortfall() > 0 {
			return at, sourceError{loaders.Permanent(errors.New(seen.Short()))}
		}
		return at, nil
	}
	seen.Missed = cmp.Or(seen.Missed, db.Text(f.Missed))
	seen.Witnessed = seen.Witnessed || at.Witness != "" && slices.Contains(f.ids, at.Witness)
	if seen.Twins == nil {
		seen.Twins = f.batch.Twins()
	}
	if p.table.Entity.List.Incremental != nil {
		seeTimes(p.records.Load(), seen, f.Records)
	}
	for _, id := range f.ids {
		n, err := strconv.ParseInt(id, 10, 64)
		if err != nil {
			break
		}
		if seen.MaxID == nil || n > *seen.MaxID {
			seen.MaxID = new(n)
		}
	}
	return at, nil
}
