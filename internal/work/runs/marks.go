package runs

import (
	"context"
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/invalidation"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/tasks"
)

// Invalidate commits marks and has them served. It returns how many refs it marked.
func (r *Runs) Invalidate(ctx context.Context, in invalidation.Request) (int64, error) {
	t, err := r.schema.Table(ctx, in.Source, in.Entity)
	if err != nil {
		return 0, err
	}
	refs, entities, err := invalidation.Commit(ctx, r.pool, r.collections, t, in)
	if err != nil {
		return 0, err
	}
	// The marks are safe now, so a Redis that is away must not hold up the answer.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	r.ServeMarks(ctx, in.Source, entities...)
	return refs, nil
}

// Demand has the loaders of the slots load a ref at once, unless a load that
// began after bound has been stored by then.
func (r *Runs) Demand(ctx context.Context, t *catalog.Table, id string, slots []int16, bound time.Time) error {
	entities, err := invalidation.Demand(ctx, r.pool, r.collections, t, id, slots, bound)
	r.ServeMarks(ctx, t.Source.Name, entities...)
	return err
}

// ServeMarks has a worker look at the entities' marks soon. It adds a task for
// each unless one is waiting already. Whatever it fails to do, the reconciler will.
func (r *Runs) ServeMarks(ctx context.Context, source string, entities ...string) {
	for _, entity := range entities {
		task := &ledger.Task{
			Type: tasks.TypeMarks, Queue: r.queues.Marks, Source: source, Entity: entity,
			Work: ledger.Work{Urgent: true, Reactive: true},
		}
		err := ledger.AddTasks(ctx, r.pool, task)
		if err == nil && task.ID != 0 {
			err = r.queues.Enqueue(ctx, task)
		}
		if err != nil && ctx.Err() == nil {
			r.log.Warn("the reconciler will enqueue the loads of invalidated fields", "source", source, "entity", entity, "error", err)
		}
	}
}
