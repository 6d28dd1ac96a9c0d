package runs

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/tasks"
)

// guardedRefs is the size from which a table is guarded against losing most of its rows at once.
const guardedRefs = 100

func (m *move) beginPass(ctx context.Context, i int, step *ledger.Step, t *catalog.Table, a assessment) error {
	if step.Pass = a.pass; a.pass.Since == nil && !a.pass.InsertOnly {
		step.Total = a.list.Records // until the source says
	}
	if a.list.Unfinished != nil {
		a.list.Unfinished = nil
		if err := syncmeta.SaveList(ctx, m.tx, t, a.list, false); err != nil {
			return err
		}
	}
	return m.readPages(ctx, i, step.Pass)
}

// readPages adds the tasks that read a pass's pages: from the first, or from where it was left.
func (m *move) readPages(ctx context.Context, i int, pass *ledger.Pass) error {
	backlog, err := m.backlog(ctx)
	if err != nil {
		return err
	}
	checkpoints := pass.Left
	if pass.Left = nil; len(checkpoints) == 0 {
		checkpoints = []ledger.Checkpoint{{Terms: pass.Terms, Second: pass.Second, MaxSplit: backlog - TasksPerWorker - 1}}
	}
	works := make([]ledger.Work, len(checkpoints))
	for n := range checkpoints {
		works[n].Page = &checkpoints[n]
	}
	return m.add(ctx, i, tasks.TypePage, works...)
}

// advancePass takes a pass from its pages through the deletions to its end.
func (m *move) advancePass(ctx context.Context, i int, step *ledger.Step, t *catalog.Table) error {
	pass, list := step.Pass, t.Entity.List
	// With one page, or pages that never shift, a record that was missed is gone.
	certain := list.Stable || pass.Seen.Pages <= 1
	if !pass.Sweeping {
		if m.open[i] > 0 {
			return nil
		}
		if pass.Broken || pass.Seen.Records > 0 && !pass.Seen.Identified {
			return m.abandonPass(ctx, step, t)
		}
		var absent, listed int64
		if scans(pass) && (pass.Live > 0 || t.Entity.Get == nil) { // a first load can miss only refs that wait for the list
			var err error
			if absent, listed, err = syncmeta.CountAbsent(ctx, m.tx, t, pass.Began); err != nil {
				return err
			}
		}
		if pass.Live >= guardedRefs && listed*2 > pass.Live && !t.Entity.AllowMassDelete && !m.run.Request.Clear {
			m.fail(step, fmt.Sprintf("the scan lacks %d of the %d records, so none was deleted; if they are really gone, "+
				"set allow_mass_delete: true on the entity, or run sync --clear", listed, pass.Live))
			return nil
		}
		// Read again what may have been skipped, where nothing else would show
		// it: get for a deletion, the next full scan for a change.
		if !certain && !pass.Second && (listed > 0 && t.Entity.Get == nil || pass.Seen.Shifted && list.Incremental != nil) {
			pass.Second, pass.Seen.Pages, pass.Seen.Records, step.Counts.Done = true, 0, 0, 0
			return m.readPages(ctx, i, pass)
		}
		pass.Sweeping, step.Exhausted = true, absent == 0
	}
	work := ledger.Work{
		Absent: true, Confirm: !certain && t.Entity.Get != nil,
		Need: syncmeta.Need{Loader: catalog.GetLoader, Unsynced: true, Before: pass.Began},
	}
	err := m.expand(ctx, i, step, t, work, func(limit int) ([]string, error) {
		return syncmeta.AbsentPage(ctx, m.tx, t, pass.Began, step.After, limit)
	})
	if err != nil || !step.Exhausted || m.open[i] > 0 {
		return err
	}
	if pass.Broken {
		return m.abandonPass(ctx, step, t)
	}
	return m.completePass(ctx, step, t)
}

// scans reports whether a pass covers the whole list.
func scans(pass *ledger.Pass) bool {
	return pass.Since == nil && !pass.Seen.Partial && (!pass.InsertOnly || pass.Live == 0 && pass.AfterID == "")
}

// abandonPass ends a pass that proves nothing about the refs it did not give.
func (m *move) abandonPass(ctx context.Context, step *ledger.Step, t *catalog.Table) error {
	step.Counts.Failed = max(step.Counts.Failed, 1)
	m.endStep(step)
	if step.Pass.Hopeless || len(step.Pass.Left) == 0 {
		return nil
	}
	list, err := syncmeta.List(ctx, m.tx, t)
	if err != nil {
		return err
	}
	if list.Unfinished, err = json.Marshal(step.Pass); err != nil {
		return err
	}
	return syncmeta.SaveList(ctx, m.tx, t, list, false)
}

func (m *move) completePass(ctx context.Context, step *ledger.Step, t *catalog.Table) error {
	pass := step.Pass
	list, err := syncmeta.List(ctx, m.tx, t)
	if err != nil {
		return err
	}
	if seen := pass.Seen.MaxID; seen != nil && pass.Since == nil && (list.MaxID == nil || *seen > *list.MaxID) {
		list.MaxID = seen
	}
	scanned := scans(pass)
	if scanned {
		list.ScannedAt, list.Pages, list.Records = pass.Began, pass.Seen.Pages, pass.Seen.Records
	}
	if scanned || pass.Since != nil && !pass.Seen.Partial {
		list.PassedAt = syncmeta.Latest(list.PassedAt, pass.Began)
		if cursor := safeCursor(t, pass, m.now); cursor != nil && (scanned || !cursor.Time.Before(pass.Since.Time)) {
			list.Cursor = cursor
		}
	}
	if pass.Since != nil {
		m.skip(step, max(pass.Live-step.Counts.Updated-step.Counts.Unchanged-step.Counts.Deleted, 0), max(list.Pages-pass.Seen.Pages, 0))
	}
	if err := syncmeta.SaveList(ctx, m.tx, t, list, scanned); err != nil {
		return err
	}
	step.Total = step.Counts.Done
	if m.endStep(step); scanned && m.run.Request.Clear {
		return m.store.Purge(ctx, m.tx, t)
	}
	return nil
}

// safeCursor returns the newest place that a complete pass has covered. A record
// may change after its page was read and before a newer one was, so that is no
// later than when the pass began on the source's clock.
func safeCursor(t *catalog.Table, pass *ledger.Pass, now time.Time) *syncmeta.Cursor {
	newest, incremental := pass.Seen.Newest, t.Entity.List.Incremental
	if newest == nil || incremental == nil {
		return nil
	}
	limit := pass.Seen.SourceTime
	switch {
	case incremental.Ordered:
		return newest
	case !limit.IsZero():
	case newest.Time.After(now):
		limit = pass.Began // a wrong time must not hide all changes until then
	case pass.Seen.Pages > 1:
		// The source's clock showed at least newest when the pass ended.
		limit = newest.Time.Add(-now.Sub(pass.Began))
	default:
		return newest
	}
	if !newest.Time.After(limit) {
		return newest
	}
	return &syncmeta.Cursor{Time: limit, Raw: newest.Raw}
}
