package api_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/server/api"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

const shopYAML = `
sources:
  shop:
    base_url: %s
    schedule: "off"
    ttl: 1h
    timeout: 10m # a request that a test holds stays held
    retry: {max_attempts: 1}
    entities:
      users:
        list:
          path: /users
          records: data
          pagination: {type: cursor, param: after, next: next}
        get: {path: "/users/{id}"}
        fields:
          id: integer
          name: text
          born: {type: text, static: true}
        loaders:
          profile: {path: "/users/{id}/profile", fields: {bio: text}}
          scores: {path: "/scores?ids={ids}", batch_size: 50, fields: {score: text}}
    webhooks:
      changed:
        verify: {type: github, secret: hush}
        match: {header: {X-GitHub-Event: user}}
        entity: users
        id: users.id
        fields: [bio]
      unsigned: {entity: users, id: id, fields: [not_seen_yet]}
  other:
    base_url: %[1]s
    entities:
      things: {list: {path: /things}}
`

// shop is an API of users, ten to a page, whose every value is "v" and the
// version of the user, with an installation of Freshet that mirrors it.
type shop struct {
	*testing.T
	config config.Config
	engine *engine.Engine
	url    string

	mu       sync.Mutex
	users    int
	versions map[int]int
	requests []string
	// intercept sees each request after its answer was made, and may answer instead.
	intercept func(w http.ResponseWriter, r *http.Request) (answered bool)
}

// newShop serves the API, with no worker. The edits change the configuration.
func newShop(t *testing.T, users int, edits ...func(*config.Config)) *shop {
	t.Helper()
	s := &shop{T: t, users: users, versions: map[int]int{}}
	source := httptest.NewServer(s)
	t.Cleanup(source.Close)
	s.config = testengine.YAML(t, fmt.Sprintf(shopYAML, source.URL))
	for _, edit := range edits {
		edit(&s.config)
	}
	s.engine = testengine.Open(t, s.config)
	server := httptest.NewServer(api.New(s.engine, api.Full))
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

// synced mirrors the shop and forgets the requests that took.
func (s *shop) synced() *shop {
	testengine.Complete(s.T, s.engine, "shop", engine.Request{})
	s.taken()
	return s
}

// withWorker adds a worker that is a process of its own in all but name.
func (s *shop) withWorker() *shop {
	testengine.Work(s.T, testengine.Open(s.T, s.config))
	return s
}

func (s *shop) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	s.requests = append(s.requests, r.URL.Path)
	answer, intercept := s.answer(r), s.intercept
	s.mu.Unlock()
	switch {
	case intercept != nil && intercept(w, r):
	case answer == nil:
		http.NotFound(w, r)
	default:
		_ = json.NewEncoder(w).Encode(answer)
	}
}

func (s *shop) answer(r *http.Request) any {
	record := func(id int, fields ...string) map[string]any {
		values := map[string]any{"id": id}
		for _, field := range fields {
			values[field] = fmt.Sprint("v", s.versions[id])
		}
		return values
	}
	records := []any{}
	switch r.URL.Path {
	case "/things":
		return []any{record(1)}
	case "/users":
		after, _ := strconv.Atoi(r.FormValue("after"))
		for id := after + 1; id <= min(after+10, s.users); id++ {
			records = append(records, record(id, "name", "born"))
		}
		if after+10 >= s.users {
			return map[string]any{"data": records}
		}
		return map[string]any{"data": records, "next": strconv.Itoa(after + 10)}
	case "/scores":
		for text := range strings.SplitSeq(r.FormValue("ids"), ",") {
			id, _ := strconv.Atoi(text)
			records = append(records, record(id, "score"))
		}
		return records
	}
	text, profile := strings.CutSuffix(strings.TrimPrefix(r.URL.Path, "/users/"), "/profile")
	switch id, _ := strconv.Atoi(text); {
	case id < 1 || id > s.users:
		return nil
	case profile:
		return record(id, "bio")
	default:
		return record(id, "name", "born")
	}
}

