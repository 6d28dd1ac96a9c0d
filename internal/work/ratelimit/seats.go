package ratelimit

import (
	"context"
	"slices"
	"sync"
)

// reserveFrom is the concurrency from which one seat is kept for urgent requests.
const reserveFrom = 8

// seats bounds one worker's requests in flight. Urgent waiters go first, and
// each kind in order of arrival.
type seats struct {
	mu               sync.Mutex
	free             int
	ordinary, urgent seatClass
}

type seatClass struct {
	room    int // how many more of this class may hold a seat
	waiters []chan struct{}
}

func newSeats(concurrency int) *seats {
	n := max(concurrency, 1)
	s := &seats{free: n, ordinary: seatClass{room: n}, urgent: seatClass{room: n}}
	if n >= reserveFrom {
		s.ordinary.room--
	}
	return s
}

func (s *seats) take(ctx context.Context, urgent bool) (free func(), err error) {
	class := &s.ordinary
	if urgent {
		class = &s.urgent
	}
	free = func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.free++
		class.room++
		s.grant()
	}
	granted := make(chan struct{})
	s.mu.Lock()
	class.waiters = append(class.waiters, granted)
	s.grant()
	s.mu.Unlock()

	select {
	case <-granted:
		return free, nil
	case <-ctx.Done():
	}
	s.mu.Lock()
	i := slices.Index(class.waiters, granted)
	if i >= 0 {
		class.waiters = slices.Delete(class.waiters, i, i+1)
	}
	s.mu.Unlock()
	if i < 0 {
		free()
	}
	return nil, ctx.Err()
}

func (s *seats) grant() {
	for _, class := range [...]*seatClass{&s.urgent, &s.ordinary} {
		for s.free > 0 && class.room > 0 && len(class.waiters) > 0 {
			s.free--
			class.room--
			close(class.waiters[0])
			class.waiters = class.waiters[1:]
		}
	}
}
