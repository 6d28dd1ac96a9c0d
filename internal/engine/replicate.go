package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hibiken/asynq"

	"github.com/freshet-sync/freshet/internal/changes/replica"
	"github.com/freshet-sync/freshet/internal/work/worker"
	"github.com/freshet-sync/freshet/tasks"
)

// longestExchange ends one that hangs. What it has done stays done.
const longestExchange = 12 * time.Hour

// Replicate runs one exchange of a source with its storage. The result is
// meaningful also with an error.
func (e *Engine) Replicate(ctx context.Context, source string, options replica.Options) (replica.Result, error) {
	configured := e.Config.Source(source)
	if configured == nil {
		return replica.Result{}, &UnknownError{Kind: "source", Name: source, Known: e.Catalog.SourceNames()}
	}
	for _, other := range e.Config.Sources {
		if other.Name != source && other.Replicate != nil && configured.Replicate != nil &&
			strings.TrimRight(other.Replicate.URL, "/") == strings.TrimRight(configured.Replicate.URL, "/") {
			return replica.Result{}, &InputError{Problem: fmt.Sprintf(
				"the sources %s and %s have the same replicate.url; give each a folder of its own", source, other.Name)}
		}
	}
	site, err := replica.New(e.Pool, e.Catalog, e.Schema, e.Store, *configured)
	if err != nil {
		return replica.Result{}, err
	}
	return site.Exchange(ctx, options)
}

// exchangeTask is the payload of tasks.TypeReplicate.
type exchangeTask struct {
	Version int    `json:"v"`
	Source  string `json:"source"`
}

// EnqueueExchange has a worker run an exchange, unless one is waiting already.
// Every exchange does all that is owed, so a task that Redis loses is no loss.
func (e *Engine) EnqueueExchange(ctx context.Context, source string) error {
	payload, err := json.Marshal(exchangeTask{tasks.Version, source})
	if err != nil {
		return err
	}
	// The second id serves while the first is held by a worker that has died.
	for _, id := range []string{"replicate " + source, "replicate again " + source} {
		queued, err := e.Queues.Inspector.GetTaskInfo(e.Queues.Urgent, id)
		switch {
		case err != nil: // there is none, or enqueueing will fail too
		case queued.State == asynq.TaskStatePending:
			return nil
		case queued.State == asynq.TaskStateActive:
			continue
		default:
			_ = e.Queues.Inspector.DeleteTask(e.Queues.Urgent, id) // or else it has started
		}
		_, err = e.Queues.Client.EnqueueContext(ctx, asynq.NewTask(tasks.TypeReplicate, payload),
			asynq.Queue(e.Queues.Urgent), asynq.TaskID(id), asynq.Timeout(longestExchange))
		if err != nil && !errors.Is(err, asynq.ErrTaskIDConflict) {
			return fmt.Errorf("enqueue an exchange in Redis: %w", err)
		}
		return nil
	}
	return nil
}

// exchange leaves a failure to the schedule's next turn. Status shows it meanwhile.
func (e *Engine) exchange(ctx context.Context, task *asynq.Task) error {
	var payload exchangeTask
	if err := json.Unmarshal(task.Payload(), &payload); err != nil {
		return fmt.Errorf("read the task: %w: %w", err, asynq.SkipRetry)
	}
	if source := e.Config.Source(payload.Source); payload.Version > tasks.Version || source == nil || source.Replicate == nil {
		return worker.Snooze(errors.New("this worker does not replicate the source"), 5*time.Second)
	}
	result, err := e.Replicate(ctx, payload.Source, replica.Options{SkipIfBusy: true})
	for _, warning := range result.Warnings {
		e.Log.Warn(warning, "source", payload.Source)
	}
	switch {
	case errors.Is(err, replica.ErrBusy):
	case ctx.Err() != nil:
		return worker.Snooze(ctx.Err(), 0)
	case err != nil:
		e.Log.Error("an exchange is incomplete", "source", payload.Source, "error", err)
	case result.Pushed+result.Pulled > 0:
		e.Log.Info("exchanged changes", "source", payload.Source, "pushed", result.Pushed, "pulled", result.Pulled, "merged", result.Merged)
	}
	return nil
}

// replication returns nil for a source that has had no exchange.
func (e *Engine) replication(ctx context.Context, source string) (*replica.Status, error) {
	statuses, err := replica.Statuses(ctx, e.Pool)
	if i := slices.IndexFunc(statuses, func(s replica.Status) bool { return s.Source == source }); i >= 0 {
		return &statuses[i], nil
	}
	return nil, err
}
