package cli

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/server/api"
	"github.com/freshet-sync/freshet/internal/server/fleet"
)

func serveCommand(a *app) *cobra.Command {
	return a.roleCommand("serve", "Run the scheduler and a worker in one process", fleet.Role{Worker: true, Scheduler: true})
}

func workerCommand(a *app) *cobra.Command {
	return a.roleCommand("worker", "Run a worker, which calls the sources and writes the mirror", fleet.Role{Worker: true})
}

func schedulerCommand(a *app) *cobra.Command {
	return a.roleCommand("scheduler", "Run a scheduler, which starts syncs and serves the API and dashboard", fleet.Role{Scheduler: true})
}

func (a *app) roleCommand(name, short string, role fleet.Role) *cobra.Command {
	return &cobra.Command{
		Use:   name,
		Short: short,
		Long: short + `.

It runs until SIGTERM or Ctrl-C. A worker then has --shutdown-grace to finish its
tasks, and hands back the rest. A second signal ends the process at once.`,
		Args: needs("no argument", 0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			ctx := command.Context()
			if err := a.runRole(ctx, name, role); ctx.Err() == nil {
				return err
			}
			return nil
		},
	}
}

func (a *app) runRole(ctx context.Context, name string, role fleet.Role) error {
	cfg, err := a.config()
	if err != nil {
		return err
	}
	listener, err := role.Listen(ctx, cfg.Settings)
	if errors.Is(err, api.ErrExposed) {
		return usageError{err}
	}
	if err != nil {
		return err
	}
	about := []any{"role", name, "version", currentVersion(), "sources", len(cfg.Sources)}
	if listener != nil {
		defer listener.Close()
		about = append(about, "url", "http://"+listener.Addr().String())
	}
	// A scheduler that starts while Redis is down still has webhooks to accept.
	e, err := engine.Open(ctx, cfg, engine.Options{Log: a.logger(cfg.Settings), Plans: a.options.Plans, LazyRedis: !role.Worker})
	if err != nil {
		return err
	}
	e.Log.Info("freshet is starting", about...)
	ended := make(chan error, 1)
	go func() {
		err := role.Run(ctx, e, listener)
		e.Close()
		ended <- err
	}()
	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
	}
	e.Log.Info("freshet is stopping", "grace", cfg.ShutdownGrace.String())
	select {
	case err := <-ended:
		return err
	case <-time.After(cfg.ShutdownGrace + partingTime):
		e.Log.Warn("stopping without an answer from PostgreSQL or Redis; the reconciler will enqueue what is still owed")
		return nil
	}
}

// partingTime bounds the wait for servers once the grace period is over. With
// one that does not answer, the clients' timeouts add up to half a minute.
const partingTime = 5 * time.Second
