package queue

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// Depth is what one queue holds.
type Depth struct {
	Name   string `json:"name"`
	Paused bool   `json:"paused"`
	// Tasks counts by state: pending, active, scheduled, retry and archived.
	Tasks map[string]int64 `json:"tasks"`
}

// Depths reads all the queues in one round trip. asynq's inspector would take
// no context, and would also sample each queue's memory use.
func (q *Queues) Depths(ctx context.Context) ([]Depth, error) {
	names, pipe := q.Names(), q.redis.Pipeline()
	paused, counts := make([]*redis.IntCmd, len(names)), make([]map[string]*redis.IntCmd, len(names))
	for i, name := range names {
		key := "asynq:{" + name + "}:"
		paused[i] = pipe.Exists(ctx, key+"paused")
		counts[i] = map[string]*redis.IntCmd{
			"pending": pipe.LLen(ctx, key+"pending"), "active": pipe.LLen(ctx, key+"active"),
			"scheduled": pipe.ZCard(ctx, key+"scheduled"), "retry": pipe.ZCard(ctx, key+"retry"), "archived": pipe.ZCard(ctx, key+"archived"),
		}
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return nil, err
	}
	depths := make([]Depth, len(names))
	for i, name := range names {
		depths[i] = Depth{Name: name, Paused: paused[i].Val() > 0, Tasks: map[string]int64{}}
		for state, count := range counts[i] {
			depths[i].Tasks[state] = count.Val()
		}
	}
	return depths, nil
}
