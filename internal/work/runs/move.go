package runs

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	// TasksPerWorker is how many tasks of the queue Sync a worker runs at once.
	TasksPerWorker = 8
	// UndefinedLimit is how long work waits for a process whose configuration
	// defines it, as during a rolling update, before it fails.
	UndefinedLimit = 2 * time.Minute
	// hopelessFailures is how many refs may fail, with none loaded, before a step gives up.
	hopelessFailures = 100
)

// Ending says how a task ended.
type Ending struct {
	// Failed says that it goes to asynq's archive, and Retryable that trying
	// again from its checkpoint might help.
	Failed, Retryable bool
	// SourceAtFault says that the step's other tasks would fail too.
	SourceAtFault bool
	NewFailures   int
}

// move is one transaction on a locked run.
type move struct {
	*Runs
	tx      pgx.Tx
	run     *ledger.Run
	source  *loaders.Source // nil if this process has no such source
	now     time.Time
	open    map[int]int
	workers int
	waiting string

	// What is to be done after the commit.
	added, dropped []*ledger.Task
	published      []any
}

// Advance moves a run as far as it can go. It is safe to call at any time.
func (r *Runs) Advance(ctx context.Context, id string) error {
	run, err := ledger.GetRun(ctx, r.pool, id, false)
	if err != nil || run.EndedAt != nil {
		return err
	}
	return r.move(ctx, run.Source, id, nil)
}

// Finish ends a task that this attempt holds, adds it to its step, and moves its run on.
func (r *Runs) Finish(ctx context.Context, task *ledger.Task, ending Ending) error {
	if task.Run == "" {
		return task.Delete(ctx, r.pool)
	}
	return r.move(ctx, task.Source, task.Run, func(m *move) error {
		if err := task.Delete(ctx, m.tx); err != nil {
			return err
		}
		m.fold(task, ending)
		m.published = append(m.published, events.RunProgress{Run: m.run.ID, Source: m.run.Source, Counts: m.run.Total().Counts})
		if step := m.run.Steps[task.Step]; step.Aborted {
			return m.drop(ctx, task.Step)
		}
		return nil
	})
}

// Cancel ends a run. What it has stored stays, and the rest stays stale.
func (r *Runs) Cancel(ctx context.Context, id string) error {
	run, err := ledger.GetRun(ctx, r.pool, id, false)
	if err != nil {
		return err
	}
	return r.move(ctx, run.Source, id, func(m *move) error {
		if m.run.EndedAt != nil {
			return nil
		}
		err := m.drop(ctx, -1)
		m.run.Errors = m.run.Errors.With("the run was cancelled")
		m.end(ledger.Cancelled)
		return err
	})
}

func (r *Runs) move(ctx context.Context, name, id string, first func(*move) error) error {
	source, err := r.catalog.Source(ctx, name)
	if _, unknown := errors.AsType[*mistake.UnknownError](err); err != nil && !unknown {
		return err
	}
	var m *move
	err = r.tx(ctx, func(tx pgx.Tx) (err error) {
		m = &move{Runs: r, tx: tx, source: source}
		if m.run, err = ledger.GetRun(ctx, tx, id, true); err != nil {
			return err
		}
		if m.now, err = db.Now(ctx, tx); err != nil {
			return err
		}
		if first != nil {
			if err := first(m); err != nil {
				return err
			}
		}
		if err := m.advance(ctx); err != nil {
			return err
		}
		m.run.Stalls = 0
		return m.run.Save(ctx, tx)
	})
	if _, unknown := errors.AsType[*mistake.UnknownError](err); err != nil && (unknown && m.run == nil ||
		ctx.Err() != nil || db.Passing(err) || errors.Is(err, ledger.ErrSuperseded)) {
		return err
	}
	if err != nil {
		m = &move{Runs: r}
		if stallErr := r.tx(ctx, func(tx pgx.Tx) error { return m.stall(ctx, tx, id, err) }); stallErr != nil || m.run.EndedAt == nil {
			return err
		}
	}
	if err := r.queues.Enqueue(ctx, m.added...); err != nil {
		r.log.Warn("the reconciler will enqueue the run's tasks", "run", id, "error", err)
	}
	r.queues.Withdraw(m.dropped...)
	ended := false
	for _, event := range m.published {
		r.events.Publish(event)
		if e, ok := event.(events.RunEnded); ok {
			ended = true
			r.log.Info("run ended", "run", id, "source", name, "kind", e.Kind, "status", e.Status,
				"requests", e.Counts.Requests, "failed", e.Counts.Failed, "errors", e.Errors)
		}
	}
	if ended {
		r.AdvanceAll(ctx, name) // others may have waited for this one
	}
	return nil
}

// stall notes that a move has failed, and ends the run if moves keep failing.
func (m *move) stall(ctx context.Context, tx pgx.Tx, id string, cause error) (err error) {
	const mostStalls = 5
	*m = move{Runs: m.Runs, tx: tx}
	if m.run, err = ledger.GetRun(ctx, tx, id, true); err != nil || m.run.EndedAt != nil {
		return err
	}
	if m.now, err = db.Now(ctx, tx); err != nil {
		return err
	}
	m.run.Waiting = db.Text(cause.Error())
	if m.run.Stalls++; m.run.Stalls >= mostStalls {
		if err := m.drop(ctx, -1); err != nil {
			return err
		}
		m.run.Counts.Failed++
		m.run.Errors = m.run.Errors.With(m.run.Waiting)
		m.end(ledger.Incomplete)
	}
	return m.run.Save(ctx, tx)
}

// AdvanceAll moves every open run, of one source if it is named, and logs what it cannot.
func (r *Runs) AdvanceAll(ctx context.Context, source string) {
	open, err := ledger.OpenRuns(ctx, r.pool, source)
	for _, run := range open {
		err = errors.Join(err, r.move(ctx, run.Source, run.ID, nil))
	}
	if err != nil && ctx.Err() == nil {
		r.log.Warn("could not move a run on", "error", err)
	}
}

// fold adds a task that has ended to its step.
func (m *move) fold(task *ledger.Task, ending Ending) {
	const remembered = 200
	step := m.run.Steps[task.Step]
	step.Add(task.Report)
	if ending.Failed && len(step.FailedTasks) < remembered {
		step.FailedTasks = append(step.FailedTasks, task.ID)
	}
	if checkpoint := task.Work.Page; checkpoint != nil && step.Pass != nil {
		step.Pass.Seen.Add(checkpoint.Seen)
		if !checkpoint.Done {
			left := *checkpoint
			left.Seen = ledger.Seen{Total: checkpoint.Seen.Total}
			step.Pass.Broken, step.Pass.Left = true, append(step.Pass.Left, left)
			step.Pass.Hopeless = step.Pass.Hopeless || ending.Failed && !ending.Retryable
		}
	} else if step.Pass != nil && (ending.Failed || task.Report.Counts.Failed > 0) {
		step.Pass.Broken = true
	}
	step.NewFailures += ending.NewFailures
	if ending.SourceAtFault || step.NewFailures >= hopelessFailures && step.Counts.Done == 0 {
		step.Aborted, step.Exhausted = true, true
	}
}

// drop ends the tasks of a step, or of all, where they are.
func (m *move) drop(ctx context.Context, step int) error {
	dropped, err := ledger.DropTasks(ctx, m.tx, m.run.ID, step)
	for _, task := range dropped {
		m.fold(task, Ending{})
	}
	m.dropped = append(m.dropped, dropped...)
	return err
}
