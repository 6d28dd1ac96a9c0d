// Package ratelimit keeps a whole fleet within each source's rate limit,
// concurrency limit and pauses, and one worker within its own concurrency.
//
// The fleet's state is in Redis and on Redis's clock. A permit counts against
// the rate from when it is granted until one window after its request is known
// to have arrived, so no window at the source holds more than the limit,
// whatever delays a request on its way.
package ratelimit

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/freshet-sync/freshet/loaders"
)

// ErrClosed is returned by Acquire after Close.
var ErrClosed = errors.New("the rate limiter is closed")

// Request asks for leave to make one request to a source.
type Request struct {
	Source string
	// Rate and MaxConcurrency hold for the fleet. Zero means no limit.
	Rate           loaders.Rate
	MaxConcurrency int
	// Urgent requests get the budget and the worker's seats before others.
	Urgent bool
	// MaxWait bounds the wait for the rate or a pause, not that for a free
	// seat. Zero means no bound.
	MaxWait time.Duration
	// Again marks a further request by a caller who holds the concurrency seats
	// already, so that only the rate and pauses apply.
	Again bool
}

// Limiter is one worker's share in the fleet's limits.
type Limiter struct {
	client redis.UniversalClient
	prefix string
	worker string
	seats  *seats
	serial atomic.Uint64

	closed     context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
	restoring  sync.Mutex

	mu      sync.Mutex
	sources map[string]*source
	seen    version
}

// permitsKey is the place of the permits in source.keys.
const permitsKey = 2

// source is what this worker knows about one source. Limiter.mu guards all
// but the lines.
type source struct {
	name  string
	keys  []string // as the scripts expect them
	lines [4]line
	pause pause
	// servedAt is when the request began whose success was last reported.
	servedAt time.Time

	// What Redis has to be told again if it forgets.
	per     time.Duration
	permits []*permit // that may still count against the rate, oldest first
	leases  map[string]bool
	used    int // by the fleet, as of usedAt
	usedAt  time.Time
}

// New returns a limiter whose keys start with prefix and that lets this worker
// have concurrency requests in flight. Close it when done.
func New(client redis.UniversalClient, prefix string, concurrency int) *Limiter {
	l := &Limiter{
		client:  client,
		prefix:  prefix + ":{limits}:", // one Redis Cluster slot, since every script reads the version
		worker:  rand.Text()[:10],
		seats:   newSeats(concurrency),
		sources: map[string]*source{},
	}
	l.closed, l.stop = context.WithCancel(context.Background())
	l.background.Go(l.beat)
	return l
}

// Close fails waiting requests and waits for releases to reach Redis. It does
// not close the client.
func (l *Limiter) Close() {
	l.mu.Lock()
	l.stop()
	l.mu.Unlock()
	l.background.Wait()
}

// Acquire waits until the request may be made. Call release, also with Again,
// when its answer has come or it has failed; further calls do nothing. Pass a
// context from [Watch] and make the request with it, or a slow source gets
// less than its rate.
//
// It returns a *loaders.RateLimitError as soon as it knows that the rate or a
// pause means a wait over MaxWait. While Redis cannot be reached, a source
// with a limit waits and one without goes on.
func (l *Limiter) Acquire(ctx context.Context, r Request) (release func(), err error) {
	if l.closed.Err() != nil {
		return nil, ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	waiting, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(l.closed, func() { cancel(ErrClosed) })()

	if r.Again {
		r.MaxConcurrency = 0
	}
	s := l.source(r.Source)
	if r.Rate.Requests <= 0 && r.MaxConcurrency <= 0 {
		release, err = l.acquireUnlimited(waiting, s, r)
	} else {
		release, err = l.acquireLimited(waiting, s, r)
	}
	if err != nil && ctx.Err() == nil && l.closed.Err() != nil {
		return nil, ErrClosed
	}
	return release, err
}

func (l *Limiter) acquireUnlimited(ctx context.Context, s *source, r Request) (func(), error) {
	for {
		free, err := l.takeSeat(ctx, r)
		if err != nil {
			return nil, err
		}
		wait := time.Until(l.pausedUntil(ctx, s))
		if wait <= 0 {
			return sync.OnceFunc(free), nil
		}
		free()
		if err := r.tooLong(wait); err != nil {
			return nil, err
		}
		if err := sleep(ctx, wait, nil); err != nil {
			return nil, err
		}
	}
}

func (l *Limiter) takeSeat(ctx context.Context, r Request) (free func(), err error) {
	if r.Again {
		return func() {}, nil
	}
	return l.seats.take(ctx, r.Urgent)
}

func (r Request) tooLong(wait time.Duration) error {
	if r.MaxWait > 0 && wait > r.MaxWait {
		return &loaders.RateLimitError{Until: time.Now().Add(wait)}
	}
	return nil
}

func (l *Limiter) source(name string) *source {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := l.sources[name]
	if s == nil {
		s = &source{name: name, keys: []string{l.prefix + "version"}, leases: map[string]bool{}}
		for _, kind := range []string{"state", "permits", "leases", "urgent", "starved"} {
			s.keys = append(s.keys, l.prefix+kind+":"+name)
		}
		for i := range s.lines {
			s.lines[i].wake = make(chan struct{}, 1)
		}
		l.sources[name] = s
	}
	return s
}

// spawn runs fn in the background unless the limiter is closed, in which case
// what fn would have given back expires.
func (l *Limiter) spawn(fn func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed.Err() == nil {
		l.background.Go(fn)
	}
}

// Usage is how much of a source's limits the fleet is using.
type Usage struct {
	// Requests count against the rate now. They are counted only under a rate.
	Requests int
	// InFlight requests are counted only under a concurrency limit.
	InFlight int
	// PausedUntil is zero unless the source is paused.
	PausedUntil time.Time
}

// Usage reads a source's usage and changes nothing.
func (l *Limiter) Usage(ctx context.Context, source string, rate loaders.Rate) (Usage, error) {
	reply, err := usageScript.Run(ctx, l.client, l.source(source).keys, milliseconds(rate.Per)).Int64Slice()
	if err != nil {
		return Usage{}, err
	}
	usage := Usage{Requests: int(reply[0]), InFlight: int(reply[1])}
	if reply[2] > 0 {
		usage.PausedUntil = time.Now().Add(time.Duration(reply[2]) * time.Millisecond)
	}
	return usage, nil
}

func sleep(ctx context.Context, d time.Duration, wake <-chan struct{}) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-timer.C:
	case <-wake:
	}
	return nil
}

// milliseconds rounds up, so that no window or pause is cut short.
func milliseconds(d time.Duration) int64 { return d.Milliseconds() + min(int64(d%time.Millisecond), 1) }
