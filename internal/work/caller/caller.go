// Package caller makes every call to a source: within its limits, counted,
// and with a session for the loader.
package caller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"runtime/debug"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/work/ratelimit"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	// callTimeout ends a call of a connector that has no timeout of its own.
	callTimeout = 10 * time.Minute
	// maxWaitInCall is how long a call that has begun waits for a further
	// request. Putting it off would waste the requests that it has made.
	maxWaitInCall = time.Minute
	// noticeableWait is the shortest wait that is published.
	noticeableWait = 5 * time.Millisecond
)

// ErrStopped is returned for a call that was still waiting when Call.Stop ended.
var ErrStopped = errors.New("stopped before the request was made")

// Caller is safe for concurrent use.
type Caller struct {
	limiter *ratelimit.Limiter
	pool    *pgxpool.Pool
	events  *events.Bus
	log     *slog.Logger
}

// New returns a caller that keeps its sessions' shared values in the pool's database.
func New(limiter *ratelimit.Limiter, pool *pgxpool.Pool, bus *events.Bus, log *slog.Logger) *Caller {
	return &Caller{limiter: limiter, pool: pool, events: bus, log: log}
}

// Call describes one call of a loader.
type Call struct {
	Source *loaders.Source
	// Entity and Loader label its requests.
	Entity, Loader string
	Urgent         bool
	// MaxWait is the longest wait for the rate limit or a pause; zero means any.
	MaxWait time.Duration
	// Stop, if set, ends the wait for a permit but not a request under way.
	Stop context.Context //nolint:containedctx // a second deadline of this one call
	// Warn, if set, receives the loader's warnings.
	Warn func(string)
}

// Do waits for a permit and calls fn once. It returns how many requests were
// made. A *loaders.RateLimitError, from the wait or from fn, says when to try
// again; the fleet has then been paused if need be. A source that asks for one
// wait after another gives a permanent error instead, for which it is at fault.
func (c *Caller) Do(ctx context.Context, call Call, fn func(context.Context) error) (requests int64, err error) {
	ctx = ratelimit.Watch(ctx)
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	detach := func() bool { return true }
	if call.Stop != nil {
		if call.Stop.Err() != nil {
			return 0, ErrStopped
		}
		detach = context.AfterFunc(call.Stop, cancel)
	}
	release, err := c.acquire(waiting, call, call.MaxWait, false)
	detach()
	if err != nil {
		if ctx.Err() == nil && waiting.Err() != nil {
			err = ErrStopped
		}
		return 0, c.unlessGivenUp(ctx, call, err)
	}
	defer release()

	s := &session{caller: c, call: call, began: time.Now()}
	calling, end := context.WithTimeout(loaders.WithSession(ctx, s), callTimeout)
	defer end()
	err = c.guard(calling, fn)
	err = s.report(ctx, err)
	return s.close(err), err
}

func (c *Caller) guard(ctx context.Context, fn func(context.Context) error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			c.log.Error("a loader panicked", "panic", cause, "stack", string(debug.Stack()))
			err = loaders.Permanent(fmt.Errorf("the loader panicked: %v", cause))
		}
	}()
	return fn(ctx)
}

func (c *Caller) acquire(ctx context.Context, call Call, maxWait time.Duration, again bool) (func(), error) {
	start := time.Now()
	release, err := c.limiter.Acquire(ctx, ratelimit.Request{
		Source: call.Source.Name, Rate: call.Source.RateLimit, MaxConcurrency: call.Source.MaxConcurrency,
		Urgent: call.Urgent, MaxWait: maxWait, Again: again,
	})
	waited := time.Since(start)
	limited, putOff := errors.AsType[*loaders.RateLimitError](err)
	if putOff {
		waited = time.Until(limited.Until)
	}
	if putOff || waited >= noticeableWait && (call.Source.RateLimit.Requests > 0 || call.Source.MaxConcurrency > 0) {
		c.events.Publish(events.RateWait{Source: call.Source.Name, Duration: waited})
	}
	return release, err
}

