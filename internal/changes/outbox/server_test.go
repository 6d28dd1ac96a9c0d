package outbox_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

type record = map[string]any

// server keeps records by kind. Under /sync it speaks the offline-first
// protocol, under /etag REST with If-Match, and under /plain REST with no check.
// It answers a repeated idempotency key from its cache.
type server struct {
	*httptest.Server

	mu       sync.Mutex
	kinds    map[string]map[string]record
	clock    time.Time
	lastID   int
	cache    map[string]answer
	requests []request
	// intercept may answer a request in the server's place; it returns nil not to.
	intercept func(request) *answer
}

type request struct {
	method, dialect, kind, id string
	header                    http.Header
	query                     map[string][]string
	body                      record
}

func (r request) writes() bool { return r.method != http.MethodGet }

func (r request) param(name string) string { return strings.Join(r.query[name], "") }

type answer struct {
	status int
	body   any
}

func newServer(t *testing.T) *server {
	s := &server{kinds: map[string]map[string]record{}, cache: map[string]answer{}, lastID: 100}
	s.clock = time.Date(2024, 1, 2, 3, 4, 5, 123456789, time.FixedZone("", 2*3600))
	s.Server = httptest.NewServer(s)
	t.Cleanup(s.Close)
	return s
}

func parse(text string) (r record) {
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	_ = decoder.Decode(&r)
	return r
}

// put changes fields of a record as another client would.
func (s *server) put(kind, id, fields string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.store(kind, id, s.kinds[kind][id], parse(fields))
}

func (s *server) store(kind, id string, parts ...record) record {
	r := record{}
	for _, part := range parts {
		maps.Copy(r, part)
	}
	s.clock = s.clock.Add(time.Second + time.Nanosecond)
	r["id"], r["updatedAt"] = id, s.clock.Format(time.RFC3339Nano)
	if _, err := strconv.Atoi(id); err == nil {
		r["id"] = json.Number(id)
	}
	delete(r, "_baseUpdatedAt")
	if s.kinds[kind] == nil {
		s.kinds[kind] = map[string]record{}
	}
	s.kinds[kind][id] = r
	return r
}

func (s *server) locked(fn func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fn()
}

func (s *server) interceptWith(fn func(request) *answer) { s.locked(func() { s.intercept = fn }) }

// has requires a record to have these fields, among others.
func (s *server) has(t *testing.T, kind, id, fields string) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	require.NotNil(t, s.kinds[kind][id], "%s %s", kind, id)
	for key, want := range parse(fields) {
		require.Equal(t, want, s.kinds[kind][id][key], "%s of %s %s", key, kind, id)
	}
}

