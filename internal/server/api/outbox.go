package api

import (
	"cmp"
	"net/http"
	"strconv"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

func (s *Server) outboxRoutes() []route {
	return []route{
		{pattern: "GET /v1/outbox", handle: s.listOperations},
		{pattern: "POST /v1/outbox/{id}/retry", handle: s.retryOperation},
		{pattern: "POST /v1/outbox/{id}/resolve", handle: s.resolveOperation},
		{pattern: "DELETE /v1/outbox/{id}", handle: func(w http.ResponseWriter, r *http.Request) error {
			return s.resolve(w, r, loaders.Discard, nil)
		}},
	}
}

// outboxFilter reads a filter from the query. Its source may be one that is left only in the outbox.
func (s *Server) outboxFilter(r *http.Request) (outbox.Filter, error) {
	query := r.URL.Query()
	filter := outbox.Filter{Source: query.Get("source"), Entity: query.Get("entity"), State: query.Get("state"), Transaction: query.Get("transaction")}
	r.SetPathValue("source", filter.Source)
	if _, unknown := s.source(r); unknown != nil && filter.Source != "" {
		if has, err := s.engine.Outbox.Has(r.Context(), filter.Source); !has {
			return filter, cmp.Or(err, unknown)
		}
	}
	return filter, nil
}

func (s *Server) listOperations(w http.ResponseWriter, r *http.Request) (err error) {
	const defaultLimit, maxLimit = 100, 10_000
	query := r.URL.Query()
	filter, err := s.outboxFilter(r)
	if err != nil {
		return err
	}
	filter.Limit = defaultLimit
	if query.Get("limit") != "" {
		if filter.Limit, err = strconv.Atoi(query.Get("limit")); err != nil || filter.Limit < 1 || filter.Limit > maxLimit {
			return failure(http.StatusBadRequest, "limit must be a whole number from 1 to %d", maxLimit)
		}
	}
	operations, err := s.engine.Outbox.List(r.Context(), filter)
	if err != nil {
		return err
	}
	return respond(w, http.StatusOK, map[string]any{"operations": operations}, nil)
}

func (s *Server) retryOperation(w http.ResponseWriter, r *http.Request) error {
	if err := s.engine.Outbox.Retry(r.Context(), r.PathValue("id")); err != nil {
		return outboxFailure(err)
	}
	return respondChanged(w, http.StatusAccepted, r.PathValue("id"), nil)
}

func (s *Server) resolveOperation(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		Choice loaders.Choice   `json:"choice"`
		Values usertable.Values `json:"values"`
	}
	if err := decodeBody(r, &body); err != nil {
		return err
	}
	return s.resolve(w, r, body.Choice, body.Values)
}

func (s *Server) resolve(w http.ResponseWriter, r *http.Request, choice loaders.Choice, values usertable.Values) error {
	updates, err := s.engine.Outbox.Resolve(r.Context(), r.PathValue("id"), choice, values)
	if err != nil {
		return outboxFailure(err)
	}
	return respondChanged(w, http.StatusOK, r.PathValue("id"), updates)
}
