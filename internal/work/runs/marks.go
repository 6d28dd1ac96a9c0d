package runs

import (
	"context"
	"errors"
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/tasks"
)

// Invalidate commits marks and has them served. It returns how many refs it marked.
func (r *Runs) Invalidate(ctx context.Context, in store.Invalidation) (int64, error) {
	refs, entities, err := r.Store.Invalidate(ctx, in)
	if errors.Is(err, store.ErrNotApplied) {
		if _, err = r.Store.Apply(ctx, in.Source); err == nil {
			refs, entities, err = r.Store.Invalidate(ctx, in)
		}
	}
	if err != nil {
		return 0, err
	}
	// The marks are safe now, so a Redis that is away must not hold up the answer.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	r.ServeMarks(ctx, in.Source, entities...)
	return refs, nil
}

// ServeMarks has a worker look at the entities' marks soon. It adds a task for
// each unless one is waiting already. Whatever it fails to do, the reconciler will.
func (r *Runs) ServeMarks(ctx context.Context, source string, entities ...string) {
	for _, entity := range entities {
		task := &ledger.Task{
			Type: tasks.TypeMarks, Queue: r.Queues.Marks, Source: source, Entity: entity,
			Work: ledger.Work{Urgent: true, Reactive: true},
		}
		err := ledger.AddTasks(ctx, r.Pool, task)
		if err == nil && task.ID != 0 {
			err = r.Queues.Enqueue(ctx, task)
		}
		if err != nil && ctx.Err() == nil {
			r.Log.Warn("the reconciler will enqueue the loads of invalidated fields", "source", source, "entity", entity, "error", err)
		}
	}
}
