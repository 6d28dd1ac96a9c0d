package worker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/hibiken/asynq"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/invalidation"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/work/runs"
	"github.com/freshet-sync/freshet/tasks"
)

// invalidate records an invalidation that another service has enqueued.
func (w *Worker) invalidate(ctx context.Context, task *asynq.Task) error {
	return RecordInvalidation(ctx, w.runs, task.Payload())
}

// RecordInvalidation commits the marks that the payload of a task of
// tasks.TypeInvalidate asks for, and has them served.
func RecordInvalidation(ctx context.Context, r *runs.Runs, payload []byte) error {
	var p struct {
		tasks.Invalidation
		IDs []json.RawMessage `json:"ids"` // numbers too, from services in other languages
	}
	if err := json.Unmarshal(payload, &p); err != nil {
		return fmt.Errorf("unreadable payload: %w: %w", err, asynq.SkipRetry)
	}
	if p.Version > tasks.Version {
		return Snooze(errNewerPayload, 5*time.Second)
	}
	in := invalidation.Request{Source: p.Source, Entity: p.Entity, Fields: p.Fields}
	for _, raw := range p.IDs {
		id := string(raw)
		_ = json.Unmarshal(raw, &id) // anything but a string stands for itself
		in.IDs = append(in.IDs, id)
	}
	_, err := r.Invalidate(ctx, in)
	_, unknown := errors.AsType[*mistake.UnknownError](err)
	_, senseless := errors.AsType[*mistake.InputError](err)
	// During a rolling update, another worker may know the name.
	const triesForUnknown = 3
	if retried, _ := asynq.GetRetryCount(ctx); senseless || unknown && retried >= triesForUnknown {
		return fmt.Errorf("%w: %w", err, asynq.SkipRetry)
	}
	if err != nil && !unknown && db.Passing(err) {
		return Snooze(err, time.Second)
	}
	return err
}
