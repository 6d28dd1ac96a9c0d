// Package testengine opens engines on real PostgreSQL and Redis for tests.
package testengine

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

// patience is how long a test waits for a run, on a busy machine.
const patience = 2 * time.Minute

// Config returns a configuration for Go connectors, on a new database.
func Config(t testing.TB, sources ...loaders.Source) config.Config {
	t.Helper()
	cfg := config.Config{Settings: config.Defaults()}
	for _, source := range sources {
		cfg.Sources = append(cfg.Sources, config.Source{Source: source})
	}
	return connect(t, cfg)
}

// YAML returns the configuration in the text of a freshet.yaml, on a new database.
func YAML(t testing.TB, text string) config.Config {
	t.Helper()
	cfg, err := config.Parse("freshet.yaml", []byte(text), nil)
	require.NoError(t, err)
	return connect(t, cfg)
}

func connect(t testing.TB, cfg config.Config) config.Config {
	t.Helper()
	cfg.DatabaseURL, cfg.RedisURL, cfg.Namespace = testenv.Database(t), testenv.Redis(t), testenv.Namespace(t)
	return cfg
}

// Open opens an engine until the test ends. Engines with the same settings are
// like processes of one installation.
func Open(t testing.TB, cfg config.Config) *engine.Engine {
	t.Helper()
	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	e, err := engine.Open(t.Context(), cfg, engine.Options{Log: log})
	require.NoError(t, err)
	t.Cleanup(e.Close)
	return e
}

// Work sets up the tables and runs a worker of the fleet until the test ends or stop is called.
func Work(t testing.TB, e *engine.Engine) (stop func()) {
	t.Helper()
	require.NoError(t, e.Apply(t.Context()))
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := e.Work(ctx); err != nil && ctx.Err() == nil {
			t.Errorf("the worker failed: %v", err)
		}
	}()
	stop = func() {
		cancel()
		<-done
	}
	t.Cleanup(stop)
	return stop
}

// Sync runs a request to its end, complete or not, as the command does.
func Sync(t testing.TB, e *engine.Engine, source string, req engine.Request) *engine.Run {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	run, err := e.Sync(ctx, source, req)
	require.NoError(t, err)
	return run
}

// Complete is Sync for a run that has to miss nothing.
func Complete(t testing.TB, e *engine.Engine, source string, req engine.Request) *engine.Run {
	t.Helper()
	run := Sync(t, e, source, req)
	require.Equal(t, "complete", run.Status, "errors: %q", run.Errors)
	return run
}

// Value returns the one value that a query selects.
func Value[T any](t testing.TB, e *engine.Engine, sql string, args ...any) (value T) {
	t.Helper()
	require.NoError(t, e.Pool.QueryRow(t.Context(), sql, args...).Scan(&value), sql)
	return value
}