func (s *server) live(kind string) (ids []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id, r := range s.kinds[kind] {
		if r["deletedAt"] == nil {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// taken returns the requests since it was last asked.
func (s *server) taken() (requests []request) {
	s.locked(func() { requests, s.requests = s.requests, nil })
	return requests
}

func (s *server) writes() []request {
	return slices.DeleteFunc(s.taken(), func(r request) bool { return !r.writes() })
}

func (s *server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	parts := append(strings.SplitN(r.URL.Path[1:], "/", 3), "", "")
	req := request{r.Method, parts[0], parts[1], parts[2], r.Header, r.URL.Query(), parse(string(body))}
	var intercept func(request) *answer
	s.locked(func() { s.requests, intercept = append(s.requests, req), s.intercept })
	var a *answer
	if intercept != nil {
		a = intercept(req)
	}
	if a == nil {
		a = new(s.serve(req))
	}
	if rec, ok := a.body.(record); ok && req.dialect == "etag" && rec["updatedAt"] != nil {
		w.Header().Set("ETag", etag(rec))
	}
	w.WriteHeader(a.status)
	if a.body != nil {
		_ = json.NewEncoder(w).Encode(a.body)
	}
}

func etag(r record) string { return fmt.Sprintf("%q", r["updatedAt"]) }

func (s *server) serve(r request) answer {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.once(r)
}

func (s *server) once(r request) answer {
	key := r.header.Get("X-Idempotency-Key")
	if cached, ok := s.cache[key]; ok && key != "" && r.dialect != "plain" {
		return cached
	}
	s.cache[key] = s.handle(r)
	return s.cache[key]
}

func (s *server) handle(r request) answer {
	old := s.kinds[r.kind][r.id]
	base, _ := r.body["_baseUpdatedAt"].(string)
	base = cmp.Or(base, r.param("_baseUpdatedAt"))
	forced := r.header.Get("X-Force-Update") == "true" && r.method == http.MethodPut ||
		r.header.Get("X-Force-Delete") == "true" && r.method == http.MethodDelete
	switch {
	case r.kind == "batch":
		return s.batch(r)
	case r.method == http.MethodGet && r.id == "":
		return s.list(r)
	case r.method == http.MethodPost:
		s.lastID++
		return answer{http.StatusCreated, s.store(r.kind, strconv.Itoa(s.lastID), r.body)}
	case old == nil && (r.dialect != "sync" || r.method != http.MethodPut || base != ""):
		return answer{http.StatusNotFound, record{"error": "no such record"}}
	case r.method == http.MethodGet:
		return answer{http.StatusOK, old}
	case r.dialect == "sync" && old != nil && !forced && base != old["updatedAt"]:
		return answer{http.StatusConflict, record{"error": "conflict", "current": old, "serverTimestamp": old["updatedAt"]}}
	case r.dialect == "etag" && r.header.Get("If-Match") != etag(old):
		return answer{http.StatusPreconditionFailed, nil}
	case r.method == http.MethodPut:
		return answer{http.StatusOK, s.store(r.kind, r.id, r.body)}
	case r.method == http.MethodPatch:
		return answer{http.StatusOK, s.store(r.kind, r.id, old, r.body)}
	case r.dialect == "sync":
		s.store(r.kind, r.id, old, record{"deletedAt": s.clock.Format(time.RFC3339)})
	default:
		delete(s.kinds[r.kind], r.id)
	}
	return answer{http.StatusNoContent, nil}
}

func (s *server) list(r request) answer {
	at := func(text any) time.Time {
		t, _ := time.Parse(time.RFC3339Nano, fmt.Sprint(text))
		return t
	}
	items := slices.AppendSeq([]record{}, maps.Values(s.kinds[r.kind]))
	slices.SortFunc(items, func(a, b record) int { return at(a["updatedAt"]).Compare(at(b["updatedAt"])) })
	if r.dialect != "sync" {
		return answer{http.StatusOK, items}
	}
	items = slices.DeleteFunc(items, func(item record) bool {
		order := at(item["updatedAt"]).Compare(at(r.param("updatedSince")))
		return order < 0 || order == 0 && fmt.Sprint(item["id"]) <= r.param("afterId")
	})
	limit, _ := strconv.Atoi(r.param("limit"))
	return answer{http.StatusOK, record{"items": items[:min(limit, len(items))]}}
}

func (s *server) batch(r request) answer {
	var batch struct {
		Ops []struct {
			OpID, Kind, ID, Type, BaseUpdatedAt string
			Payload                             json.RawMessage
		}
	}
	body, _ := json.Marshal(r.body)
	_ = json.NewDecoder(bytes.NewReader(body)).Decode(&batch)
	var results []record
	for _, op := range batch.Ops {
		one := request{
			http.MethodPut, r.dialect, op.Kind, op.ID, http.Header{"X-Idempotency-Key": {op.OpID}},
			map[string][]string{"_baseUpdatedAt": {op.BaseUpdatedAt}}, parse(string(op.Payload)),
		}
		if op.Type == "delete" {
			one.method = http.MethodDelete
		} else if op.ID == "" {
			one.method = http.MethodPost
		}
		if a := s.once(one); a.status < http.StatusBadRequest {
			results = append(results, record{"opId": op.OpID, "data": a.body})
		} else {
			results = append(results, record{"opId": op.OpID, "statusCode": a.status, "error": a.body})
		}
	}
	return answer{http.StatusOK, record{"results": results}}
}
