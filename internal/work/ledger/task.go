package ledger

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
)

// ErrSuperseded says that a task was cancelled or given to another attempt, so
// that this one may commit nothing more.
var ErrSuperseded = errors.New("the task was cancelled or taken over")

// Task is a row of freshet.tasks.
type Task struct {
	ID int64
	// Run is empty for a task that belongs to none.
	Run       string
	Step      int
	Type      string
	Queue     string
	Source    string
	Entity    string
	Loader    string
	Work      Work
	Report    Report
	Running   bool
	Delivery  int
	Claim     int
	Waiting   string
	NotBefore *time.Time
	TouchedAt time.Time
	// Now is the database's time when the row was read.
	Now time.Time
}

// Work is what a task still has to do.
type Work struct {
	// IDs and Need are those of a ref task. With Absent set, the refs are those
	// that a scan which began at Need.Before has missed; with Confirm, each of
	// them is deleted only if get agrees.
	IDs     []string      `json:"ids,omitempty"`
	Need    syncmeta.Need `json:"need,omitzero"`
	Absent  bool          `json:"absent,omitempty"`
	Confirm bool          `json:"confirm,omitempty"`
	// Page is a page task's checkpoint.
	Page *Checkpoint `json:"page,omitempty"`

	Urgent  bool `json:"urgent,omitempty"`
	Rebuild bool `json:"rebuild,omitempty"`
	// Reactive says that no later step will load the refs that this task finds.
	Reactive bool `json:"reactive,omitempty"`
	// Attempts counts the failures since the task last got anywhere.
	Attempts int `json:"attempts,omitempty"`
	// UndefinedSince is since when only workers that lack its loader have had it.
	UndefinedSince time.Time `json:"undefined_since,omitzero"`
}

const taskColumns = `id, coalesce(run_id::text, ''), step, type, queue, source, entity, loader, work, report,
	running, delivery, claim, waiting, not_before, touched_at, clock_timestamp()`

func queryTasks(ctx context.Context, q db.Querier, sql string, args ...any) ([]*Task, error) {
	rows, _ := q.Query(ctx, sql, args...)
	return pgx.CollectRows(rows, pgx.RowToAddrOfStructByPos[Task])
}

func queryTask(ctx context.Context, q db.Querier, sql string, args ...any) (*Task, error) {
	found, err := queryTasks(ctx, q, sql, args...)
	if len(found) == 0 {
		return nil, err
	}
	return found[0], err
}

// AddTasks stores new tasks and sets their ids. The caller enqueues them once
// they are committed; if it does not, the reconciler will. A task for marks is
// left with the id zero if its entity has one waiting already.
func AddTasks(ctx context.Context, q db.Querier, tasks ...*Task) error {
	if len(tasks) == 0 {
		return nil
	}
	batch := &pgx.Batch{}
	for _, t := range tasks {
		batch.Queue(`
			INSERT INTO freshet.tasks (run_id, step, type, queue, source, entity, loader, work)
			VALUES (nullif($1, '')::uuid, $2, $3, $4, $5, $6, $7, $8)
			ON CONFLICT DO NOTHING
			RETURNING id, delivery`, t.Run, t.Step, t.Type, t.Queue, t.Source, t.Entity, t.Loader, t.Work,
		).Query(func(rows pgx.Rows) error {
			_, err := pgx.ForEachRow(rows, []any{&t.ID, &t.Delivery}, func() error { return nil })
			return err
		})
	}
	return q.SendBatch(ctx, batch).Close()
}

// Claim starts an attempt at a task, and supersedes any earlier one. It
// returns nil if the task has ended or has been enqueued anew.
func Claim(ctx context.Context, q db.Querier, id int64, delivery int, worker string) (*Task, error) {
	return queryTask(ctx, q, `
		UPDATE freshet.tasks
		SET running = true, claim = claim + 1, worker = $3, waiting = '', touched_at = clock_timestamp()
		WHERE id = $1 AND delivery = $2
		RETURNING `+taskColumns, id, delivery, worker)
}

// attempt matches the row of a task while the attempt with its claim has it.
const attempt = `id = $1 AND claim = $2 AND running`

func (t *Task) change(ctx context.Context, q db.Querier, sql string, args ...any) error {
	tag, err := q.Exec(ctx, sql, append([]any{t.ID, t.Claim}, args...)...)
	if err != nil {
		return err
	}
	return checkAttempt(tag)
}

