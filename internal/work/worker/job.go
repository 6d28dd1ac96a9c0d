package worker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/tally"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/runs"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/tasks"
)

const (
	// maxWait is the longest that a task holds its seat while it waits for the
	// rate limit. For longer, it goes back to asynq.
	maxWait = 2 * time.Second
	// longestPutOff is how long work waits before it asks the limiter again,
	// which costs no request: the limit may have been raised meanwhile.
	longestPutOff = 15 * time.Second
	// adoptionDelay is how long a new definition has to bring up a worker before
	// a worker with another definition applies its own again.
	adoptionDelay = 10 * time.Second
)

// job is one attempt at a task.
type job struct {
	w     *Worker
	id    int64
	claim int
	log   *slog.Logger
	table *catalog.Table

	ending runs.Ending
	// skipping is set while batches meet rows that the user has locked, so that not each waits for them.
	skipping atomic.Pointer[store.LockedError]
	// unsettled holds the errors of the refs that are left to the next attempt.
	unsettled map[string]error

	mu   sync.Mutex
	task ledger.Task
	// The database's clock read at least clockAt at the moment clockRead.
	clockAt, clockRead time.Time
}

func newJob(w *Worker, task *ledger.Task) *job {
	log := w.log.With("task", task.ID, "source", task.Source, "entity", task.Entity)
	if task.Run != "" {
		log = log.With("run", task.Run, "loader", task.Loader)
	}
	return &job{w: w, id: task.ID, claim: task.Claim, log: log, task: *task, clockAt: task.Now, clockRead: time.Now()}
}

func (j *job) run(ctx context.Context) (err error) {
	task := j.snapshot()
	// asynq's retries come up to a second early. One that is earlier still was asked for by an operator.
	if task.NotBefore != nil {
		if early := task.NotBefore.Sub(task.Now); early > 0 && early <= time.Second {
			if err := j.sleep(ctx, early); err != nil {
				return err
			}
		}
	}
	switch task.Type {
	case tasks.TypePush:
		return j.w.push(ctx, j.w.stopping, task.Source)
	case tasks.TypeVerify:
		return j.w.verify(ctx, j.w.stopping, task)
	}
	if j.table, err = j.currentTable(ctx, task.Entity, task.Loader); err != nil {
		return err
	}
	switch task.Type {
	case tasks.TypePage:
		return j.runPages(ctx, *task.Work.Page)
	case tasks.TypeRefs:
		return j.runRefs(ctx, task.Work)
	default:
		return j.runMarks(ctx)
	}
}

// undefinedError says that this worker's configuration cannot do a task.
type undefinedError struct {
	what      string
	elsewhere bool // a worker whose configuration can is alive
}

func (e undefinedError) Error() string {
	return "waiting for a worker whose configuration has " + e.what
}

// currentTable returns an entity's table if this worker's definition of it is
// the one in force. With two configurations in the fleet, the one applied last
// is in force for as long as a worker has it: the other's answers might lack a
// field that would then be stamped as fresh.
func (j *job) currentTable(ctx context.Context, entity, loader string) (*catalog.Table, error) {
	source := j.task.Source
	t, err := j.w.catalog.Table(ctx, source, entity)
	if _, unknown := errors.AsType[*mistake.UnknownError](err); unknown {
		return nil, undefinedError{what: source + "." + entity}
	}
	if err == nil && !t.Current {
		workers, err := ledger.Workers(ctx, j.w.pool)
		if err != nil {
			return nil, err
		}
		elsewhere := slices.ContainsFunc(workers, func(w ledger.Worker) bool { return w.ID != j.w.id && slices.Contains(w.Definitions, t.Definition) })
		lacks := loader != "" && loader != catalog.ListLoader && t.Loader(loader) == nil && t.Collection(loader) == nil
		if elsewhere || lacks || j.now().Sub(t.AppliedAt) < adoptionDelay {
			return nil, undefinedError{"the definition of " + t.String() + " that is in force", elsewhere}
		}
	}
	if errors.Is(err, catalog.ErrNotApplied) || err == nil && !t.Current {
		if _, err = j.w.schema.Apply(ctx, source); err == nil {
			t, err = j.w.catalog.Table(ctx, source, entity)
		}
	}
	if err == nil && loader != "" && !t.Defines(loader) {
		return nil, undefinedError{what: t.String() + "." + loader}
	}
	return t, err
}

// now returns a time that the database's clock has certainly reached.
func (j *job) now() time.Time {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.clockAt.Add(time.Since(j.clockRead)).Truncate(time.Microsecond)
}

// setClock takes a reading of the database's clock that has just arrived.
func (j *job) setClock(at time.Time) {
	j.mu.Lock()
	defer j.mu.Unlock()
	// The marks that came with the reading have to count as earlier than any request from now on.
	j.clockAt, j.clockRead = at.Add(time.Microsecond), time.Now()
}

func (j *job) sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
	case <-j.w.stopping.Done():
	}
	return errYield
}

// snapshot returns a copy of the task as far as it has got.
func (j *job) snapshot() *ledger.Task {
	j.mu.Lock()
	defer j.mu.Unlock()
	return new(j.task)
}

