package releases

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync"
	"testing"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// upstream serves a source, notes what it is asked, and can keep answers in flight.
type upstream struct {
	url string

	mu       sync.Mutex
	source   *source
	requests []string        // as "GET /path?query"
	held     map[string]bool // whether each request to hold has arrived
	gate     chan struct{}
}

func newUpstream(t *testing.T) *upstream {
	u := &upstream{source: newSource()}
	server := httptest.NewServer(u)
	t.Cleanup(server.Close)
	u.url = server.URL
	return u
}

// ServeHTTP settles an answer before it holds it, so that it can be outdated when it arrives.
func (u *upstream) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	uri, _ := url.QueryUnescape(r.URL.RequestURI())
	request := r.Method + " " + uri

	u.mu.Lock()
	status, answer := u.source.answer(w.Header(), r)
	body, _ := json.Marshal(answer)
	if status != http.StatusUnauthorized { // it is repeated with a new token
		u.requests = append(u.requests, request)
	}
	_, hold := u.held[request]
	if hold {
		u.held[request] = true
	}
	gate := u.gate
	u.mu.Unlock()

	if hold {
		select {
		case <-gate:
		case <-r.Context().Done():
		}
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(body) // the caller may have been killed
}

// with reads or changes the source between requests.
func (u *upstream) with(use func(*source)) {
	u.mu.Lock()
	defer u.mu.Unlock()
	use(u.source)
}

func (u *upstream) put(table string, id int, fields record) {
	u.with(func(s *source) { s.put(table, id, fields) })
}

// asked returns the requests since it was last called.
func (u *upstream) asked() (requests []string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	requests, u.requests = u.requests, nil
	return requests
}

// hold keeps the answers to some requests back until letGo.
func (u *upstream) hold(requests ...string) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.held, u.gate = map[string]bool{}, make(chan struct{})
	for _, request := range requests {
		u.held[request] = false
	}
}

func (u *upstream) awaitHeld(t *testing.T, requests ...string) {
	t.Helper()
	for _, request := range requests {
		testenv.Eventually(t, request+" to arrive", func() bool {
			u.mu.Lock()
			defer u.mu.Unlock()
			return u.held[request]
		})
	}
}

func (u *upstream) letGo() {
	u.mu.Lock()
	defer u.mu.Unlock()
	close(u.gate)
	u.held = nil
}
