package ratelimit

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/freshet-sync/freshet/loaders"
)

// Spent is what a source's limits have to remember while no Redis runs. Its
// times are Unix milliseconds.
type Spent struct {
	// Permits holds the time by which each request arrived.
	Permits     map[string]int64 `json:"permits,omitempty"`
	PausedUntil int64            `json:"paused_until,omitempty"`
}

// Spent returns the fleet's requests to a source in the last window of the
// length per, and its pause. Redis has to share this machine's clock.
func (l *Limiter) Spent(ctx context.Context, source string, per time.Duration) (Spent, error) {
	usage, err := l.Usage(ctx, source, loaders.Rate{})
	if err != nil {
		return Spent{}, err
	}
	spent := Spent{Permits: map[string]int64{}}
	if !usage.PausedUntil.IsZero() {
		spent.PausedUntil = usage.PausedUntil.UnixMilli()
	}
	if per == 0 {
		return spent, nil
	}
	now := time.Now()
	permits, err := l.client.ZRangeByScoreWithScores(ctx, l.source(source).keys[permitsKey], &redis.ZRangeBy{
		Min: strconv.FormatInt(now.Add(-per).UnixMilli(), 10), Max: "+inf",
	}).Result()
	for _, p := range permits {
		if id, ok := p.Member.(string); ok {
			spent.Permits[id] = int64(p.Score)
		}
	}
	return spent, err
}

// Recall tells Redis what [Limiter.Spent] returned earlier. What it knows
// already is not counted twice.
func (l *Limiter) Recall(ctx context.Context, source string, per time.Duration, spent Spent) error {
	if err := l.Pause(ctx, source, time.UnixMilli(spent.PausedUntil)); err != nil {
		return err
	}
	// A clock that was set back must not keep a permit for longer than one window.
	latest := time.Now().Add(unsettledFor).UnixMilli()
	var permits []redis.Z
	for id, at := range spent.Permits {
		permits = append(permits, redis.Z{Member: id, Score: float64(min(at, latest))})
	}
	key := l.source(source).keys[permitsKey]
	_, err := l.client.Pipelined(ctx, func(pipe redis.Pipeliner) error {
		for chunk := range slices.Chunk(permits, restoreChunk) {
			pipe.ZAddNX(ctx, key, chunk...)
			pipe.PExpire(ctx, key, per+time.Minute)
		}
		return nil
	})
	return err
}
