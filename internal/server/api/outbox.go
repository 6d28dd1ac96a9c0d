package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/loaders"
)

func (s *Server) outboxRoutes() []route {
	return []route{
		{pattern: "GET /v1/outbox", handle: s.listOperations},
		{pattern: "POST /v1/outbox/confirm", handle: s.onSelected(s.confirmOperations)},
		{pattern: "POST /v1/outbox/retry", handle: s.onSelected(s.retryOperations)},
		{pattern: "POST /v1/outbox/discard", handle: s.onSelected(s.discardOperations)},
		{pattern: "POST /v1/outbox/{id}/confirm", handle: s.confirmOperation},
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

// onSelected returns a handler that changes the operations which the query selects.
func (s *Server) onSelected(change func(context.Context, outbox.Filter) (int, error)) func(http.ResponseWriter, *http.Request) error {
	return func(w http.ResponseWriter, r *http.Request) error {
		// A misspelt filter would select more than was meant.
		for name := range r.URL.Query() {
			if !slices.Contains([]string{"source", "entity", "state", "transaction"}, name) {
				return failure(http.StatusBadRequest, "unknown parameter %.80q; use source, entity, state or transaction", name)
			}
		}
		filter, err := s.outboxFilter(r)
		if err != nil {
			return err
		}
		if filter == (outbox.Filter{}) {
			return failure(http.StatusBadRequest, "select operations by source, entity, state or transaction in the query")
		}
		changed, err := change(r.Context(), filter)
		if err != nil {
			return outboxFailure(err)
		}
		return respond(w, http.StatusOK, map[string]int{"changed": changed}, nil)
	}
}

func (s *Server) confirmOperations(ctx context.Context, filter outbox.Filter) (int, error) {
	ids, err := s.engine.Outbox.ConfirmAll(ctx, filter)
	return len(ids), err
}

func (s *Server) retryOperations(ctx context.Context, filter outbox.Filter) (int, error) {
	return s.eachOperation(ctx, filter, false, s.engine.Outbox.Retry)
}

func (s *Server) discardOperations(ctx context.Context, filter outbox.Filter) (int, error) {
	return s.eachOperation(ctx, filter, true, func(ctx context.Context, id string) error {
		_, err := s.engine.Outbox.Resolve(ctx, id, loaders.Discard, nil)
		return err
	})
}

// eachOperation goes on past an operation whose state refuses the change, and then fails.
func (s *Server) eachOperation(ctx context.Context, filter outbox.Filter, withHeld bool, change func(context.Context, string) error) (changed int, err error) {
	ids, err := s.engine.Outbox.Pick(ctx, filter, withHeld)
	if err != nil {
		return 0, err
	}
	var refusal error
	for _, id := range ids {
		err := change(ctx, id)
		_, left := errors.AsType[*mistake.UnknownError](err)
		_, refused := errors.AsType[*outbox.StateError](err)
		switch {
		case err == nil:
			changed++
		case refused:
			refusal = fmt.Errorf("%s: %w", id, err)
		case !left:
			return changed, err
		}
	}
	if refusal != nil {
		return changed, failure(http.StatusConflict, "changed %d of %d operations; %v", changed, len(ids), refusal)
	}
	return changed, nil
}

func (s *Server) confirmOperation(w http.ResponseWriter, r *http.Request) error {
	if err := s.engine.Outbox.Confirm(r.Context(), r.PathValue("id")); err != nil {
		return outboxFailure(err)
	}
	return respondChanged(w, http.StatusAccepted, r.PathValue("id"), nil)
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