// session implements loaders.Session.
type session struct {
	caller *Caller
	call   Call

	mu       sync.Mutex
	admitted int64
	observed int64
	began    time.Time
	release  func()
	refusal  error // the limiter's own, which calls for no pause
}

func (s *session) Admit(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.admitted > 0 {
		if s.release != nil {
			s.release()
		}
		if s.release, s.refusal = s.caller.acquire(ctx, s.call, maxWaitInCall, true); s.refusal != nil {
			return s.refusal
		}
	}
	s.admitted, s.began = s.admitted+1, time.Now()
	return nil
}

func (s *session) Observe(status int) {
	s.mu.Lock()
	s.observed++
	took := time.Since(s.began)
	s.mu.Unlock()
	s.caller.events.Publish(events.Request{
		Source: s.call.Source.Name, Entity: s.call.Entity, Loader: s.call.Loader, Status: status, Duration: took,
	})
}

func (s *session) Pause(ctx context.Context, until time.Time) {
	if err := s.caller.limiter.Pause(ctx, s.call.Source.Name, until); err != nil {
		s.caller.log.Warn("could not tell the other workers to pause", "source", s.call.Source.Name, "error", err)
	}
}

func (s *session) Shared(ctx context.Context, key string, update func([]byte) ([]byte, error)) ([]byte, error) {
	return s.caller.shared(ctx, s.call.Source.Name, key, update)
}

func (s *session) Warn(message string) {
	if s.call.Warn != nil {
		s.call.Warn(message)
	}
}

// close returns the number of requests. A loader that never used the session made one.
func (s *session) close(err error) int64 {
	if s.release != nil {
		s.release()
	}
	if s.admitted == 0 && s.observed == 0 {
		status := http.StatusOK
		if errors.Is(err, loaders.ErrNotFound) {
			status = http.StatusNotFound
		} else if err != nil {
			status = 0
		}
		s.Observe(status)
	}
	return max(s.admitted, 1)
}

// Retryable reports whether making a failed request again might help.
func Retryable(err error) bool {
	return !errors.Is(err, loaders.ErrPermanent) && !errors.Is(err, loaders.ErrNotFound) && !errors.Is(err, loaders.ErrDenied)
}

// SourceAtFault reports whether err would hit any other request to the source too.
func SourceAtFault(err error) bool {
	return errors.Is(err, loaders.ErrUnreachable) || errors.Is(err, loaders.ErrDenied) || errors.Is(err, errGivenUp)
}

// MaxAttempts returns how often a request that fails with err is tried. Unless
// the source's definition says otherwise, one that has not answered in this
// run at all is given up on sooner: it is more likely misnamed than restarting.
func MaxAttempts(retry loaders.Retry, err error, answered bool) int {
	switch {
	case !Retryable(err):
		return 1
	case retry.MaxAttempts > 0:
		return retry.MaxAttempts
	case !answered && errors.Is(err, loaders.ErrUnreachable):
		return 3
	default:
		return 5
	}
}

// MaxBackoff returns the longest wait between two attempts.
func MaxBackoff(retry loaders.Retry) time.Duration {
	return cmp.Or(retry.MaxBackoff, max(2*time.Minute, retry.MinBackoff))
}

// Backoff returns the wait after the given number of failed attempts: doubling,
// with up to a quarter more at random, within the source's bounds.
func Backoff(retry loaders.Retry, attempts int) time.Duration {
	longest := MaxBackoff(retry)
	wait := cmp.Or(retry.MinBackoff, min(time.Second, longest))
	for i := 1; i < attempts && wait < longest; i++ {
		wait *= 2
	}
	if wait*5/4 > longest {
		return max(longest-rand.N(longest/4+1), retry.MinBackoff) //nolint:gosec // jitter
	}
	return wait + rand.N(wait/4+1) //nolint:gosec // jitter
}
