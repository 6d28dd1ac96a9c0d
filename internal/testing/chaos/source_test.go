package chaos

import (
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
)

// item is one record. Each of its fields has a loader of its own.
type item struct {
	ID     int64  `json:"id"`
	Name   string `json:"name"`   // the list, and get
	Detail string `json:"detail"` // one request for each ref
	Stock  string `json:"stock"`  // batched
}

// source is an API that counts what it is asked and misbehaves on demand. A
// load is named "page 20", "get 7", "detail 7" or "stock 7".
type source struct {
	url string

	mu       sync.Mutex
	items    map[int64]item
	versions int
	loads    map[string]int
	gate     *gate
	trouble  func(load string) http.HandlerFunc // nil, or a nil result, for none
}

const pageSize = 10

func newSource(t *testing.T, items int) *source {
	s := &source{items: map[int64]item{}, loads: map[string]int{}}
	for id := range int64(items) {
		s.change(id+1, "name", "detail", "stock")
	}
	server := httptest.NewServer(s)
	t.Cleanup(func() { server.CloseClientConnections(); server.Close() })
	s.url = server.URL
	return s
}

// change gives fields values that they never had, and adds the item if it is new.
func (s *source) change(id int64, fields ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	it := s.items[id]
	it.ID = id
	for _, field := range fields {
		s.versions++
		*map[string]*string{"name": &it.Name, "detail": &it.Detail, "stock": &it.Stock}[field] = fmt.Sprint(field, s.versions)
	}
	s.items[id] = it
}

func (s *source) remove(id int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.items, id)
}

func (s *source) all() []item {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sorted()
}

func (s *source) sorted() []item {
	return slices.SortedFunc(maps.Values(s.items), func(a, b item) int { return int(a.ID - b.ID) })
}

func (s *source) asked() map[string]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.loads)
}

// askedOfKind counts the distinct loads of a kind.
func (s *source) askedOfKind(kind string) (n int) {
	for load := range s.asked() {
		if strings.HasPrefix(load, kind) {
			n++
		}
	}
	return n
}

func (s *source) misbehave(trouble func(load string) http.HandlerFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.trouble = trouble
}

// ServeHTTP settles the answer when the request arrives, so one that waits at a
// gate grows old.
func (s *source) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	body, loads := s.answer(r)
	for _, load := range loads {
		s.loads[load]++
	}
	opened := s.gate.stop(loads)
	var instead http.HandlerFunc
	if s.trouble != nil {
		instead = s.trouble(loads[0])
	}
	s.mu.Unlock()

	if opened != nil {
		select {
		case <-opened:
		case <-r.Context().Done():
		}
	}
	switch {
	case instead != nil:
		instead(w, r)
	case body == nil:
		http.NotFound(w, r)
	default:
		_ = json.NewEncoder(w).Encode(body)
	}
}

func (s *source) answer(r *http.Request) (body any, loads []string) {
	number := func(text string) int64 { n, _ := strconv.ParseInt(text, 10, 64); return n }
	kind, rest, _ := strings.Cut(r.URL.Path[1:], "/")
	list := []map[string]any{}
	switch kind {
	case "page":
		after := number(r.FormValue("after"))
		for _, it := range s.sorted() {
			if it.ID > after && len(list) < pageSize {
				list = append(list, map[string]any{"id": it.ID, "name": it.Name})
			}
		}
		return list, []string{fmt.Sprint("page ", after)}
	case "stock":
		for id := range strings.SplitSeq(r.FormValue("ids"), ",") {
			if it, ok := s.items[number(id)]; ok {
				list = append(list, map[string]any{"id": it.ID, "stock": it.Stock})
			}
			loads = append(loads, "stock "+id)
		}
		return list, loads
	}
	if it, ok := s.items[number(rest)]; ok && kind == "get" {
		body = map[string]any{"id": it.ID, "name": it.Name}
	} else if ok {
		body = map[string]any{"detail": it.Detail}
	}
	return body, []string{kind + " " + rest}
}

// gate keeps requests in flight. Its source's lock guards it.
type gate struct {
	source *source
	kind   string
	pass   int
	held   []string
	opened chan struct{}
	open   func() // answers the held requests
}

// hold answers pass more requests of a kind, and keeps the later ones waiting.
func (s *source) hold(kind string, pass int) *gate {
	s.mu.Lock()
	defer s.mu.Unlock()
	g := &gate{source: s, kind: kind, pass: pass, opened: make(chan struct{})}
	g.open = sync.OnceFunc(func() { g.admit(); close(g.opened) })
	s.gate = g
	return g
}

// admit lets new requests through, while the held ones go on waiting.
func (g *gate) admit() {
	g.source.mu.Lock()
	defer g.source.mu.Unlock()
	g.kind = "nothing"
}

func (g *gate) stop(loads []string) <-chan struct{} {
	if g == nil || !strings.HasPrefix(loads[0], g.kind) {
		return nil
	}
	if g.pass--; g.pass >= 0 {
		return nil
	}
	g.held = append(g.held, loads...)
	return g.opened
}

func (g *gate) inFlight() []string {
	g.source.mu.Lock()
	defer g.source.mu.Unlock()
	return slices.Clone(g.held)
}

func fail(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) }

func hang(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

func reset(w http.ResponseWriter, _ *http.Request) {
	if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
		_ = conn.(*net.TCPConn).SetLinger(0)
		_ = conn.Close()
	}
}

// cut ends the connection in the middle of a body.
func cut(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Length", "100")
	_, _ = w.Write([]byte(`[{"id": 1, "name": "cut"}]`))
}
