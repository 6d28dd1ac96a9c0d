package rest_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	routes "github.com/freshet-sync/freshet/internal/server/api"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

const fannedOut = `entities: {items: {list: {path: /items, records: data, pagination: {type: page, size_param: size, size: 5, total: meta.total}}}}`

// requireNoTrace searches Freshet's own tables for a secret, as text and as bytes.
func (m *mirror) requireNoTrace(secret string) {
	m.t.Helper()
	for table := range strings.FieldsSeq(m.query(`SELECT tablename FROM pg_tables WHERE schemaname = 'freshet'`)) {
		m.has("0", fmt.Sprintf(`SELECT count(*) FROM freshet.%s t WHERE t::text ~ '%s|%[2]x'`, table, secret))
	}
}

func TestATokenThatExpiresMidScanIsRefreshedOnceForTheFleet(t *testing.T) {
	t.Parallel()
	a, issued, uses := newAPI(t, numbered(100)...), 0, 0
	a.change(func() {
		a.says = []string{"total"}
		a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
			switch {
			case r.URL.Path == "/token" && r.FormValue("refresh_token") == fmt.Sprint("SECRET-refresh-", issued):
				issued++
				w.Header().Set("Content-Type", "application/json")
				fmt.Fprintf(w, `{"access_token":"SECRET-%d","refresh_token":"SECRET-refresh-%[1]d","expires_in":3600}`, issued)
			case r.URL.Path == "/token":
				w.WriteHeader(http.StatusBadRequest)
			case r.Header.Get("Authorization") != fmt.Sprint("Bearer SECRET-", issued) || issued == 1 && uses == 4:
				w.WriteHeader(http.StatusUnauthorized)
			default:
				uses++
				return false
			}
			return true
		}
	})
	file := sourceYAML(a.url, `retry: {max_attempts: 1},
		auth: {type: oauth2, token_url: /token, client_id: app, client_secret: SECRET-client, refresh_token: SECRET-refresh-0}, `+fannedOut)
	m := openMirror(t, file)
	m.addWorker(file)
	m.addWorker(file)
	m.sync()
	m.has("100", liveItems)
	requests := strings.Join(a.taken(), " ")
	require.Contains(t, requests, "401 /items")
	require.Equal(t, 2, strings.Count(requests, "/token"), requests)
	m.requireNoTrace("SECRET")
}

func TestRetryAfterPausesEveryWorkerAndSpendsNoAttempt(t *testing.T) {
	t.Parallel()
	a, refusals := newAPI(t, numbered(40)...), 0
	var until time.Time
	a.change(func() {
		a.says = []string{"total"}
		a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
			assert.False(t, time.Now().Before(until), "a request during the pause")
			if r.FormValue("page") != "3" || refusals == 3 {
				return false
			}
			refusals++
			until = time.Now().Add(2 * time.Second).Truncate(time.Second)
			switch refusals {
			case 1:
				until = time.Now().Add(time.Second)
				w.Header().Set("Retry-After", "1")
				w.WriteHeader(http.StatusTooManyRequests)
			case 2:
				w.Header().Set("Retry-After", until.UTC().Format(http.TimeFormat))
				w.WriteHeader(http.StatusServiceUnavailable)
			case 3:
				w.Header().Set("X-RateLimit-Remaining", "0")
				w.Header().Set("X-RateLimit-Reset", fmt.Sprint(until.Unix()))
				w.WriteHeader(http.StatusForbidden)
			}
			return true
		}
	})
	// With one request at a time, none can be under way when a pause begins.
	file := sourceYAML(a.url, "retry: {max_attempts: 1}, max_concurrency: 1, "+fannedOut)
	m := openMirror(t, file)
	m.addWorker(file)
	require.EqualValues(t, 8+3, m.sync().Requests)
	m.has("40", liveItems)
}

func TestAPausedSourceHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	paused := newAPI(t)
	paused.change(func() {
		paused.intercept = func(w http.ResponseWriter, _ *http.Request) bool {
			w.Header().Set("Retry-After", "3600")
			w.WriteHeader(http.StatusTooManyRequests)
			return true
		}
	})
	m := openMirror(t, fmt.Sprintf("concurrency: 1\nsources: {shop: {base_url: %q, %s}, paused: {base_url: %q, %[2]s}}",
		newAPI(t, numbered(3)...).url, fannedOut, paused.url))
	id, _, err := m.Start(t.Context(), "paused", fullSync)
	require.NoError(t, err)
	testenv.Eventually(t, "the refusal", func() bool { return len(paused.taken()) > 0 })
	m.sync()
	run, err := m.Run(t.Context(), id)
	require.NoError(t, err)
	require.False(t, run.Ended())
	require.Empty(t, paused.taken())
}

func TestAKeyThatTheSourceEchoesIsStoredNowhere(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(25)...)
	a.change(func() {
		a.etags, a.says = true, []string{"link"}
		a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
			if r.FormValue("page") == "3" {
				http.Error(w, "cannot serve "+r.RequestURI, http.StatusInternalServerError)
			}
			return r.FormValue("page") == "3"
		}
	})
	m := newMirror(t, a.url, `auth: {type: api_key, query: k, key: SECRET-key},
		entities: {items: {list: {path: /items, records: data, pagination: {type: link, size_param: size, size: 10}}}}`)
	m.fails("cannot serve /items?page=3&size=10&k=[redacted]")
	m.requireNoTrace("SECRET")
}

func TestTwoWebhooksInEitherOrderLeaveTheNewestState(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(2)...)
	m := newMirror(t, a.url, `ttl: 1h, entities: {items: {list: {path: /items, records: data}, get: "/items/{id}"}},
		webhooks: {changed: {entity: items, id: item.id}}`)
	m.sync()
	server := httptest.NewServer(routes.New(m.Engine, routes.Full))
	defer server.Close()
	for id, events := range map[int][]string{1: {"older", "newer"}, 2: {"newer", "older"}} {
		for i, name := range events {
			a.put(fmt.Sprintf(`{"id":%d,"name":"state %d"}`, id, i))
			resp, err := http.Post(server.URL+"/v1/sources/shop/webhooks/changed", "application/json",
				strings.NewReader(fmt.Sprintf(`{"item":{"id":%d,"name":%q}}`, id, name)))
			require.NoError(t, err)
			require.NoError(t, resp.Body.Close())
			require.Equal(t, http.StatusAccepted, resp.StatusCode)
		}
	}
	testenv.Eventually(t, "the loads", func() bool { return m.query(staleFields) == "0" })
	m.has(`"state 1" "state 1"`, `SELECT name FROM shop.items`)
}
