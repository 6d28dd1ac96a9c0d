package worker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hibiken/asynq"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/runs"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/tasks"
)

var (
	errNewerPayload = errors.New("the task is from a newer release of Freshet")
	// errYield ends an attempt that has done nothing wrong and has work left.
	errYield = errors.New("the task goes on in another attempt")
)

// sourceError is an error of a loader, as opposed to one of the database.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

// deliver claims the ledger's task that asynq has delivered, and runs it.
func (w *Worker) deliver(ctx context.Context, delivered *asynq.Task) error {
	var d tasks.Delivery
	if err := json.Unmarshal(delivered.Payload(), &d); err != nil {
		return fmt.Errorf("unreadable payload: %w: %w", err, asynq.SkipRetry)
	}
	if d.Version > tasks.Version {
		return Snooze(errNewerPayload, 5*time.Second)
	}
	if delivered.Type() == tasks.TypeMarks {
		w.awaitMarks(ctx, d)
	}
	task, err := ledger.Claim(ctx, w.pool, d.Task, d.Number, w.id)
	if err != nil {
		return Snooze(fmt.Errorf("claim the task in the database: %w", err), time.Second)
	}
	if task == nil {
		return w.rerun(ctx, d)
	}
	j := newJob(w, task)
	attempt, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	w.mu.Lock()
	w.jobs[j] = stop
	w.mu.Unlock()
	defer func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.jobs, j)
	}()

	err = j.run(attempt)
	if err != nil && attempt.Err() != nil {
		err = errYield // whatever it ran into, it was stopped from outside
	}
	// The ledger has to hear of the end even if the attempt was stopped.
	ending, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	outcome, err := j.end(ending, err)
	switch {
	case errors.Is(err, ledger.ErrSuperseded):
		return nil
	case err != nil:
		j.log.Warn("could not record the end of a task", "error", err)
		return Snooze(err, time.Second)
	}
	return outcome
}

// rerun serves a delivery whose task is no longer owed. If the task had failed,
// an operator has run it again from asynq's archive: its entity is synced,
// which loads what it left stale. Any other is a duplicate.
func (w *Worker) rerun(ctx context.Context, d tasks.Delivery) error {
	if d.Run == "" {
		return nil
	}
	run, err := ledger.GetRun(ctx, w.pool, d.Run, false)
	_, pruned := errors.AsType[*mistake.UnknownError](err)
	if err != nil && !pruned {
		return Snooze(err, time.Second)
	}
	if !pruned && !slices.ContainsFunc(run.Steps, func(s *ledger.Step) bool { return slices.Contains(s.FailedTasks, d.Task) }) {
		return nil
	}
	if !pruned && run.EndedAt == nil {
		return Snooze(errors.New("it is tried again when its run has ended"), time.Second)
	}
	request := ledger.Request{Entity: d.Entity}
	if !pruned {
		request.ID = run.Request.ID
	}
	id, _, err := w.runs.Start(ctx, d.Source, request)
	if err != nil {
		return fmt.Errorf("sync %s.%s: %w: %w", d.Source, d.Entity, err, asynq.SkipRetry)
	}
	w.log.Info("an archived task was run again, as a sync of its entity", "task", d.Task, "run", id)
	return nil
}

