package ratelimit

import (
	"context"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
	"time"
)

// permit is one granted request.
type permit struct {
	limiter *Limiter
	source  *source
	request Request
	id      string
	// arrivedBy is the latest time at which the request can reach, or did reach,
	// the source. Limiter.mu guards it and settled.
	arrivedBy time.Time
	settled   bool
}

type watchKey struct{}

// watch holds the permit that was last granted under a context.
type watch struct{ atomic.Pointer[permit] }

// Watch returns a context that tells the limiter when net/http has written a
// request made with it. The permit last acquired with that context is then
// taken to have arrived a short margin later, instead of when it is released.
// Use one such context for each sequence of requests.
func Watch(ctx context.Context) context.Context {
	w := &watch{}
	return httptrace.WithClientTrace(context.WithValue(ctx, watchKey{}, w), &httptrace.ClientTrace{
		WroteRequest: func(httptrace.WroteRequestInfo) {
			if p := w.Swap(nil); p != nil {
				time.AfterFunc(margin(p.request.Rate.Per), func() { p.settle(false) })
			}
		},
	})
}

// margin is how long a written request may take to be counted by the source.
// It is the share of the rate that a source slower than the margin loses.
func margin(per time.Duration) time.Duration { return min(per*6/100, 2*time.Second) }

// start records a granted permit and returns its release.
func (p *permit) start(ctx context.Context, free func()) func() {
	l, s := p.limiter, p.source
	l.mu.Lock()
	if p.request.Rate.Requests > 0 {
		p.arrivedBy = time.Now().Add(unsettledFor)
		s.permits = append(s.permits, p)
	}
	if p.request.MaxConcurrency > 0 {
		s.leases[p.id] = true
	}
	l.mu.Unlock()
	if w, ok := ctx.Value(watchKey{}).(*watch); ok && p.request.Rate.Requests > 0 {
		w.Store(p)
	}
	return sync.OnceFunc(func() {
		free()
		p.settle(true)
	})
}

// settle tells Redis that the request has arrived and, if done, gives its
// lease back. When that fails both run out by themselves, only later.
func (p *permit) settle(done bool) {
	l, s := p.limiter, p.source
	l.mu.Lock()
	arrived := p.request.Rate.Requests > 0 && !p.settled
	if arrived {
		p.settled, p.arrivedBy = true, time.Now()
	}
	leased := done && s.leases[p.id]
	if leased {
		delete(s.leases, p.id)
	}
	l.mu.Unlock()
	if !arrived && !leased {
		return
	}
	l.spawn(func() {
		_, _ = l.run(context.Background(), settleScript, s.keys, p.id, arrived, leased)
		if leased {
			for i := range s.lines {
				s.lines[i].nudge()
			}
		}
	})
}
