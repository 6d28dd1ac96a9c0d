package runs

import (
	"context"
	"slices"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/tasks"
)

// maxTaskRefs keeps a task's row and its worker's memory small.
const maxTaskRefs = 5000

// backlog returns how many tasks of one step may be owed at once: enough to
// keep every worker's seats full and some more waiting.
func (m *move) backlog(ctx context.Context) (int, error) {
	if m.workers == 0 {
		workers, err := ledger.Workers(ctx, m.tx)
		if err != nil {
			return 0, err
		}
		m.workers = max(len(workers), 1)
	}
	return TasksPerWorker * (m.workers + 1), nil
}

// expand tops up a step's tasks with the next ids from page.
func (m *move) expand(ctx context.Context, i int, step *ledger.Step, t *catalog.Table, work ledger.Work, page func(limit int) ([]string, error)) error {
	if step.Exhausted {
		return nil
	}
	backlog, err := m.backlog(ctx)
	room := backlog - m.open[i]
	if err != nil || room < TasksPerWorker/2 {
		return err
	}
	// A task is one round of a worker's requests, so that workers finish
	// together, or several rounds while much is left.
	batch := t.BatchSize(work.Need.Loader)
	size := max(m.concurrency, 16) * batch
	if left := step.Total - step.Counts.Done; left > int64(16*backlog*size) {
		size *= 4
	}
	if work.Absent && !work.Confirm {
		size = max(size, 1000)
	}
	size = max(min(size, maxTaskRefs/batch*batch), batch)
	ids, err := page(room * size)
	if step.Exhausted = len(ids) < room*size; err != nil || len(ids) == 0 {
		return err
	}
	step.After = ids[len(ids)-1]
	var works []ledger.Work
	for work.IDs = range slices.Chunk(ids, size) {
		works = append(works, work)
	}
	return m.add(ctx, i, tasks.TypeRefs, works...)
}

// add records tasks of a step, to be enqueued after the commit.
func (m *move) add(ctx context.Context, i int, kind string, works ...ledger.Work) error {
	req, step := m.run.Request, m.run.Steps[i]
	name := m.queues.Sync
	if req.Urgent {
		name = m.queues.Urgent
	}
	added := make([]*ledger.Task, len(works))
	for n, work := range works {
		work.Urgent, work.Rebuild, work.Reactive = req.Urgent, req.Clear, req.Kind == ledger.Refresh
		added[n] = &ledger.Task{
			Run: m.run.ID, Step: i, Type: kind, Queue: name,
			Source: m.run.Source, Entity: step.Entity, Loader: step.Loader, Work: work,
		}
	}
	m.open[i] += len(added)
	m.added = append(m.added, added...)
	return ledger.AddTasks(ctx, m.tx, added...)
}
