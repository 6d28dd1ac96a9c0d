package worker

import (
	"context"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/work/ledger"
)

// startHeartbeat registers the worker and keeps it and its tasks alive until stop is called.
func (w *Worker) startHeartbeat(ctx context.Context) (stop func(), err error) {
	host, _ := os.Hostname()
	me := ledger.Worker{ID: w.id, Host: host, PID: os.Getpid(), Concurrency: w.concurrency}
	if me.Definitions, err = w.definitions(ctx); err == nil {
		err = w.beat(ctx, me)
	}
	if err != nil {
		return nil, fmt.Errorf("register the worker: %w", err)
	}
	ctx = context.WithoutCancel(ctx)
	quit, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		ticker := time.NewTicker(ledger.HeartbeatInterval)
		defer ticker.Stop()
		for failing := false; ; {
			select {
			case <-quit:
				return
			case <-ticker.C:
			}
			err := w.beat(ctx, me)
			if err != nil && !failing {
				w.log.Warn("the worker's heartbeat failed", "error", err)
			}
			failing = err != nil
			if definitions, err := w.definitions(ctx); err == nil {
				me.Definitions = definitions
			}
		}
	}()
	return func() {
		close(quit)
		<-done
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		if err := ledger.RemoveWorker(ctx, w.control, w.id); err != nil {
			w.log.Debug("the worker stays listed until it is missed", "error", err)
		}
	}, nil
}

// beat also stops the attempts that have been cancelled or taken over.
func (w *Worker) beat(ctx context.Context, me ledger.Worker) error {
	ctx, cancel := context.WithTimeout(ctx, ledger.Silence/2)
	defer cancel()
	claims := map[int64]int{}
	w.mu.Lock()
	for j := range w.jobs {
		claims[j.id] = max(claims[j.id], j.claim)
	}
	w.mu.Unlock()
	lost, err := ledger.Heartbeat(ctx, w.control, me, claims)
	w.mu.Lock()
	defer w.mu.Unlock()
	for j, stop := range w.jobs {
		if j.claim < claims[j.id] || j.claim == claims[j.id] && slices.Contains(lost, j.id) {
			stop(ledger.ErrSuperseded)
		}
	}
	return err
}

// definitions returns the digests of the entities that this worker can load.
func (w *Worker) definitions(ctx context.Context) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, ledger.Silence/5)
	defer cancel()
	var digests []string
	for _, name := range w.catalog.SourceNames() {
		source, err := w.catalog.Source(ctx, name)
		if err != nil {
			return nil, err
		}
		for i := range source.Entities {
			digests = append(digests, catalog.Digest(source, &source.Entities[i]))
		}
	}
	return digests, nil
}
