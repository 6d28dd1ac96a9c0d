package rest

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// noRequest stands where a validator has the digest of the request that it is
// good for: the ETag of a write is one for If-Match alone.
const noRequest = "--------"

type sendFunc = func(context.Context, loaders.Operation) (loaders.Receipt, error)

type readFunc = func(context.Context, loaders.Target) (loaders.Answer, error)

// writer sends one kind of operation.
type writer struct {
	*endpoint
	write    Write
	binding  binding
	key      []string
	whole    bool
	wrap     param
	recordAt []string        // where an answer may hold the record
	get      *loaders.Loader // nil if a record cannot be read
}

func (w *writer) send(ctx context.Context, op loaders.Operation) (loaders.Receipt, error) {
	etag := etagOf(op.Target.Validator)
	resp, doc, err := w.exchange(ctx, op, etag)
	refusal, _ := errors.AsType[*httpapi.StatusError](err)
	if refusal != nil && refusal.Status == http.StatusPreconditionFailed && w.stillHasWeak(ctx, op, etag) {
		op.IdempotencyKey += "-w"
		resp, doc, err = w.exchange(ctx, op, "")
		refusal, _ = errors.AsType[*httpapi.StatusError](err)
	}
	switch {
	case refusal != nil && op.Kind != loaders.Create && (refusal.Status == http.StatusConflict || refusal.Status == http.StatusPreconditionFailed):
		conflict := &loaders.ConflictError{Reason: err.Error(), Validator: validatorOf(refusal.Header)}
		if refusal.JSON {
			conflict.Record = w.record(parseDocument(refusal.Body, nil), op, append([]string{"current", "serverData"}, w.recordAt...))
		}
		return loaders.Receipt{}, conflict
	case err != nil:
		return loaders.Receipt{}, err
	}
	paths := append(slices.Clip(w.recordAt), "data")
	if w.graphQL && op.Kind == loaders.Update {
		paths = append(paths, "data."+doc.get("data").Get("@keys.0").Str)
	}
	receipt := loaders.Receipt{Record: w.record(doc, op, paths), Validator: validatorOf(resp.Header)}
	if receipt.Record == nil && reportsFailure(doc) {
		return loaders.Receipt{}, permanentf("%s: HTTP %d, but the answer reports an error: %s", resp.Request, resp.Status, w.client.Excerpt(resp.Body))
	}
	if location, err := url.Parse(resp.Header.Get("Location")); err == nil && location.Path != "" && resp.Status == http.StatusCreated && len(w.key) == 1 {
		receipt.ID = unescapeSegment(path.Base(location.EscapedPath()))
	}
	return receipt, nil
}

func unescapeSegment(segment string) string {
	plain, _ := url.PathUnescape(segment) // EscapedPath is always valid
	return plain
}

func (w *writer) exchange(ctx context.Context, op loaders.Operation, etag string) (*httpapi.Response, document, error) {
	for _, part := range w.binding.keyParts {
		if op.Target.ID == "" && (part >= len(op.Target.Key) || op.Target.Key[part] == "") {
			return nil, document{}, permanentf("write.create needs the record's id, and the row was inserted without one")
		}
	}
	v, err := w.binding.values(op.Target)
	if err != nil {
		return nil, document{}, err
	}
	req, err := w.request(v)
	if err != nil {
		return nil, document{}, err
	}
	if op.Kind != loaders.Delete {
		if err := w.setFields(&req, op); err != nil {
			return nil, document{}, err
		}
	}
	if name := w.write.IdempotencyHeader; name != "" {
		req.Header.Set(name, op.IdempotencyKey)
	} else {
		req.Header.Set("Idempotency-Key", op.IdempotencyKey)
		req.Header.Set("X-Idempotency-Key", op.IdempotencyKey)
	}
	if etag != "" {
		req.Header.Set("If-Match", etag)
	}
	req.AnyBody = !w.graphQL
	resp, doc, err := w.do(ctx, req)
	if w.graphQL && !doc.accepted {
		err = w.mutationError(resp, doc, err)
	}
	return resp, doc, err
}

