package ratelimit

import (
	"context"
	"slices"
	"sync"
	"time"
)

// line queues this worker's requests of one kind for one source. Only the
// first asks Redis, so polling does not grow with the number waiting.
type line struct {
	wake chan struct{} // tells the first that this worker gave a lease back

	mu      sync.Mutex
	waiters []*waiter
	opensAt time.Time // no request of this kind is granted sooner
}

type waiter struct {
	request Request
	turn    chan error // nil once it is first; an error if it was turned away
}

// lineIndex keeps Again apart: its caller holds a lease that those in the
// other lines may be waiting for.
func lineIndex(r Request) int {
	i := 0
	if r.Urgent {
		i++
	}
	if r.Again {
		i += 2
	}
	return i
}

// enter waits until r is first. The caller then calls leave.
func (q *line) enter(ctx context.Context, r Request) (leave func(), err error) {
	w := &waiter{request: r, turn: make(chan error, 1)}
	q.mu.Lock()
	if len(q.waiters) == 0 {
		w.turn <- nil
	} else if err := q.refusal(r, len(q.waiters)); err != nil {
		q.mu.Unlock()
		return nil, err
	}
	q.waiters = append(q.waiters, w)
	q.mu.Unlock()

	select {
	case err = <-w.turn:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		q.remove(w)
		return nil, err
	}
	return func() { q.remove(w) }, nil
}

func (q *line) remove(w *waiter) {
	q.mu.Lock()
	defer q.mu.Unlock()
	i := slices.Index(q.waiters, w)
	if i < 0 {
		return
	}
	q.waiters = slices.Delete(q.waiters, i, i+1)
	if i == 0 && len(q.waiters) > 0 {
		q.waiters[0].turn <- nil
	}
}

// closeFor notes how long the first has to wait, and turns away those behind
// it who cannot wait for their turn.
func (q *line) closeFor(wait time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.opensAt = time.Now().Add(wait)
	kept := q.waiters[:1]
	for _, w := range q.waiters[1:] {
		if err := q.refusal(w.request, len(kept)); err != nil {
			w.turn <- err
		} else {
			kept = append(kept, w)
		}
	}
	q.waiters = kept
}

func (q *line) refusal(r Request, ahead int) error {
	wait := time.Until(q.opensAt)
	if wait > 0 && r.Rate.Requests > 0 {
		wait += time.Duration(ahead/r.Rate.Requests) * r.Rate.Per
	}
	return r.tooLong(wait)
}

func (q *line) crowded() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.waiters) > 1
}

func (q *line) nudge() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}
