// Package queue hands the ledger's tasks to asynq, and asks what became of them.
package queue

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"

	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/tasks"
)

// maxRetry is beyond any source's attempts, which the ledger counts itself.
const maxRetry = 1000

// Queues are one installation's queues.
type Queues struct {
	// Invalidate takes the tasks of other services. Marks delivers the loads that
	// invalidations cause, Urgent the other work that someone is waiting for,
	// and Sync the rest.
	Invalidate, Marks, Urgent, Sync string
	// Prefix starts the names of the installation's own queues and keys.
	Prefix string

	Client    *asynq.Client
	Inspector *asynq.Inspector
	redis     redis.UniversalClient
}

// New returns the queues of the installation with the given id. The id keeps
// installations that share a Redis apart even under one namespace, except on
// the queue that other services have to be able to name.
func New(client redis.UniversalClient, namespace, installation string) *Queues {
	prefix := namespace + ":" + installation[:8]
	return &Queues{
		Invalidate: tasks.InvalidationQueue(namespace), Marks: prefix + ":marks", Urgent: prefix + ":urgent", Sync: prefix + ":sync",
		Prefix: prefix, Client: asynq.NewClientFromRedisClient(client), Inspector: asynq.NewInspectorFromRedisClient(client), redis: client,
	}
}

// Names returns the names of all the queues.
func (q *Queues) Names() []string { return []string{q.Invalidate, q.Marks, q.Urgent, q.Sync} }

// Register lists the queues in Redis. An asynq client does so only once, and
// after Redis was emptied neither asynqmon nor an inspector would find them.
func (q *Queues) Register(ctx context.Context) error {
	return q.redis.SAdd(ctx, "asynq:queues", q.Invalidate, q.Marks, q.Urgent, q.Sync).Err()
}

// Paused reports whether an operator has paused a queue.
func (q *Queues) Paused(ctx context.Context, name string) (bool, error) {
	n, err := q.redis.Exists(ctx, "asynq:{"+name+"}:paused").Result()
	return n > 0, err
}

// asynqID differs for each delivery, because asynq refuses an id that an
// active or archived task still has.
func asynqID(t *ledger.Task) string { return fmt.Sprintf("%d.%d", t.ID, t.Delivery) }

// Enqueue has asynq deliver committed tasks. It stops at the first error, and
// leaves the rest to the reconciler.
func (q *Queues) Enqueue(ctx context.Context, owed ...*ledger.Task) error {
	for _, t := range owed {
		d := tasks.Delivery{
			Version: tasks.Version, Source: t.Source, Entity: t.Entity, Loader: t.Loader,
			Refs: len(t.Work.IDs), Run: t.Run, Task: t.ID, Number: t.Delivery,
		}
		if d.Refs > 0 {
			d.First = t.Work.IDs[0]
		}
		payload, err := json.Marshal(d)
		if err != nil {
			return err
		}
		options := []asynq.Option{asynq.Queue(t.Queue), asynq.TaskID(asynqID(t)), asynq.MaxRetry(maxRetry)}
		if t.NotBefore != nil && t.NotBefore.After(t.Now) {
			options = append(options, asynq.ProcessIn(t.NotBefore.Sub(t.Now)))
		}
		_, err = q.Client.EnqueueContext(ctx, asynq.NewTask(t.Type, payload), options...)
		if err != nil && !errors.Is(err, asynq.ErrTaskIDConflict) {
			return fmt.Errorf("enqueue a task in Redis: %w", err)
		}
	}
	return nil
}

// State returns the state of a task's delivery in asynq; zero if it has none.
func (q *Queues) State(t *ledger.Task) (asynq.TaskState, error) {
	info, err := q.Inspector.GetTaskInfo(t.Queue, asynqID(t))
	if errors.Is(err, asynq.ErrTaskNotFound) || errors.Is(err, asynq.ErrQueueNotFound) {
		return 0, nil
	} else if err != nil {
		return 0, fmt.Errorf("look for a task in Redis: %w", err)
	}
	return info.State, nil
}

// Withdraw takes the deliveries of dropped tasks out of the queues, as far as
// it can. One that stays is void, and is thrown away when it arrives.
func (q *Queues) Withdraw(dropped ...*ledger.Task) {
	for _, t := range dropped {
		if !t.Running && q.Inspector.DeleteTask(t.Queue, asynqID(t)) != nil {
			return
		}
	}
}