func (j *job) update(change func(*ledger.Task)) {
	j.mu.Lock()
	defer j.mu.Unlock()
	change(&j.task)
}

func (j *job) retry() loaders.Retry {
	if j.table == nil {
		return loaders.Retry{}
	}
	return j.table.Source.Retry
}

func (j *job) maxAttempts(err error) int {
	if _, locked := errors.AsType[*store.LockedError](err); locked {
		return caller.MaxAttempts(j.retry(), err, true)
	}
	if _, fromSource := errors.AsType[sourceError](err); !fromSource {
		return 2 // the database refuses something, and is not likely to change its mind
	}
	return caller.MaxAttempts(j.retry(), err, j.snapshot().Report.Counts.Done > 0)
}

// longestBackoff keeps refs from backing off for long over a fault that is not theirs.
func (j *job) longestBackoff(err error) time.Duration {
	if caller.SourceAtFault(err) {
		return caller.MaxBackoff(j.retry())
	}
	return 0
}

// call makes one call of a loader, and returns when it began on the database's clock.
func (j *job) call(ctx, stop context.Context, loader string, fn func(context.Context) error) (began time.Time, err error) {
	requests, err := j.w.caller.Do(ctx, caller.Call{
		Source: j.table.Source, Entity: j.table.Entity.Name, Loader: loader,
		Urgent: j.snapshot().Work.Urgent, MaxWait: maxWait, Stop: stop,
		Warn: func(message string) {
			j.update(func(t *ledger.Task) { t.Report.Warnings = t.Report.Warnings.With(db.Text(message)) })
		},
	}, func(ctx context.Context) error {
		began = j.now()
		return fn(ctx)
	})
	j.update(func(t *ledger.Task) { t.Report.Counts.Requests += requests })
	if err != nil {
		err = sourceError{err}
	}
	return began, err
}

// progress is what a batch means for its task.
type progress struct {
	done int64
	// page, if set, becomes the checkpoint.
	page *ledger.Checkpoint
	// turn, if set, is waited for once the rows are written, before anything that batches of one entity share.
	turn func(ctx context.Context) error
	// more, if set, runs in the batch's transaction, and returns tasks that it has added.
	more func(ctx context.Context, tx pgx.Tx, result *store.Result) ([]*ledger.Task, error)
}

// forTask gives a new batch the task's settings.
func (j *job) forTask(b *store.Batch) *store.Batch {
	work := j.snapshot().Work
	b.Rebuild, b.MarkTargets, b.MaySkip, b.Skipping = work.Rebuild, work.Reactive, true, j.skipping.Load()
	return b
}

// write commits a batch together with the task's progress.
func (j *job) write(ctx context.Context, b *store.Batch, p progress) (*store.Result, error) {
	var added []*ledger.Task
	var report ledger.Report
	result, err := j.w.store.WriteWith(ctx, b, func(w *store.Writing) error {
		result, err := w.Apply(ctx)
		if err == nil && p.turn != nil {
			err = p.turn(ctx)
		}
		if err == nil && p.more != nil {
			added, err = p.more(ctx, w.Tx, result)
		}
		if err != nil {
			return err
		}
		report = ledger.Report{Counts: result.Plus(tally.Counts{Done: p.done}), Errors: b.Problems(result), Warnings: result.Warnings}
		task := j.snapshot()
		task.Report.Add(report)
		var work *ledger.Work
		if p.page != nil {
			task.Work.Page, task.Work.Attempts, work = p.page, 0, &task.Work
		}
		task.QueueCheckpoint(w.Closing, work)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("write to the database: %w", err)
	}
	if j.skipping.Store(nil); result.Locked() {
		j.skipping.Store(b.Skipping)
	}
	j.update(func(t *ledger.Task) {
		if t.Report.Add(report); p.page != nil {
			t.Work.Page, t.Work.Attempts = p.page, 0
		}
	})
	if err := j.w.queues.Enqueue(ctx, added...); err != nil {
		j.log.Warn("the reconciler will enqueue further pages", "error", err)
	}
	slices.Sort(result.Marked)
	j.w.runs.ServeMarks(ctx, j.table.Source.Name, slices.Compact(result.Marked)...)
	return result, nil
}

// fork returns a task that reads further pages for the same step.
func (j *job) fork(loader string, page ledger.Checkpoint) *ledger.Task {
	t := j.snapshot()
	return &ledger.Task{
		Run: t.Run, Step: t.Step, Type: tasks.TypePage, Queue: t.Queue, Source: t.Source, Entity: t.Entity, Loader: loader,
		Work: ledger.Work{Page: &page, Urgent: t.Work.Urgent, Rebuild: t.Work.Rebuild, Reactive: t.Work.Reactive},
	}
}

// count adds counts that no batch carries to a report, and publishes them.
func (j *job) count(report *ledger.Report, counts tally.Counts) {
	report.Counts = report.Counts.Plus(counts)
	j.w.events.Publish(events.Counted{Source: j.task.Source, Entity: j.task.Entity, Counts: counts})
}

func (j *job) countFailed(report *ledger.Report, refs int) {
	j.count(report, tally.Counts{Failed: int64(refs)})
}