func checkAttempt(tag pgconn.CommandTag) error {
	if tag.RowsAffected() == 0 {
		return ErrSuperseded
	}
	return nil
}

// QueueCheckpoint stores an attempt's report, and its work if that is not nil.
// In the transaction that writes records, its ErrSuperseded keeps them out.
func (t *Task) QueueCheckpoint(statements *pgx.Batch, work *Work) {
	statements.Queue(`
		UPDATE freshet.tasks SET work = coalesce($3, work), report = $4, touched_at = clock_timestamp()
		WHERE `+attempt, t.ID, t.Claim, work, t.Report).Exec(checkAttempt)
}

// Release ends an attempt and leaves the task owed, with the reason and time in
// Waiting and NotBefore. With anew, the caller has to enqueue it; otherwise
// asynq delivers it again.
func (t *Task) Release(ctx context.Context, q db.Querier, anew bool) error {
	if anew {
		t.Delivery++
	}
	return t.change(ctx, q, `
		UPDATE freshet.tasks
		SET running = false, worker = NULL, work = $3, report = $4, waiting = $5, not_before = $6, delivery = $7,
		    touched_at = clock_timestamp()
		WHERE `+attempt, t.Work, t.Report, db.Text(t.Waiting), t.NotBefore, t.Delivery)
}

// Delete ends a task.
func (t *Task) Delete(ctx context.Context, q db.Querier) error {
	return t.change(ctx, q, `DELETE FROM freshet.tasks WHERE `+attempt)
}

// Tasks returns a run's unfinished tasks, without the ids of their refs.
func Tasks(ctx context.Context, q db.Querier, run string) ([]*Task, error) {
	return queryTasks(ctx, q, `
		SELECT id, run_id::text, step, type, queue, source, entity, loader, json_build_object('page', work -> 'page'), report,
		       running, delivery, claim, waiting, not_before, touched_at, clock_timestamp()
		FROM freshet.tasks WHERE run_id = $1 ORDER BY id`, run)
}

// OpenTasks counts a run's unfinished tasks by step.
func OpenTasks(ctx context.Context, q db.Querier, run string) (map[int]int, error) {
	rows, _ := q.Query(ctx, `SELECT step, count(*) FROM freshet.tasks WHERE run_id = $1 GROUP BY step`, run)
	open := map[int]int{}
	var step, count int
	_, err := pgx.ForEachRow(rows, []any{&step, &count}, func() error {
		open[step] = count
		return nil
	})
	return open, err
}

// DropTasks deletes and returns the tasks of a run's step, or of all its steps if that is negative.
func DropTasks(ctx context.Context, q db.Querier, run string, step int) ([]*Task, error) {
	var dropped []*Task
	for { // a task that was committing may have added others, which the statement could not see
		more, err := queryTasks(ctx, q, `DELETE FROM freshet.tasks WHERE run_id = $1 AND ($2 < 0 OR step = $2) RETURNING `+taskColumns, run, step)
		if dropped = append(dropped, more...); err != nil || len(more) == 0 {
			return dropped, err
		}
	}
}

// Undelivered returns tasks that have waited for a worker for longer than age.
func Undelivered(ctx context.Context, q db.Querier, age time.Duration) ([]*Task, error) {
	return queryTasks(ctx, q, `
		SELECT `+taskColumns+` FROM freshet.tasks
		WHERE NOT running AND touched_at < statement_timestamp() - $1::interval
		ORDER BY touched_at LIMIT 2000`, age)
}

// Redeliver voids a waiting task's delivery and returns the task for the
// caller to enqueue, or nil if it has moved on.
func (t *Task) Redeliver(ctx context.Context, q db.Querier) (*Task, error) {
	return queryTask(ctx, q, `
		UPDATE freshet.tasks SET delivery = delivery + 1, touched_at = clock_timestamp()
		WHERE id = $1 AND delivery = $2 AND claim = $3 AND NOT running
		RETURNING `+taskColumns, t.ID, t.Delivery, t.Claim)
}

// BusySources returns the sources that have a task.
func BusySources(ctx context.Context, q db.Querier) ([]string, error) {
	return db.Collect[string](ctx, q, `SELECT DISTINCT source FROM freshet.tasks`)
}
