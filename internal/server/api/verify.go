package api

import (
	"context"
	"net/http"

	"github.com/freshet-sync/freshet/internal/work/verify"
)

func (s *Server) verifyRoutes() []route {
	return []route{
		{pattern: "POST /v1/sources/{source}/verify", handle: s.startVerification},
		{pattern: "GET /v1/sources/{source}/verifications", handle: s.recentVerifications},
		{pattern: "GET /v1/verifications/{id}", handle: s.showVerification},
		{pattern: "POST /v1/verifications/{id}/cancel", handle: s.cancelVerification},
	}
}

func (s *Server) startVerification(w http.ResponseWriter, r *http.Request) error {
	source, err := s.source(r)
	if err != nil {
		return err
	}
	var body struct {
		Entity string `json:"entity"`
		Sample *int   `json:"sample"`
		All    bool   `json:"all"`
		Repair bool   `json:"repair"`
	}
	if err := decodeBody(r, &body); err != nil {
		return err
	}
	if r.URL.RawQuery != "" {
		return failure(http.StatusBadRequest, `this route takes no query; send options in the body, as in {"entity": "users", "all": true}`)
	}
	request := verify.Request{Entity: body.Entity, All: body.All, Repair: body.Repair}
	if body.Sample != nil {
		if request.Sample = *body.Sample; request.Sample < 1 {
			return failure(http.StatusBadRequest, "sample is at least 1; leave it out for the default")
		}
	}
	id, joined, err := s.engine.StartVerify(r.Context(), source.Name, request)
	if err != nil {
		return err
	}
	report, err := s.engine.Verifier.View(r.Context(), id)
	if err != nil {
		return err
	}
	w.Header().Set("Location", "/v1/verifications/"+id)
	return respond(w, http.StatusAccepted, struct {
		*verify.Report
		Joined bool `json:"joined"`
	}{report, joined}, nil)
}

func (s *Server) showVerification(w http.ResponseWriter, r *http.Request) error {
	id := r.PathValue("id")
	err := s.await(r, func(ctx context.Context) error {
		_, err := s.engine.Verifier.Wait(ctx, id, nil)
		return err
	})
	if err != nil {
		return err
	}
	report, err := s.engine.Verifier.View(r.Context(), id)
	if err != nil {
		return err
	}
	return respond(w, http.StatusOK, report, nil)
}

func (s *Server) cancelVerification(w http.ResponseWriter, r *http.Request) error {
	report, err := s.engine.Verifier.View(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	if _, err := s.engine.Verifier.Cancel(r.Context(), report.ID); err != nil {
		return err
	}
	return s.showVerification(w, r)
}

func (s *Server) recentVerifications(w http.ResponseWriter, r *http.Request) error {
	source, err := s.source(r)
	if err != nil {
		return err
	}
	limit, err := recentLimit(r)
	if err != nil {
		return err
	}
	reports, err := s.engine.Verifier.Recent(r.Context(), source.Name, limit)
	if err != nil {
		return err
	}
	return respond(w, http.StatusOK, map[string]any{"verifications": reports}, nil)
}
