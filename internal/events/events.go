// Package events tells subscribers in this process what the process has done.
package events

import (
	"slices"
	"sync"
	"time"

	"github.com/freshet-sync/freshet/internal/tally"
)

// RunStarted is published when a run begins its first step.
type RunStarted struct {
	Run, Source string
}

// RunProgress is published when a task of a run has ended.
type RunProgress struct {
	Run, Source string
	Counts      tally.Counts
}

// RunEnded is published when a run has ended, with one of the statuses
// complete, incomplete and cancelled.
type RunEnded struct {
	Run, Source, Kind, Status string
	Counts                    tally.Counts
	Errors                    []string
	Duration                  time.Duration
}

// Request is published for each request to a source. Status is zero if there
// was no answer. A connector that reports none has 200 for success.
type Request struct {
	Source, Entity, Loader string
	Status                 int
	Duration               time.Duration
}

// RateWait is published when a request has waited for the rate limit or a
// free seat, or was put off for that long.
type RateWait struct {
	Source   string
	Duration time.Duration
}

// Counted is published for rows written, refs failed and loads skipped.
// Its Counts leave out requests.
type Counted struct {
	Source, Entity string
	Counts         tally.Counts
}

// MarkServed is published when a load has cleared an invalidation.
type MarkServed struct {
	Source, Entity string
	Lag            time.Duration
}

// Bus hands events of any type to subscribers. The zero value is ready.
type Bus struct {
	mu          sync.Mutex
	subscribers []*func(any)
}

// Subscribe has fn called with every event until cancel is. It is called on
// the goroutine that publishes, concurrently, and so has to return quickly.
func (b *Bus) Subscribe(fn func(event any)) (cancel func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.subscribers = append(slices.Clip(b.subscribers), &fn)
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.subscribers = slices.DeleteFunc(slices.Clone(b.subscribers), func(s *func(any)) bool { return s == &fn })
	}
}

// Publish calls the subscribers with event.
func (b *Bus) Publish(event any) {
	b.mu.Lock()
	subscribers := b.subscribers
	b.mu.Unlock()
	for _, fn := range subscribers {
		(*fn)(event)
	}
}
