// Package census keeps counts of each source's refs for the dashboard and the
// metrics. Counting reads all of a source's SyncMeta, so it happens in the
// background, only while someone asks, and less often the longer it takes.
package census

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/engine"
)

const (
	// A source is counted again once restFactor times as long as its count took
	// has passed, but not later than longestRest.
	restFactor   = 20
	longestRest  = 10 * time.Minute
	countTimeout = 10 * time.Minute
)

// Count is what was found in one source.
type Count struct {
	// At is when the count ended, on the database's clock; zero before the first has.
	At       time.Time
	Entities []engine.EntityStatus
	// Hours holds those of the last 24 in which a run began.
	Hours []Hour
	// Err says why the latest count failed. The rest is then of an earlier one.
	Err error
}

// Hour holds the requests of the runs that began in one hour.
type Hour struct {
	At    time.Time `json:"at"`
	Made  int64     `json:"made"`
	Saved int64     `json:"saved"`
}

// Census is safe for concurrent use.
type Census struct {
	life  context.Context
	count func(ctx context.Context, source string) (Count, error)
	turn  sync.Mutex // one count at a time, so that it takes one connection

	mu      sync.Mutex
	sources map[string]*tracked
}

type tracked struct {
	latest Count
	due    time.Time
	ended  chan struct{} // of the count under way, or nil
}

// New returns a census whose counts stop when life ends.
func New(life context.Context, e *engine.Engine) *Census {
	c := &Census{life: life, count: counter{e}.count, sources: map[string]*tracked{}}
	for _, name := range e.Catalog.SourceNames() {
		c.sources[name] = &tracked{}
	}
	return c
}

// Counts returns the latest count of every source. It begins those that are
// due, and waits for them no longer than patience.
func (c *Census) Counts(patience time.Duration) map[string]Count {
	wait, cancel := context.WithTimeout(c.life, patience)
	defer cancel()
	for _, ended := range c.begin() {
		select {
		case <-ended:
		case <-wait.Done():
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	counts := make(map[string]Count, len(c.sources))
	for name, t := range c.sources {
		counts[name] = t.latest
	}
	return counts
}

func (c *Census) begin() (ended []chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for name, t := range c.sources {
		if t.ended == nil && !time.Now().Before(t.due) {
			t.ended = make(chan struct{})
			go c.recount(name, t)
		}
		if t.ended != nil {
			ended = append(ended, t.ended)
		}
	}
	return ended
}

func (c *Census) recount(source string, t *tracked) {
	c.turn.Lock()
	defer c.turn.Unlock()
	ctx, cancel := context.WithTimeout(c.life, countTimeout)
	defer cancel()
	began := time.Now()
	count, err := c.count(ctx, source)

	c.mu.Lock()
	defer c.mu.Unlock()
	if t.latest.Err = err; err == nil {
		t.latest = count
		t.due = time.Now().Add(min(restFactor*time.Since(began), longestRest))
	}
	close(t.ended)
	t.ended = nil
}

type counter struct{ *engine.Engine }

func (e counter) count(ctx context.Context, source string) (Count, error) {
	status, err := e.Status(ctx, source)
	if err != nil {
		return Count{}, err
	}
	count := Count{Entities: status.Entities}
	batch := &pgx.Batch{}
	batch.Queue(`
		SELECT date_trunc('hour', created_at), sum((counts ->> 'requests')::bigint), sum((counts ->> 'requests_saved')::bigint)
		FROM freshet.runs r,
		     LATERAL (SELECT r.progress -> 'counts' UNION ALL SELECT step -> 'counts' FROM freshet.steps WHERE run_id = r.id
		              UNION ALL SELECT report -> 'counts' FROM freshet.tasks WHERE run_id = r.id) c (counts)
		WHERE source = $1 AND created_at >= date_trunc('hour', now()) - interval '23 hours' AND counts IS NOT NULL
		GROUP BY 1 ORDER BY 1`, source,
	).Query(func(rows pgx.Rows) (err error) {
		count.Hours, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Hour])
		return err
	})
	batch.Queue(`SELECT clock_timestamp()`).QueryRow(func(row pgx.Row) error { return row.Scan(&count.At) })
	if err := e.Pool.SendBatch(ctx, batch).Close(); err != nil {
		return Count{}, fmt.Errorf("count the requests of %s: %w", source, err)
	}
	return count, nil
}
