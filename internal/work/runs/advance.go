package runs

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/tasks"
)

func (m *move) advance(ctx context.Context) (err error) {
	run := m.run
	if run.Status == ledger.Queued {
		if err := m.begin(ctx); err != nil {
			return err
		}
	}
	if run.Status == ledger.Running && !run.Pulling {
		if m.source == nil {
			m.undefined(run.Source, func(problem string) { run.Errors, run.Pulling = run.Errors.With(problem), true })
		} else if run.Request.Kind == ledger.Sync {
			m.waiting, err = m.beforePull(ctx, m.tx, m.source, run)
		}
		run.Pulling = run.Pulling || m.waiting == ""
	}
	if err == nil && run.Status == ledger.Running && run.Pulling {
		err = m.advanceSteps(ctx)
	}
	if run.Waiting != m.waiting {
		run.Waiting, run.WaitingSince = m.waiting, m.now
	}
	return err
}

// begin starts a queued run if it is the first in its lane.
func (m *move) begin(ctx context.Context) error {
	open, err := ledger.OpenRuns(ctx, m.tx, m.run.Source)
	if err != nil {
		return err
	}
	lane := slices.DeleteFunc(open, func(other *ledger.Run) bool { return other.Lane != m.run.Lane })
	if ahead := lane[0].ID; ahead != m.run.ID {
		m.waiting = "queued behind the run " + ahead
		return nil
	}
	m.run.Status, m.run.StartedAt, m.run.Joined = ledger.Running, new(m.now), false
	m.published = append(m.published, events.RunStarted{Run: m.run.ID, Source: m.run.Source})
	return nil
}

func (m *move) advanceSteps(ctx context.Context) (err error) {
	if err := m.restartSteps(ctx); err != nil {
		return err
	}
	if m.open, err = ledger.OpenTasks(ctx, m.tx, m.run.ID); err != nil {
		return err
	}
	for {
		first := slices.IndexFunc(m.run.Steps, func(s *ledger.Step) bool { return !s.Ended() })
		if first < 0 {
			if more, err := m.followUp(ctx); err != nil {
				return err
			} else if more {
				continue
			}
			status := ledger.Complete
			if total := m.run.Total(); total.Counts.Failed > 0 || len(total.Errors) > 0 {
				status = ledger.Incomplete
			}
			err := m.tellDoubts(ctx, status == ledger.Complete)
			m.end(status)
			return err
		}
		busy := false
		for i, step := range m.run.Steps {
			if step.Stage == m.run.Steps[first].Stage && !step.Ended() {
				if err := m.advanceStep(ctx, i, step); err != nil {
					return fmt.Errorf("%s.%s.%s: %w", m.run.Source, step.Entity, step.Loader, err)
				}
				busy = busy || !step.Ended()
			}
		}
		if busy {
			return nil
		}
	}
}

// followUp adds steps for the refs that the run has found too late for its
// plan, as long as each round loads something.
func (m *move) followUp(ctx context.Context) (more bool, err error) {
	run := m.run
	progressed := slices.ContainsFunc(run.Steps[run.Round:], func(s *ledger.Step) bool { return s.Counts.Done > 0 || s.Pass != nil })
	if m.source == nil || run.Request.Kind == ledger.Refresh || !progressed && !run.Joined {
		return false, nil
	}
	only := ledger.OnlyNeverSynced
	if run.Joined { // whoever joined may have invalidated what the plan had passed
		only, run.Joined = ledger.OnlyMissed, false
	}
	var steps []*ledger.Step
	for _, step := range followUps(m.source, run) {
		t, err := m.table(ctx, step)
		if err != nil {
			return false, err
		} else if t == nil {
			continue
		}
		step.Only, step.Stage = only, run.Steps[len(run.Steps)-1].Stage+1
		a, err := assess(ctx, m.tx, t, run, step, m.now)
		if err != nil {
			return false, err
		}
		if a.stale > 0 {
			steps = append(steps, step)
		}
	}
	run.Round, run.Steps = len(run.Steps), append(run.Steps, steps...)
	return len(steps) > 0, nil
}

