package api

import (
	"cmp"
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

func (s *Server) runRoutes() []route {
	return []route{
		{pattern: "POST /v1/sources/{source}/sync", handle: s.starter(ledger.Sync)},
		{pattern: "POST /v1/sources/{source}/heal", handle: s.starter(ledger.Heal)},
		{pattern: "GET /v1/sources/{source}/runs", handle: s.recentRuns},
		{pattern: "GET /v1/sources/{source}/status", handle: s.sourceStatus},
		{pattern: "GET /v1/runs/{id}", handle: s.showRun},
		{pattern: "POST /v1/runs/{id}/cancel", handle: s.cancelRun},
	}
}

func (s *Server) starter(kind string) func(http.ResponseWriter, *http.Request) error {
	return func(w http.ResponseWriter, r *http.Request) error {
		source, err := s.source(r)
		if err != nil {
			return err
		}
		var body struct {
			Entity string       `json:"entity"`
			ID     *scalar      `json:"id"`
			Mode   loaders.Mode `json:"mode"`
			Clear  bool         `json:"clear"`
		}
		if err := decodeBody(r, &body); err != nil {
			return err
		}
		// Ignoring ?entity= would sync far more than was meant.
		if r.URL.RawQuery != "" {
			return failure(http.StatusBadRequest, `this route takes no query; send options in the body, as in {"entity": "users", "mode": "full"}`)
		}
		request := engine.Request{Kind: kind, Entity: body.Entity, Mode: body.Mode, Clear: body.Clear}
		if body.ID != nil {
			if request.ID = string(*body.ID); request.ID == "" {
				return failure(http.StatusBadRequest, "the id is empty; leave it out to load every ref")
			}
		}
		id, joined, err := s.engine.Start(r.Context(), source.Name, request)
		if err != nil {
			return err
		}
		run, err := s.engine.Run(r.Context(), id)
		if err != nil {
			return err
		}
		w.Header().Set("Location", "/v1/runs/"+id)
		return respond(w, http.StatusAccepted, struct {
			*engine.Run
			Joined bool `json:"joined"`
		}{run, joined}, nil)
	}
}

func (s *Server) showRun(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	err := s.await(r, func(ctx context.Context) error {
		_, err := s.engine.Wait(ctx, id)
		return err
	})
	if err != nil {
		return err
	}
	run, err := s.engine.Run(r.Context(), id)
	if err != nil {
		return err
	}
	return respond(w, http.StatusOK, run, nil)
}

// await lets ended block for as long as the request's parameter wait allows.
func (s *Server) await(r *http.Request, ended func(context.Context) error) error {
	wait, err := durationParameter(r, "wait", 0)
	if err != nil || wait <= 0 {
		return err
	}
	ctx, cancel := s.untilStopping(r.Context())
	defer cancel()
	ctx, cancel = context.WithTimeout(ctx, min(wait, maxWait))
	defer cancel()
	if err := ended(ctx); ctx.Err() == nil {
		return err
	}
	return nil
}

func (s *Server) cancelRun(w http.ResponseWriter, r *http.Request) error {
	if err := s.engine.Cancel(r.Context(), r.PathValue("id")); err != nil {
		return err
	}
	return s.showRun(w, r)
}

func (s *Server) recentRuns(w http.ResponseWriter, r *http.Request) error {
	source, err := s.source(r)
	if err != nil {
		return err
	}
	limit, err := recentLimit(r)
	if err != nil {
		return err
	}
	runs, err := s.engine.Runs.Recent(r.Context(), source.Name, limit)
	if err != nil {
		return err
	}
	return respond(w, http.StatusOK, map[string]any{"runs": runs}, nil)
}

func recentLimit(r *http.Request) (int, error) {
	const most = 100
	limit, err := strconv.Atoi(cmp.Or(r.URL.Query().Get("limit"), "20"))
	if err != nil || limit < 1 || limit > most {
		return 0, failure(http.StatusBadRequest, "limit must be a whole number from 1 to %d", most)
	}
	return limit, nil
}

func (s *Server) sourceStatus(w http.ResponseWriter, r *http.Request) error {
	source, err := s.source(r)
	if err != nil {
		return err
	}
	status, err := s.engine.Status(r.Context(), source.Name)
	if err != nil {
		return err
	}
	return respond(w, http.StatusOK, status, nil)
}

// durationParameter reads a length of time from the query. A bare number is
// seconds, as in Cache-Control.
func durationParameter(r *http.Request, name string, absent time.Duration) (time.Duration, error) {
	query := r.URL.Query()
	if !query.Has(name) {
		return absent, nil
	}
	text := query.Get(name)
	if _, err := strconv.ParseUint(text, 10, 64); err == nil {
		text += "s"
	}
	d, err := config.ParseDuration(text)
	if err != nil {
		return 0, failure(http.StatusBadRequest, "%s: %.200v", name, err)
	}
	return d, nil
}