func (w *writer) setFields(req *httpapi.Request, op loaders.Operation) (err error) {
	fields := op.Changes
	if w.whole || op.Kind == loaders.Create {
		fields = op.Record
	} else if op.Version != nil && w.write.Version != "" {
		if fields, err = sjson.SetRawBytes(slices.Clone(fields), w.write.Version, op.Version); err != nil {
			return permanentf("cannot set %s in the request's body: %w", w.write.Version, err)
		}
	}
	if w.wrap.name == "" {
		req.Body = laidOver(req.Body, fields)
		return nil
	}
	return w.wrap.set(req, string(laidOver([]byte(gjson.GetBytes(req.Body, w.wrap.name).Raw), fields)))
}

// laidOver returns top, with the keys that only base has wherever both have an object.
func laidOver(base, top json.RawMessage) json.RawMessage {
	var merged, own map[string]json.RawMessage
	if json.Unmarshal(base, &merged) != nil || json.Unmarshal(top, &own) != nil || merged == nil || own == nil {
		return top
	}
	for key, value := range own {
		merged[key] = laidOver(merged[key], value)
	}
	out, _ := json.Marshal(merged) // every value is valid JSON
	return out
}

// stillHasWeak reports whether a refused ETag is weak and yet current. A server
// that keeps to RFC 9110 never matches a weak one, though many others do.
func (w *writer) stillHasWeak(ctx context.Context, op loaders.Operation, etag string) bool {
	if !strings.HasPrefix(etag, "W/") || w.get == nil {
		return false
	}
	op.Target.Validator = ""
	answers, err := w.get.Load(ctx, []loaders.Target{op.Target})
	return err == nil && len(answers) == 1 && etagOf(answers[0].Validator) == etag
}

// record returns the operation's record from the first of the paths that has
// it. An acknowledgement or an error may have an "id" too, but not this one.
func (w *writer) record(doc document, op loaders.Operation, paths []string) json.RawMessage {
	for _, at := range paths {
		found := doc.get(at)
		if found.IsArray() && len(found.Array()) == 1 {
			found = found.Array()[0]
		}
		if found.IsObject() && w.holdsKey(found, op) {
			return rawMessage(found)
		}
	}
	return nil
}

func (w *writer) holdsKey(record gjson.Result, op loaders.Operation) bool {
	for i, at := range w.key {
		part := lookup(record, at)
		if !isID(part) || op.Kind != loaders.Create && i < len(op.Target.Key) && scalarText(part) != op.Target.Key[i] {
			return false
		}
	}
	return true
}

// readThrough reads with a get that was only implied, and so may not exist: its
// refusal says nothing about the record.
func readThrough(get *loaders.Loader) readFunc {
	return func(ctx context.Context, target loaders.Target) (loaders.Answer, error) {
		answers, err := get.Load(ctx, []loaders.Target{target})
		switch {
		case errors.Is(err, loaders.ErrUnreachable):
		case errors.Is(err, loaders.ErrNotFound), errors.Is(err, loaders.ErrPermanent):
			return loaders.Answer{}, nil
		case err == nil:
			return answers[0], nil
		}
		return loaders.Answer{}, err
	}
}

// readEither reads in one of two ways, and tries the other at the next read if that shows nothing.
func readEither(ways ...readFunc) readFunc {
	var current atomic.Int32
	return func(ctx context.Context, target loaders.Target) (loaders.Answer, error) {
		i := current.Load()
		answer, err := ways[i](ctx, target)
		if err == nil && answer.Record == nil {
			current.CompareAndSwap(i, 1-i)
		}
		return answer, err
	}
}

func validatorOf(header http.Header) string {
	etag := header.Get("ETag")
	if etag == "" || len(etag) > 512 || strings.ContainsFunc(etag, func(r rune) bool { return r > '~' }) {
		return ""
	}
	return noRequest + etag
}

// etagOf returns the ETag in a validator, which may hold a date instead.
func etagOf(validator string) string {
	if len(validator) <= len(noRequest) || validator[len(noRequest)] == '\n' {
		return ""
	}
	return validator[len(noRequest):]
}
