package api

import (
	"net/http"
	"net/url"
	"time"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
)

func (s *Server) readRoutes() []route {
	return []route{{pattern: "GET /v1/sources/{source}/records/{entity}/{id}", handle: s.readRecord}}
}

type fieldFreshness struct {
	SyncedAt    *time.Time `json:"synced_at"`
	Invalidated bool       `json:"invalidated"`
	Stale       bool       `json:"stale"`
}

func (s *Server) readRecord(w http.ResponseWriter, r *http.Request) error {
	source, err := s.source(r)
	if err != nil {
		return err
	}
	// A misspelt bound must not pass old data off as fresh.
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return failure(http.StatusBadRequest, "the query cannot be read: %v", err)
	}
	for name := range query {
		if name != "max_age" && name != "_" { // "_" defeats caches
			return failure(http.StatusBadRequest, "unknown parameter %.80q%s", name, config.Hint(name, []string{"max_age"}))
		}
	}
	maxAge, err := durationParameter(r, "max_age", engine.AnyAge)
	if err != nil {
		return err
	}
	id, unsent, err := s.locate(r, source.Name)
	if err != nil {
		return err
	}
	if unsent {
		maxAge = engine.AnyAge // the source has nothing to reload it from
	}
	record, err := s.engine.Read(r.Context(), source.Name, r.PathValue("entity"), id, maxAge)
	if err != nil {
		return err
	}
	fields := make(map[string]fieldFreshness, len(record.Fields))
	for name, state := range record.Fields {
		field := fieldFreshness{Invalidated: state.Invalidated, Stale: state.Stale}
		if !state.SyncedAt.IsZero() {
			field.SyncedAt = new(state.SyncedAt.UTC())
		}
		fields[name] = field
	}
	return respond(w, http.StatusOK, map[string]any{"id": record.ID, "record": record.Values, "fields": fields}, nil)
}
