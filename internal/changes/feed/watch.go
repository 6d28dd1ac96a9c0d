package feed

import (
	"context"
	"sync"
	"time"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
)

// watchInterval is how often a source's log is looked at while anyone waits for
// it. NOTIFY would be sooner, but makes all writers commit one at a time.
const watchInterval = 100 * time.Millisecond

// watches wakes the readers of each source with one query for all of them.
type watches struct {
	mu       sync.Mutex
	bySource map[string]*watch
}

type watch struct {
	readers map[chan struct{}]bool
	stop    context.CancelFunc
}

// join returns a channel that receives when the source may have new changes.
func (ws *watches) join(q db.Querier, source string) (wake <-chan struct{}, leave func()) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w := ws.bySource[source]
	if w == nil {
		ctx, stop := context.WithCancel(context.Background())
		w = &watch{readers: map[chan struct{}]bool{}, stop: stop}
		ws.bySource[source] = w
		go poll(ctx, q, source, func() { ws.wake(w) })
	}
	reader := make(chan struct{}, 1)
	w.readers[reader] = true
	return reader, func() {
		ws.mu.Lock()
		defer ws.mu.Unlock()
		if delete(w.readers, reader); len(w.readers) == 0 {
			w.stop()
			delete(ws.bySource, source)
		}
	}
}

func (ws *watches) wake(w *watch) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for reader := range w.readers {
		select {
		case reader <- struct{}{}:
		default: // a slow reader is already due to look
		}
	}
}

// poll calls wake at its start, after each change and after each failure, which
// the readers then meet and report themselves.
func poll(ctx context.Context, q db.Querier, source string, wake func()) {
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	var at changelog.Cursor
	for started := false; ; {
		var err error
		changed := true
		if started {
			at, changed, err = changelog.Skip(ctx, q, source, at)
		} else {
			at, err = changelog.Now(ctx, q, source)
		}
		if started = err == nil; changed || !started {
			wake()
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}
