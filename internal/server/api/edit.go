package api

import (
	"errors"
	"net/http"
	"net/url"
	"strings"

	"github.com/freshet-sync/freshet/internal/changes/feed"
	"github.com/freshet-sync/freshet/internal/changes/outbox"
	"github.com/freshet-sync/freshet/loaders"
)

func (s *Server) editRoutes() []route {
	return []route{
		{pattern: "POST /v1/sources/{source}/records/{entity}", handle: s.editRecord(loaders.Create)},
		{pattern: "PATCH /v1/sources/{source}/records/{entity}/{id}", handle: s.editRecord(loaders.Update)},
		{pattern: "DELETE /v1/sources/{source}/records/{entity}/{id}", handle: s.editRecord(loaders.Delete)},
	}
}

func (s *Server) editRecord(kind loaders.OperationKind) func(http.ResponseWriter, *http.Request) error {
	return func(w http.ResponseWriter, r *http.Request) error {
		source, err := s.source(r)
		if err != nil {
			return err
		}
		t, err := s.engine.Table(r.Context(), source.Name, r.PathValue("entity"))
		if err != nil {
			return err
		}
		edit := outbox.Edit{
			Kind: kind, ID: r.PathValue("id"),
			MergePatch: strings.HasPrefix(strings.ToLower(r.Header.Get("Content-Type")), "application/merge-patch+json"),
		}
		if kind != loaders.Delete {
			if err := decodeBody(r, &edit.Values); err != nil {
				return err
			} else if edit.Values == nil {
				return failure(http.StatusBadRequest, "the body must be a JSON object of the record's fields")
			}
		}
		id, updates, err := s.engine.Outbox.Edit(r.Context(), t, edit)
		if errors.Is(err, outbox.ErrNotWritable) {
			w.Header().Set("Allow", allowedOn(t.Entity.Write, kind))
			return failure(http.StatusMethodNotAllowed, "%v", err)
		} else if err != nil {
			return outboxFailure(err)
		}
		status := http.StatusOK
		if kind == loaders.Create {
			status = http.StatusCreated
			w.Header().Set("Location", r.URL.EscapedPath()+"/"+url.PathEscape(id))
		}
		return respondChanged(w, status, id, updates)
	}
}

// locate is outbox.Locate for the record that a request names, so that the
// Location of a created record works both before and after its push.
func (s *Server) locate(r *http.Request, source string) (id string, unsent bool, err error) {
	t, err := s.engine.Table(r.Context(), source, r.PathValue("entity"))
	if err != nil {
		return "", false, err
	}
	if id, err = t.ParseID(r.PathValue("id")); err != nil {
		return "", false, err
	}
	return outbox.Locate(r.Context(), s.engine.Pool, t, id)
}

// allowedOn returns the methods that the address of a refused edit does take.
func allowedOn(write *loaders.Write, refused loaders.OperationKind) string {
	if refused == loaders.Create {
		return ""
	}
	methods := http.MethodGet
	if write != nil && write.Update != nil {
		methods += ", " + http.MethodPatch
	}
	if write != nil && write.Delete != nil {
		methods += ", " + http.MethodDelete
	}
	return methods
}

func respondChanged(w http.ResponseWriter, status int, id string, updates feed.Updates) error {
	payload := map[string]string{"id": id}
	if len(updates) == 0 {
		return respond(w, status, payload, nil)
	}
	return respond(w, status, payload, updates)
}

func outboxFailure(err error) error {
	if state, ok := errors.AsType[*outbox.StateError](err); ok {
		return failure(http.StatusConflict, "%v", state)
	}
	return err
}
