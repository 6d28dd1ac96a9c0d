package runs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hibiken/asynq"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/tasks"
)

// undeliveredAge is how long a task waits before Redis is asked whether it still has it.
const undeliveredAge = 2 * time.Second

// Reconcile makes Redis deliver what the ledger owes: the tasks of dead workers,
// those that Redis has lost, the marks that have come due, and the next moves of
// open runs. It is safe for several processes at once. control must not be a
// pool that tasks can exhaust while they wait for a dead worker's locks.
func (r *Runs) Reconcile(ctx context.Context, control db.Querier) error {
	reclaimed, err := ledger.Reclaim(ctx, control)
	if err != nil {
		return fmt.Errorf("take back the tasks of dead workers: %w", err)
	}
	for _, task := range reclaimed {
		r.log.Warn("a task's worker fell silent, so it is enqueued again", "run", task.Run, "task", task.ID)
	}
	if err := r.queues.Register(ctx); err != nil {
		return fmt.Errorf("reach Redis: %w", err)
	}
	err = errors.Join(r.queues.Enqueue(ctx, reclaimed...), r.redeliver(ctx, control))
	marked, markErr := syncmeta.MarkedEntities(ctx, control)
	err = errors.Join(err, r.mend(ctx, control, marked))
	for _, name := range marked {
		// The marks of an entity that has left the configuration wait for its return.
		if source, err := r.catalog.Source(ctx, name[0]); err == nil && source.Entity(name[1]) != nil {
			r.ServeMarks(ctx, name[0], name[1])
		}
	}
	r.AdvanceAll(ctx, "")
	return errors.Join(err, markErr)
}

func (r *Runs) redeliver(ctx context.Context, control db.Querier) error {
	waiting, err := ledger.Undelivered(ctx, control, undeliveredAge)
	if err != nil {
		return err
	}
	for _, task := range waiting {
		state, err := r.queues.State(task)
		if err != nil {
			return err
		}
		// Active without a claim: its worker died in between.
		stuck := state == asynq.TaskStateActive && task.Now.Sub(task.TouchedAt) > ledger.Silence &&
			(task.NotBefore == nil || task.Now.Sub(*task.NotBefore) > ledger.Silence)
		switch {
		case state == asynq.TaskStateArchived && task.Run != "":
			err = r.failArchived(ctx, control, task)
		case state == 0 || state == asynq.TaskStateArchived || stuck:
			if task, err = task.Redeliver(ctx, control); task != nil {
				err = r.queues.Enqueue(ctx, task)
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// failArchived gives up a task that an operator has archived. Its refs stay stale.
func (r *Runs) failArchived(ctx context.Context, control db.Querier, archived *ledger.Task) error {
	task, err := ledger.Claim(ctx, control, archived.ID, archived.Delivery, "")
	if task == nil {
		return err
	}
	what := "a run of pages"
	if task.Type == tasks.TypeRefs {
		what = fmt.Sprintf("the load of %d refs", len(task.Work.IDs))
	}
	task.Report.Counts.Failed += int64(max(len(task.Work.IDs), 1))
	task.Report.Errors = task.Report.Errors.With(what + " was archived in asynq; the next sync makes up for it")
	return r.Finish(ctx, task, Ending{Failed: true, Retryable: true})
}
