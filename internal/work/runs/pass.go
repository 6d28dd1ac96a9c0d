package runs

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/guard"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/tasks"
)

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
		checkpoints[n].Resumed = checkpoints[n].Cursor != ""
		works[n].Page = &checkpoints[n]
	}
	return m.add(ctx, i, tasks.TypePage, works...)
}

// advancePass takes a pass from its pages through the deletions to its end.
func (m *move) advancePass(ctx context.Context, i int, step *ledger.Step, t *catalog.Table) error {
	pass := step.Pass
	if !pass.Sweeping {
		if m.open[i] > 0 {
			return nil
		}
		if err := m.endPages(ctx, i, step, t); err != nil || !step.Pass.Sweeping {
			return err
		}
	}
	work := ledger.Work{
		Absent: true, Confirm: m.confirms(t),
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

// endPages does what judgePass decides, once no task is reading the pass's pages.
func (m *move) endPages(ctx context.Context, i int, step *ledger.Step, t *catalog.Table) error {
	pass := step.Pass
	last, err := syncmeta.List(ctx, m.tx, t)
	if err != nil {
		return err
	}
	next, reason := judgePass(pass, t.Entity.List, last)
	switch next {
	case accept:
		return m.beginSweep(ctx, i, step, t)
	case abandon:
		return m.abandonPass(ctx, step, t)
	case doubt:
		if pass.Seen.Missed == "" { // which its task has reported
			step.Counts.Failed, step.Errors = step.Counts.Failed+1, step.Errors.With(reason)
		}
		m.endStep(step)
		return syncmeta.RaiseDoubt(ctx, m.tx, t, step.Loader, syncmeta.DoubtPass, reason)
	case readAgain:
		return m.readAgain(ctx, i, step)
	case widen:
		pass.Overlap, pass.Second, pass.First, pass.Seen = wider(pass.Overlap), false, nil, ledger.Seen{}
	case startOver:
		step.Pass, step.Total = replacement(pass, m.now), last.Records
	}
	return m.reread(ctx, i, step)
}

// reread has the step's pass begin at its first page once more.
func (m *move) reread(ctx context.Context, i int, step *ledger.Step) error {
	step.Pass.Reread, step.Pass.Added, step.Counts.Done = m.now, step.Counts.Inserted+step.Counts.Updated, 0
	return m.readPages(ctx, i, step.Pass)
}

// replacement returns the full scan that takes the place of a pass which did not work.
func replacement(pass *ledger.Pass, now time.Time) *ledger.Pass {
	scan := &ledger.Pass{Live: pass.Live, Terms: ledger.Terms{Began: now, Mode: loaders.ModeOngoing, Restarted: true}, Refusal: pass.Seen.Refusal}
	switch {
	case pass.Since == nil:
		scan.Mode, scan.AfterID, scan.InsertOnly = pass.Mode, pass.AfterID, pass.InsertOnly
	case pass.Seen.Refusal != "" && pass.Overlap <= widestMisreading:
		scan.RefusedBound = pass.Since
	case pass.Overlap > widestMisreading:
		scan.Witness = pass.Witness // if the scan gives it, the bound does not work
	}
	return scan
}

// readAgain begins a pass's second reading. What the first has stored stays.
func (m *move) readAgain(ctx context.Context, i int, step *ledger.Step) error {
	pass, first := step.Pass, step.Pass.Seen
	pass.Second, pass.First = true, &first
	seen := &pass.Seen
	seen.Pages, seen.Records, seen.Least, seen.Repeats, seen.Known, seen.Clashes = 0, 0, 0, 0, 0, nil
	return m.reread(ctx, i, step)
}

// confirms reports whether get is asked about the refs that a scan has missed. A
// list may leave out records that exist, by their age or state. A rebuild drops
// those, unless other records lead to them.
func (m *move) confirms(t *catalog.Table) bool {
	leadsHere := func(f loaders.Field) bool { return f.Ref == t.Entity.Name }
	return t.Entity.Get != nil && (!m.run.Request.Clear || slices.ContainsFunc(t.Source.Entities, func(e loaders.Entity) bool {
		return slices.ContainsFunc(e.Fields, leadsHere) ||
			slices.ContainsFunc(e.Loaders, func(l loaders.Loader) bool { return slices.ContainsFunc(l.Fields, leadsHere) }) ||
			slices.ContainsFunc(e.Collections, func(c loaders.Collection) bool { return c.Entity == t.Entity.Name })
	}))
}

// beginSweep lets a whole pass go on to the refs that it has missed, if the guard agrees.
func (m *move) beginSweep(ctx context.Context, i int, step *ledger.Step, t *catalog.Table) (err error) {
	pass := step.Pass
	var absent, listed int64
	if scans(pass) && (pass.Live > 0 || t.Entity.Get == nil) { // a first load can miss only refs that wait for the list
		if absent, listed, err = syncmeta.CountAbsent(ctx, m.tx, t, pass.Began); err != nil {
			return err
		}
	}
	loss := guard.LossOf(t, step.Loader, listed, m.run.Request.Clear)
	if loss.Live, loss.Scanned = pass.Live, true; pass.Seen.Records == 0 || listed >= max(pass.Live, guard.FewRefs) {
		loss.Access = guard.Untestable // it has shown none of the mirror's records
	}
	if pass.Seen.Partial && pass.Seen.Records == 0 && pass.Since == nil && pass.Live > 0 {
		step.Warnings = step.Warnings.With(t.String() + ": the answer does not say whether the list is empty, so the rows stay as they were; " +
			"check that the credentials still see them")
	}
	verdict, reason, err := guard.Check(ctx, m.tx, t, loss)
	switch {
	case err != nil:
		return err
	case verdict == guard.Refuse:
		m.fail(step, reason)
	case !pass.Second && mayShift(pass, t.Entity.List) && !m.confirms(t) && (listed > 0 || absent > 0 && t.Entity.Get != nil):
		return m.readAgain(ctx, i, step) // a second reading stands in for get
	default:
		if pass.Sweeping, step.Exhausted = true, absent == 0; verdict == guard.AcceptAndTell {
			step.Warnings = step.Warnings.With(t.String() + ": " + reason)
		}
	}
	return nil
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
	if pass.Seen.Locked { // the next sync repeats the pass, for the rows that it had to leave
		m.endStep(step)
		return nil
	}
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
		list.Cursor = nextCursor(pass, t.Entity.List.Incremental, list.Cursor, m.now)
		if err := m.settlePass(ctx, pass, t); err != nil {
			return err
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

// settlePass ends the doubts that a whole pass answers, and raises the one about its bound.
func (m *move) settlePass(ctx context.Context, pass *ledger.Pass, t *catalog.Table) error {
	var settled []syncmeta.DoubtKind
	if scans(pass) {
		settled = append(settled, syncmeta.DoubtPass, syncmeta.DoubtDeletions)
	}
	if scans(pass) && (pass.Seen.Records > 0 || t.Entity.AllowMassDelete || m.run.Request.Clear) {
		settled = append(settled, syncmeta.DoubtEmptied)
	}
	if reason := boundDoubt(pass, t.Entity.List.Incremental); reason == "" {
		settled = append(settled, syncmeta.DoubtBound)
	} else if err := syncmeta.RaiseDoubt(ctx, m.tx, t, catalog.ListLoader, syncmeta.DoubtBound, reason); err != nil {
		return err
	}
	return syncmeta.SettleDoubts(ctx, m.tx, t, catalog.ListLoader, settled...)
}
