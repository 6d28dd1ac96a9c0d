package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/webhook"
)

// markTimeout bounds the commit of a webhook's marks, which goes on when the
// sender hangs up: many never send an event again.
const markTimeout = time.Minute

func (s *Server) invalidationRoutes() []route {
	return []route{
		{pattern: "POST /v1/sources/{source}/invalidate", handle: s.invalidate},
		{pattern: "POST /v1/sources/{source}/webhooks/{name}", handle: s.webhook, access: signed},
		{pattern: "GET /v1/sources/{source}/webhooks/{name}", handle: s.webhook, access: signed},
	}
}

// scalar is an id or a value as text. A client may send a string, a number,
// or an array for a composite id.
type scalar string

func (s *scalar) UnmarshalJSON(raw []byte) error {
	switch raw[0] {
	case '"':
		return json.Unmarshal(raw, (*string)(s))
	case '{':
		return failure(http.StatusBadRequest, "an id or a value must be a string or a number, not the object %.80s", raw)
	}
	*s = scalar(raw)
	return nil
}

func (s *Server) invalidate(w http.ResponseWriter, r *http.Request) error {
	source, err := s.source(r)
	if err != nil {
		return err
	}
	var body struct {
		Entity string            `json:"entity"`
		IDs    []*scalar         `json:"ids"`
		All    bool              `json:"all"`
		Where  map[string]scalar `json:"where"`
		Fields []string          `json:"fields"`
	}
	if err := decodeBody(r, &body); err != nil {
		return err
	}
	if body.Entity == "" {
		return failure(http.StatusBadRequest, `the body needs an entity, as in {"entity": "users", "ids": ["7"]}`)
	}
	in := engine.Invalidation{Source: source.Name, Entity: body.Entity, All: body.All, Fields: body.Fields, Where: map[string]string{}}
	for i, id := range body.IDs {
		if id == nil {
			return failure(http.StatusBadRequest, "ids[%d] is null; an id is a string or a number", i)
		}
		in.IDs = append(in.IDs, string(*id))
	}
	for field, value := range body.Where {
		in.Where[field] = string(value)
	}
	refs, err := s.engine.Invalidate(r.Context(), in)
	if err != nil {
		return err
	}
	return respond(w, http.StatusAccepted, map[string]any{"invalidated": refs}, nil)
}

func (s *Server) webhook(w http.ResponseWriter, r *http.Request) error {
	source, err := s.source(r)
	if err != nil {
		return err
	}
	name := r.PathValue("name")
	hook, ok := source.Webhooks[name]
	if !ok {
		return failure(http.StatusNotFound, "unknown webhook %q%s", name, config.Hint(name, slices.Sorted(maps.Keys(source.Webhooks))))
	}
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return err
	}
	challenge := hook.Challenge(r, body)
	if challenge == nil && r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		return failure(http.StatusMethodNotAllowed, "a webhook takes POST, and GET only for a provider's challenge")
	}
	if hook.Signed() && (challenge == nil || !challenge.Unsigned) {
		if err := hook.Verify.Check(r.Header, body, time.Now()); err != nil {
			s.log.Warn("refused a webhook", "source", source.Name, "webhook", name, "error", err)
			return failure(http.StatusUnauthorized, "%v", err)
		}
	}
	if challenge != nil {
		challenge.Answer(w)
		return nil
	}
	changes, err := hook.Changes(r.Header, body)
	if err != nil {
		return failure(http.StatusBadRequest, "%v", err)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), markTimeout)
	defer cancel()
	var total int64
	var mistake error
	for _, change := range changes {
		refs, err := s.mark(ctx, source.Name, change)
		if _, isInput := errors.AsType[*engine.InputError](err); isInput {
			mistake = err
		} else if err != nil {
			return err
		}
		total += refs
	}
	if mistake != nil {
		return mistake
	}
	return respond(w, cmp.Or(hook.Status, http.StatusAccepted), map[string]any{"invalidated": total, "ignored": len(changes) == 0}, nil)
}

// mark commits as much of a change as it can, since the sender cannot correct
// it. An *engine.InputError is about an id that was left out.
func (s *Server) mark(ctx context.Context, source string, change webhook.Change) (int64, error) {
	table, err := s.engine.Table(ctx, source, change.Entity)
	if err != nil {
		return 0, err
	}
	in := engine.Invalidation{Source: source, Entity: change.Entity, All: change.All, Fields: change.Fields}
	var badID error
	for _, id := range change.IDs {
		if _, err := table.ParseID(id); err != nil {
			badID = err
		} else {
			in.IDs = append(in.IDs, id)
		}
	}
	if len(in.IDs) == 0 && !in.All {
		return 0, badID
	}
	refs, err := s.engine.Invalidate(ctx, in)
	if unknown, ok := errors.AsType[*engine.UnknownError](err); ok && unknown.Kind == "field" {
		// An inferred field is unknown until a record has shown it.
		s.log.Warn("a webhook names a field that the mirror lacks, so all are invalidated", "source", source, "entity", in.Entity, "error", err)
		in.Fields = nil
		refs, err = s.engine.Invalidate(ctx, in)
	}
	if err != nil {
		return 0, err
	}
	return refs, badID
}
