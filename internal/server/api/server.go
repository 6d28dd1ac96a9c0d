// Package api serves Freshet's HTTP API, dashboard, queue monitor, metrics and
// probes.
package api

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
)

// ErrExposed is wrapped by Listen's error when the settings would open the API
// to the network without a token.
var ErrExposed = errors.New("api_token is required to serve the API beyond loopback")

// Role says which routes a process serves.
type Role int

const (
	// Full is a scheduler's role: every route.
	Full Role = iota
	// Worker serves only metrics and probes.
	Worker
)

// Server is the http.Handler of one process.
type Server struct {
	role   Role
	engine *engine.Engine
	config *config.Config
	pool   *pgxpool.Pool
	redis  redis.UniversalClient
	log    *slog.Logger
	mux    *http.ServeMux
	// stopping ends when shutdown begins. A handler that streams returns then.
	stopping context.Context
	stop     context.CancelFunc
}

// New returns a server for the routes of a role.
func New(e *engine.Engine, role Role) *Server {
	s := &Server{role: role, engine: e, config: &e.Config, pool: e.Pool, redis: e.Redis, log: e.Log}
	s.stopping, s.stop = context.WithCancel(context.Background())
	s.mux = http.NewServeMux()
	for _, rt := range s.routes() {
		if s.role == Full || rt.worker {
			s.mux.Handle(rt.pattern, s.handler(rt))
		}
	}
	s.mux.Handle("/", s.handler(route{handle: s.noRoute, access: guarded}))
	return s
}

// ServeHTTP answers one request.
func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	header.Set("Cache-Control", "no-store")
	header.Set("Referrer-Policy", "same-origin")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("X-Frame-Options", "DENY")
	s.mux.ServeHTTP(w, r)
}

// Listen opens the address of the listen setting. Call it before anything slow,
// so that a mistake in the settings is reported at once.
func Listen(ctx context.Context, settings config.Settings, role Role) (net.Listener, error) {
	address, err := net.ResolveTCPAddr("tcp", settings.Listen)
	if err != nil {
		return nil, fmt.Errorf("listen: %w", err)
	}
	if role == Full && settings.APIToken == "" && !address.IP.IsLoopback() {
		return nil, fmt.Errorf("listen is %s: %w; set api_token (FRESHET_API_TOKEN), or listen on 127.0.0.1", settings.Listen, ErrExposed)
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address.String())
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address with --listen", err)
	}
	return listener, nil
}

// Serve answers requests until ctx ends. It then ends the streams and gives
// other requests the shutdown grace to finish.
func (s *Server) Serve(ctx context.Context, listener net.Listener) error {
	server := &http.Server{
		Handler:           s,
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
	}
	defer s.stop()
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return fmt.Errorf("serve HTTP: %w", err)
	case <-ctx.Done():
	}
	s.stop()
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), s.config.ShutdownGrace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		return server.Close()
	}
	return nil
}