func (m *move) end(status string) {
	run := m.run
	run.Status, run.EndedAt = status, new(m.now)
	for _, step := range run.Steps {
		if !step.Ended() {
			step.Status, step.EndedAt = status, m.now
		}
	}
	total := run.Total()
	m.published = append(m.published, events.RunEnded{
		Run: run.ID, Source: run.Source, Kind: run.Request.Kind, Status: status,
		Counts: total.Counts, Errors: total.Errors, Duration: m.now.Sub(run.CreatedAt),
	})
}

// table returns the step's table, or nil if this process does not define its loader.
func (m *move) table(ctx context.Context, step *ledger.Step) (*catalog.Table, error) {
	if m.source == nil || m.source.Entity(step.Entity) == nil {
		return nil, nil
	}
	t, err := m.catalog.TableIn(ctx, m.tx, m.source, step.Entity)
	if errors.Is(err, catalog.ErrNotApplied) || err == nil && !t.Defines(step.Loader) {
		return nil, nil
	}
	return t, err
}

// undefined leaves the move to another process, or calls fail if none has made it for too long.
func (m *move) undefined(what string, fail func(problem string)) {
	problem := "no running process has " + what + " in its configuration"
	if m.waiting == "" {
		m.waiting = problem
	}
	if m.run.Waiting == m.waiting && m.now.Sub(m.run.WaitingSince) > UndefinedLimit {
		fail(problem)
	}
}

func (m *move) advanceStep(ctx context.Context, i int, step *ledger.Step) error {
	if step.Status == ledger.Running && m.open[i] > 0 && (step.Exhausted || step.Pass != nil && !step.Pass.Sweeping) {
		return nil
	}
	t, err := m.table(ctx, step)
	if err != nil {
		return err
	}
	if t == nil {
		if m.open[i] == 0 {
			m.undefined(m.run.Source+"."+step.Entity+"."+step.Loader, func(problem string) { m.fail(step, problem) })
		}
		return nil
	}
	if step.Status == ledger.Queued {
		if err := m.beginStep(ctx, i, step, t); err != nil || step.Status != ledger.Running {
			return err
		}
	}
	if step.Pass != nil {
		return m.advancePass(ctx, i, step, t)
	}
	if step.ID != "" && !step.Exhausted {
		step.Exhausted = true
		return m.add(ctx, i, tasks.TypeRefs, ledger.Work{IDs: []string{step.ID}, Need: step.Need})
	}
	err = m.expand(ctx, i, step, t, ledger.Work{Need: step.Need}, func(limit int) ([]string, error) {
		return syncmeta.StalePage(ctx, m.tx, t, step.Need, step.Total, step.After, limit)
	})
	if err == nil && step.Exhausted && m.open[i] == 0 {
		if step.Aborted {
			step.Counts.Failed = max(step.Counts.Failed, step.Total-step.Counts.Done)
		}
		m.endStep(step)
	}
	return err
}

func (m *move) beginStep(ctx context.Context, i int, step *ledger.Step, t *catalog.Table) error {
	if step.Loader == catalog.ListLoader {
		if busy, err := ledger.Paging(ctx, m.tx, m.run, step.Entity); busy || err != nil {
			m.waiting = "another run is paging through " + t.String()
			return err
		}
	}
	a, err := assess(ctx, m.tx, t, m.run, step, m.now)
	if err != nil {
		return err
	}
	step.Status, step.StartedAt, step.Generation = ledger.Running, m.now, t.Generation
	m.skip(step, a.skipped, a.saved)
	switch {
	case a.pass != nil:
		return m.beginPass(ctx, i, step, t, a)
	case step.Loader == catalog.ListLoader || a.stale == 0:
		m.endStep(step)
	default:
		step.Need, step.Total = a.need, a.stale
	}
	return nil
}

func (m *move) skip(step *ledger.Step, refs, requests int64) {
	if refs == 0 && requests == 0 {
		return
	}
	event := events.Counted{Source: m.run.Source, Entity: step.Entity}
	event.Counts.SkippedFresh, event.Counts.RequestsSaved = refs, requests
	step.Counts, m.published = step.Counts.Plus(event.Counts), append(m.published, event)
}

func (m *move) endStep(step *ledger.Step) {
	step.Status, step.EndedAt = ledger.Complete, m.now
	if step.Counts.Failed > 0 || len(step.Errors) > 0 {
		step.Status = ledger.Incomplete
	}
}

func (m *move) fail(step *ledger.Step, problem string) {
	step.Counts.Failed++
	step.Errors = step.Errors.With(problem)
	m.endStep(step)
}
