// Package fleet runs a process in the role of a worker, a scheduler, or both.
package fleet

import (
	"context"
	"net"

	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/server/api"
	"github.com/freshet-sync/freshet/internal/server/scheduler"
)

// Role is what a process does in the fleet.
type Role struct{ Worker, Scheduler bool }

func (r Role) routes() api.Role {
	if r.Scheduler {
		return api.Full
	}
	return api.Worker
}

// Listen opens the role's address, so that a mistake in it shows before
// anything else starts. It returns nil for a worker that was given none.
func (r Role) Listen(ctx context.Context, settings config.Settings) (net.Listener, error) {
	if !r.Scheduler && !settings.ListenSet {
		return nil, nil
	}
	return api.Listen(ctx, settings, r.routes())
}

// Run returns nil once ctx has ended and the worker has drained. If one part
// fails, it stops the others and returns that error.
func (r Role) Run(ctx context.Context, e *engine.Engine, listener net.Listener) error {
	err := e.Apply(ctx)
	if err == nil {
		parts, ctx := errgroup.WithContext(ctx)
		if listener != nil {
			server := api.New(e, r.routes()) // before the worker, so that the metrics miss nothing
			parts.Go(func() error { return server.Serve(ctx, listener) })
		}
		if r.Worker {
			parts.Go(func() error { return e.Work(ctx) })
		}
		if r.Scheduler {
			parts.Go(func() error { return scheduler.Run(ctx, e) })
		}
		err = parts.Wait()
	}
	if ctx.Err() != nil {
		return nil
	}
	return err
}