// end records how an attempt went. It returns what to tell asynq.
func (j *job) end(ctx context.Context, cause error) (outcome, err error) {
	task := j.snapshot()
	limited, isLimited := errors.AsType[*loaders.RateLimitError](cause)
	undefined, isUndefined := errors.AsType[undefinedError](cause)
	_, fromSource := errors.AsType[sourceError](cause)
	if !isUndefined {
		task.Work.UndefinedSince = time.Time{}
	}
	switch {
	case errors.Is(cause, ledger.ErrSuperseded):
		return nil, cause
	case cause == nil:
		return j.finish(ctx, task)
	case errors.Is(cause, errYield), errors.Is(cause, caller.ErrStopped), errors.Is(cause, store.ErrRedefined):
		task.NotBefore = nil
		if err := task.Release(ctx, j.w.pool, true); err != nil {
			return nil, err
		}
		if err := j.w.queues.Enqueue(ctx, task); err != nil {
			j.log.Warn("the reconciler will enqueue the rest of the task", "error", err)
		}
		return nil, nil
	case isLimited:
		return j.putOff(ctx, task, limited, min(time.Until(limited.Until), longestPutOff), false)
	case isUndefined && (task.Work.UndefinedSince.IsZero() || task.Now.Sub(task.Work.UndefinedSince) < runs.UndefinedLimit):
		if task.Work.UndefinedSince.IsZero() && !undefined.elsewhere {
			task.Work.UndefinedSince = task.Now
		}
		if undefined.elsewhere {
			return j.putOff(ctx, task, cause, 0, false)
		}
		return j.putOff(ctx, task, cause, time.Second, false)
	case !fromSource && db.Passing(cause):
		j.log.Warn("the task waits for the database", "error", cause)
		return j.putOff(ctx, task, cause, time.Second, false)
	}
	if task.Work.Attempts++; !isUndefined && task.Work.Attempts < j.maxAttempts(cause) {
		wait := caller.Backoff(j.retry(), task.Work.Attempts)
		j.log.Warn("the task will be tried again", "attempt", task.Work.Attempts, "wait", wait.Round(time.Millisecond), "error", cause)
		return j.putOff(ctx, task, cause, wait, true)
	}
	if err := j.giveUp(ctx, task, cause); err != nil {
		return nil, err
	}
	return j.finish(ctx, task)
}

// giveUp counts what is left of the task as failed.
func (j *job) giveUp(ctx context.Context, task *ledger.Task, cause error) error {
	j.ending.Retryable, j.ending.SourceAtFault = caller.Retryable(cause), caller.SourceAtFault(cause)
	problem := cause.Error()
	if task.Work.Attempts > 1 {
		problem += fmt.Sprintf(" (after %d attempts)", task.Work.Attempts)
	}
	task.Report.Errors = task.Report.Errors.With(db.Text(problem))
	j.countFailed(&task.Report, max(len(task.Work.IDs), 1))
	failed, loader := j.unsettled, task.Work.Need.Loader
	if page := task.Work.Page; page != nil && page.Parent != "" {
		failed, loader = map[string]error{page.Parent: cause}, task.Loader
	}
	if len(failed) == 0 || j.table == nil {
		return nil
	}
	var err error
	j.ending.NewFailures, err = syncmeta.RecordFailures(ctx, j.w.pool, j.table, loader, failed, task.Work.Attempts, j.longestBackoff(cause))
	return err
}

func (j *job) finish(ctx context.Context, task *ledger.Task) (outcome, err error) {
	j.ending.Failed = len(task.Report.Errors) > 0 && task.Run != ""
	if err := j.w.runs.Finish(ctx, task, j.ending); err != nil {
		return nil, err
	}
	if task.Type == tasks.TypeMarks {
		j.serveLaterMarks(ctx)
	}
	if len(task.Report.Errors) > 0 {
		j.log.Warn("the task missed something", "failed", task.Report.Counts.Failed, "error", task.Report.Errors[0])
	}
	if j.ending.Failed {
		return fmt.Errorf("%s: %w", strings.Join(task.Report.Errors, "; "), asynq.SkipRetry), nil
	}
	return nil, nil
}

// putOff leaves the task to asynq's retry.
func (j *job) putOff(ctx context.Context, task *ledger.Task, reason error, wait time.Duration, failure bool) (outcome, err error) {
	task.Waiting, task.NotBefore = reason.Error(), new(j.now().Add(wait))
	if failure {
		task.Waiting = "trying again after: " + task.Waiting
	}
	return &snoozeError{reason, wait, failure}, task.Release(ctx, j.w.pool, false)
}