func (s *shop) change(ids ...int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ids {
		s.versions[id]++
		s.users = max(s.users, id)
	}
}

func (s *shop) interceptWith(intercept func(http.ResponseWriter, *http.Request) bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.intercept = intercept
}

// hold keeps the answers to requests for paths with that suffix from being sent until release.
func (s *shop) hold(suffix string) (release func()) {
	released := make(chan struct{})
	s.interceptWith(func(_ http.ResponseWriter, r *http.Request) bool {
		if strings.HasSuffix(r.URL.Path, suffix) {
			select {
			case <-released:
			case <-s.Context().Done():
			}
		}
		return false
	})
	return sync.OnceFunc(func() { close(released) })
}

func (s *shop) awaitRequests(n int) {
	s.Helper()
	testenv.Eventually(s, "the requests arrive", func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return len(s.requests) >= n
	})
}

// taken returns the paths requested since it was last called, sorted.
func (s *shop) taken() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	requests := s.requests
	s.requests = nil
	slices.Sort(requests)
	return requests
}

// settled waits until nothing is owed, so that no request can follow, and
// returns those that were made.
func (s *shop) settled() []string {
	s.Helper()
	testenv.Eventually(s, "nothing is owed", func() bool {
		return testengine.Value[bool](s, s.engine, `
			SELECT NOT EXISTS (SELECT FROM freshet.field_freshness WHERE invalidated)
			   AND NOT EXISTS (SELECT FROM freshet.tasks)
			   AND NOT EXISTS (SELECT FROM freshet.marks)
			   AND NOT EXISTS (SELECT FROM freshet.runs WHERE ended_at IS NULL)`)
	})
	return s.taken()
}

// row returns a user's name, born, bio and score in the mirror.
func (s *shop) row(id int) string {
	return testengine.Value[string](s, s.engine, `SELECT coalesce((SELECT concat_ws(' ', name, born, bio, score) FROM shop.users WHERE id = $1), '')`, id)
}

// reply is an answer of the API.
type reply struct {
	status int
	header http.Header
	body   string
}

func (r reply) payload(path string) string { return gjson.Get(r.body, "PAYLOAD."+path).String() }

// send makes a request such as "GET /healthz", with pairs of header names and values.
func (s *shop) send(line, body string, header ...string) reply {
	s.Helper()
	method, path, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(s.Context(), method, s.url+path, strings.NewReader(body))
	require.NoError(s, err)
	for i := 0; i < len(header); i += 2 {
		request.Header.Set(header[i], header[i+1])
	}
	request.Host = request.Header.Get("Host")
	response, err := http.DefaultTransport.RoundTrip(request)
	require.NoError(s, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	require.NoError(s, err)
	return reply{response.StatusCode, response.Header, string(text)}
}

func (s *shop) expect(status int, line, body string, header ...string) reply {
	s.Helper()
	r := s.send(line, body, header...)
	require.Equal(s, status, r.status, "%s %.100s %q: %s", line, body, header, r.body)
	return r
}

func (s *shop) invalidate(field string, ids ...int) {
	s.Helper()
	list, _ := json.Marshal(ids)
	s.expect(http.StatusAccepted, invalidateRoute, fmt.Sprintf(`{"entity": "users", "ids": %s, "fields": [%q]}`, list, field))
}

const (
	invalidateRoute = "POST /v1/sources/shop/invalidate"
	changedRoute    = "POST /v1/sources/shop/webhooks/changed"
)

// delivery returns the headers with which GitHub would send the body.
func delivery(event, body string, more ...string) []string {
	mac := hmac.New(sha256.New, []byte("hush"))
	mac.Write([]byte(body))
	return append([]string{"X-GitHub-Event", event, "X-Hub-Signature-256", "sha256=" + hex.EncodeToString(mac.Sum(nil))}, more...)
}

func upTo(n int) []int {
	ids := make([]int, n)
	for i := range ids {
		ids[i] = i + 1
	}
	return ids
}
