// Package tasks defines Freshet's asynq tasks, and lets another service
// enqueue an invalidation with only a Redis connection.
package tasks

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"

	"github.com/freshet-sync/freshet/freshness"
)

// TypeInvalidate is the one task that other services may enqueue. It carries
// an Invalidation.
const TypeInvalidate = "freshet:invalidate"

// These tasks deliver work that is recorded in PostgreSQL, and carry a Delivery.
const (
	TypePage   = "freshet:page"
	TypeRefs   = "freshet:refs"
	TypeMarks  = "freshet:marks"
	TypePush   = "freshet:push"
	TypeVerify = "freshet:verify"
)

// TypeReplicate is the task with which the scheduler has a worker exchange a
// source's changes with its replication storage.
const TypeReplicate = "freshet:replicate"

// Version is the version of the payloads. A worker reads every version up to
// its own, and leaves a later one in the queue for a newer worker.
const Version = 1

// Invalidation is the payload of TypeInvalidate.
type Invalidation struct {
	Version int      `json:"v"`
	Source  string   `json:"source"`
	Entity  string   `json:"entity"`
	IDs     []string `json:"ids"`
	// Fields is empty for all but the static ones.
	Fields []string `json:"fields,omitempty"`
}

// Delivery is the payload of the tasks that deliver recorded work. Task and
// Number identify it; the rest is there for whoever reads the queue.
type Delivery struct {
	Version int    `json:"v"`
	Source  string `json:"source"`
	Entity  string `json:"entity"`
	Loader  string `json:"loader,omitempty"`
	// Refs is how many refs the task loads, and First the first of their ids.
	Refs  int    `json:"refs,omitempty"`
	First string `json:"first,omitempty"`
	Run   string `json:"run,omitempty"`
	Task  int64  `json:"task"`
	// Number rises each time the work is enqueued anew, which voids the
	// deliveries before it.
	Number int `json:"delivery"`
}

// InvalidationQueue returns the queue that the workers of a namespace take
// invalidations from. An empty namespace means the default, "freshet".
func InvalidationQueue(namespace string) string {
	return cmp.Or(namespace, "freshet") + ":invalidate"
}

// Client enqueues invalidations. It is safe for concurrent use.
type Client struct {
	asynq *asynq.Client
	queue string
}

// NewClient returns a client for the installation with the given namespace
// setting. The Redis client stays the caller's to close.
func NewClient(client redis.UniversalClient, namespace string) *Client {
	return &Client{asynq: asynq.NewClientFromRedisClient(client), queue: InvalidationQueue(namespace)}
}

// Invalidate has the fields of the refs loaded again; with no fields, all but
// the static ones. When it returns nil, Redis holds the invalidation. It is as
// durable as Redis until a worker or the next sync records it in PostgreSQL.
// One that names an unknown source, entity or field ends in asynq's archive.
func (c *Client) Invalidate(ctx context.Context, refs []freshness.Ref, fields ...string) error {
	var payloads []Invalidation
	for _, ref := range refs {
		if ref.Source == "" || ref.Entity == "" || ref.ID == "" {
			return errors.New("invalidate: every ref needs a source, an entity and an id")
		}
		i := slices.IndexFunc(payloads, func(p Invalidation) bool { return p.Source == ref.Source && p.Entity == ref.Entity })
		if i < 0 {
			i = len(payloads)
			payloads = append(payloads, Invalidation{Version: Version, Source: ref.Source, Entity: ref.Entity, Fields: fields})
		}
		payloads[i].IDs = append(payloads[i].IDs, ref.ID)
	}
	for _, p := range payloads {
		payload, err := json.Marshal(p)
		if err != nil {
			return fmt.Errorf("encode the invalidation: %w", err)
		}
		if _, err := c.asynq.EnqueueContext(ctx, asynq.NewTask(TypeInvalidate, payload), asynq.Queue(c.queue)); err != nil {
			return fmt.Errorf("enqueue the invalidation of %s.%s: %w", p.Source, p.Entity, err)
		}
	}
	return nil
}
