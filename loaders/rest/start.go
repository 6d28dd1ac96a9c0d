package rest

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// numbering is what the fleet knows of a list with numbered pages and no start.
type numbering struct {
	// First is the number of the first page, if it is known.
	First *int64 `json:"first,omitempty"`
	// Doubted says that a pass fell short of its total, so that a total no longer vouches for page 1.
	Doubted bool `json:"doubted,omitempty"`
	// Expires is set if page 0 only made the server fail, which it may not always do.
	Expires time.Time `json:"expires,omitzero"`

	readAt time.Time
}

// origin finds out whether pages count from 0. Starting at 1 would then lose the first.
type origin struct {
	key     string
	known   atomic.Pointer[numbering]
	probing sync.Mutex
}

// recall returns what is known. While that is nothing, it looks again once it is older than age.
func (o *origin) recall(ctx context.Context, age time.Duration) (numbering, error) {
	n := o.known.Load()
	if n != nil && !n.expired() && (n.First != nil || time.Since(n.readAt) < age) {
		return *n, nil
	}
	return o.update(ctx, func(*numbering) {})
}

func (n *numbering) expired() bool { return !n.Expires.IsZero() && time.Now().After(n.Expires) }

func (o *origin) update(ctx context.Context, change func(*numbering)) (numbering, error) {
	var n numbering
	_, err := loaders.SessionFrom(ctx).Shared(ctx, o.key, func(old []byte) ([]byte, error) {
		if known := o.known.Load(); json.Unmarshal(old, &n) != nil && known != nil {
			n = *known
		}
		if n.expired() {
			n = numbering{}
		}
		change(&n)
		return json.Marshal(n)
	})
	if err == nil {
		n.readAt = time.Now()
		o.known.Store(&n)
	}
	return n, err
}

// settles reports whether a page 1 can be taken for the first without asking for page 0.
func (n *numbering) settles(f facts) bool {
	total, stated := f.anyTotal(), f.counted() || f.Stated != nil
	switch {
	case n.First != nil || f.IsFirst:
		return true
	case f.Count == 0:
		return stated && total == 0
	}
	// A lost page shows at the end, as a shortfall. A guessed total that equals the page may count only that.
	return !n.Doubted && (f.counted() || total > int64(f.Count) || total == int64(f.Count) && !isUsualSize(f.Count))
}

// firstPage returns the first of numbered pages, whether they count from 1 or from 0.
func (l *lister) firstPage(ctx context.Context, pr loaders.PageRequest) (*answer, error) {
	n, err := l.origin.recall(ctx, time.Minute)
	if err != nil {
		return nil, err
	}
	if n.First != nil {
		return l.fetch(ctx, pr, cursor{Shift: *n.First - l.start})
	}
	if !n.settles(savedFacts(pr.Validator)) {
		pr.Validator = "" // the records are needed, to compare them
	}
	one, err := l.fetch(ctx, pr, cursor{})
	if err != nil || one.resp.NotModified || n.settles(one.facts) {
		return one, err
	}
	if len(one.records) > 0 { // one such probe decides for all that wait
		l.origin.probing.Lock()
		defer l.origin.probing.Unlock()
	}
	if n, err = l.origin.recall(ctx, 0); err != nil || n.First != nil && *n.First == l.start {
		return one, err
	}
	pr.Validator = ""
	zero, err := l.fetch(ctx, pr, cursor{Shift: -1})
	if n.First != nil {
		return zero, err
	}
	first, found := one, numbering{First: new(l.start)}
	switch {
	case err != nil && isPassing(ctx, err):
		return nil, err
	case err != nil && !errors.Is(err, loaders.ErrPermanent) && !errors.Is(err, loaders.ErrNotFound):
		found.Expires = time.Now().Add(24 * time.Hour)
	case err != nil:
	case len(zero.records) == 0 && len(one.records) == 0:
		return one, nil // an empty list looks the same either way
	case len(zero.records) >= len(one.records) && 2*l.common(zero.records, one.records) < max(len(one.records), 1):
		first, found.First = zero, new(int64)
	}
	_, err = l.origin.update(ctx, func(n *numbering) { *n = found })
	return first, err
}

// isPassing reports whether a failure says nothing about the page that was asked for.
func isPassing(ctx context.Context, err error) bool {
	_, limited := errors.AsType[*loaders.RateLimitError](err)
	if limited || ctx.Err() != nil || errors.Is(err, loaders.ErrDenied) || errors.Is(err, loaders.ErrUnreachable) {
		return true
	}
	// A negative offset makes some servers answer 500, or hang up.
	refusal, ok := errors.AsType[*httpapi.StatusError](err)
	return ok && refusal.Status != http.StatusInternalServerError && refusal.Status != http.StatusOK &&
		!errors.Is(err, loaders.ErrPermanent) && !errors.Is(err, loaders.ErrNotFound)
}

// common counts the records that two pages share.
func (l *lister) common(a, b []json.RawMessage) (n int) {
	ids := make(map[uint64]bool, len(a))
	for _, record := range a {
		ids[digest(keyOf(record, l.key)...)] = true
	}
	for _, record := range b {
		if ids[digest(keyOf(record, l.key)...)] {
			n++
		}
	}
	return n
}

// doubtStart has the next reading ask for page 0, after one that ended before its total.
func (l *lister) doubtStart(ctx context.Context) error {
	n, err := l.origin.recall(ctx, 0)
	if err != nil || n.First != nil {
		return err
	}
	_, err = l.origin.update(ctx, func(n *numbering) { n.Doubted = true })
	return err
}
