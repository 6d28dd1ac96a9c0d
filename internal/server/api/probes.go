package api

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"time"
)

// readyTimeout is under the second that Kubernetes waits by default.
const readyTimeout = 900 * time.Millisecond

func (s *Server) probeRoutes() []route {
	return []route{
		{pattern: "GET /healthz", handle: healthy, access: open, worker: true},
		{pattern: "GET /readyz", handle: s.ready, access: open, worker: true},
	}
}

// healthy ignores PostgreSQL and Redis: restarting this process would not
// bring them back.
func healthy(w http.ResponseWriter, _ *http.Request) error {
	_, _ = fmt.Fprintln(w, "ok")
	return nil
}

// ready names what is missing but not why, since anyone may ask. With
// exclude=redis it says whether webhooks can be accepted.
func (s *Server) ready(w http.ResponseWriter, r *http.Request) error {
	ctx, cancel := context.WithTimeout(r.Context(), readyTimeout)
	defer cancel()
	checks := []func() string{ping(ctx, "PostgreSQL", s.pool.Ping)}
	if r.URL.Query().Get("exclude") != "redis" {
		checks = append(checks, ping(ctx, "Redis", func(ctx context.Context) error { return s.redis.Ping(ctx).Err() }))
	}
	var problems []string
	for _, answers := range checks {
		if problem := answers(); problem != "" {
			problems = append(problems, problem)
		}
	}
	if s.stopping.Err() != nil {
		problems = append(problems, "shutting down")
	}
	if len(problems) > 0 {
		http.Error(w, strings.Join(problems, "\n"), http.StatusServiceUnavailable)
		return nil
	}
	return healthy(w, r)
}

// ping starts a check and returns a function that waits for its problem, if
// any, no longer than ctx even when the check does.
func ping(ctx context.Context, name string, check func(context.Context) error) func() string {
	answer := make(chan error, 1)
	go func() { answer <- check(ctx) }()
	return func() string {
		var err error
		select {
		case err = <-answer:
		case <-ctx.Done():
			if err = ctx.Err(); len(answer) > 0 {
				err = <-answer
			}
		}
		if err != nil {
			return name + " does not answer"
		}
		return ""
	}
}
