package ratelimit

import (
	"context"
	"slices"
	"sync"
)

// reserveFrom is the concurrency from which one slot is kept for urgent requests.
const reserveFrom = 8

// slots bounds one worker's requests in flight. Urgent waiters go first, and
// each kind in order of arrival.
type slots struct {
	mu               sync.Mutex
	free             int
	ordinary, urgent slotClass
}

type slotClass struct {
	room    int // how many more of this class may hold a slot
	waiters []chan struct{}
}

func newSlots(concurrency int) *slots {
	n := max(concurrency, 1)
	s := &slots{free: n, ordinary: slotClass{room: n}, urgent: slotClass{room: n}}
	if n >= reserveFrom {
		s.ordinary.room--
	}
	return s
}

func (s *slots) take(ctx context.Context, urgent bool) (free func(), err error) {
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

func (s *slots) grant() {
	for _, class := range [...]*slotClass{&s.urgent, &s.ordinary} {
		for s.free > 0 && class.room > 0 && len(class.waiters) > 0 {
			s.free--
			class.room--
			close(class.waiters[0])
			class.waiters = class.waiters[1:]
		}
	}
}
