package api_test

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/server/api"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

const (
	markOne   = `{"entity": "users", "ids": [1]}`
	userEvent = `{"users": [{"id": 1}]}`
)

func withToken(c *config.Config) { c.APIToken = "sesame\n" }

func TestWithoutATokenOnlyLocalClientsAreServed(t *testing.T) {
	t.Parallel()
	s := newShop(t, 1)
	for _, header := range [][]string{
		nil, {"Host", "localhost:8080"}, {"Host", "[::1]:8080"}, {"Origin", s.url}, {"Sec-Fetch-Site", "same-origin"},
	} {
		s.expect(http.StatusAccepted, invalidateRoute, markOne, header...)
	}
	for _, header := range [][]string{
		{"Host", "rebound.example"}, {"Host", "localhost.example"}, {"Host", "rebound.example", "Origin", "http://rebound.example"},
		{"X-Forwarded-For", "192.0.2.1"}, {"Origin", "https://other.example"}, {"Origin", "null"}, {"Origin", "http://127.0.0.1:1"},
		{"Sec-Fetch-Site", "cross-site"}, {"Sec-Fetch-Site", "same-site"},
	} {
		for _, line := range []string{invalidateRoute, userRoute + "1?max_age=0", "GET /queues/api/queues", "POST /v1/sources/shop/webhooks/unsigned"} {
			s.expect(http.StatusForbidden, line, "", header...)
		}
		s.expect(http.StatusOK, "GET /healthz", "", header...)
		s.expect(http.StatusAccepted, changedRoute, userEvent, delivery("user", userEvent, header...)...)
	}
	link := []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document", "Accept", "text/html"}
	s.expect(http.StatusOK, "GET /queues/", "", link...)
	s.expect(http.StatusForbidden, userRoute+"1?max_age=0", "", link...)
}

func TestTokenOpensTheAPIUnderAnyHostButNotToOtherOrigins(t *testing.T) {
	t.Parallel()
	s := newShop(t, 1, withToken)
	for _, value := range []string{"", "Bearer", "Bearer sesam", "Bearer sesame2", "Basic sesame", "sesame"} {
		r := s.expect(http.StatusUnauthorized, invalidateRoute, markOne, "Authorization", value)
		require.Equal(t, "UNAUTHORIZED", gjson.Get(r.body, "HEADERS.STATUS_CODE").Str)
		require.Contains(t, r.header.Get("WWW-Authenticate"), "Bearer")
	}
	r := s.expect(http.StatusAccepted, invalidateRoute, markOne, "Authorization", "bearer sesame", "Host", "freshet.example")
	require.JSONEq(t, `{"HEADERS": {"STATUS_CODE": "OK"}, "PAYLOAD": {"invalidated": 1}}`, r.body)
	s.expect(http.StatusForbidden, invalidateRoute, markOne, "Authorization", "Bearer sesame", "Origin", "https://other.example")

	s.expect(http.StatusAccepted, changedRoute, userEvent, delivery("user", userEvent)...)
	s.expect(http.StatusUnauthorized, changedRoute, userEvent, "Authorization", "Bearer sesame")
	s.expect(http.StatusUnauthorized, "POST /v1/sources/shop/webhooks/unsigned", `{"id": 1}`)
}

func TestBrowserSignsInForACookie(t *testing.T) {
	t.Parallel()
	s := newShop(t, 1, withToken)
	require.Contains(t, s.expect(http.StatusUnauthorized, "GET /queues/", "", "Accept", "text/html").body, `name="next" type="hidden" value="/queues/"`)
	signIn := func(status int, token, next string) http.Header {
		form := url.Values{"token": {token}, "next": {next}}.Encode()
		return s.expect(status, "POST /sign-in", form, "Content-Type", "application/x-www-form-urlencoded", "Origin", s.url).header
	}
	require.Empty(t, signIn(http.StatusUnauthorized, "wrong", "/").Get("Set-Cookie"))
	for _, elsewhere := range []string{"//other.example", `/\other.example`, "/\t/other.example", "https://other.example", `/a/../\other.example`} {
		require.Equal(t, "/", signIn(http.StatusSeeOther, "sesame", elsewhere).Get("Location"))
	}
	header := signIn(http.StatusSeeOther, "sesame", "/queues/")
	require.Equal(t, "/queues/", header.Get("Location"))
	require.Contains(t, header.Get("Set-Cookie"), "HttpOnly; SameSite=Strict")
	require.NotContains(t, header.Get("Set-Cookie"), "sesame")

	cookie, _, _ := strings.Cut(header.Get("Set-Cookie"), ";")
	s.expect(http.StatusAccepted, invalidateRoute, markOne, "Cookie", cookie, "Origin", s.url)
	s.expect(http.StatusForbidden, invalidateRoute, markOne, "Cookie", cookie, "Origin", "http://127.0.0.1:1")
	s.expect(http.StatusUnauthorized, invalidateRoute, markOne, "Cookie", strings.Replace(cookie, "=", "=9", 1))
}

func TestListeningBeyondLoopbackNeedsAToken(t *testing.T) {
	t.Parallel()
	for _, address := range []string{":0", "0.0.0.0:0", "[::]:0"} {
		_, err := api.Listen(t.Context(), config.Settings{Listen: address}, api.Full)
		require.ErrorIs(t, err, api.ErrExposed, address)
	}
	listener, err := api.Listen(t.Context(), config.Settings{Listen: "localhost:0"}, api.Full)
	require.NoError(t, err)
	defer listener.Close()
	_, err = api.Listen(t.Context(), config.Settings{Listen: listener.Addr().String()}, api.Full)
	require.ErrorContains(t, err, "choose another address")
}

func TestMistakesGetA4xxThatNamesThem(t *testing.T) {
	t.Parallel()
	s := newShop(t, 1).synced()
	for _, c := range []struct {
		status           int
		line, body, want string
	}{
		{404, "POST /v1/sources/shpo/invalidate", markOne, `"shpo" (did you mean "shop"?)`},
		{404, "POST /v1/sources/%00/sync", "", `unknown source`},
		{404, invalidateRoute, `{"entity": "nope", "ids": [1]}`, `entity "nope"`},
		{404, invalidateRoute, `{"entity": "a\u0000", "ids": [1]}`, `unknown entity`},
		{400, invalidateRoute, `{"entity": "users", "ids": [1], "fields": ["nope"]}`, `field "nope"`},
		{400, invalidateRoute, `{"entity": "users", "where": {"x\"; --": 1}}`, `unknown field`},
		{400, invalidateRoute, `{"entity": "users", "where": {"id": "one"}}`, `"one"`},
		{400, invalidateRoute, `{"entity": "users", "ids": ["one"]}`, `"one"`},
		{400, invalidateRoute, `{"entity": "users", "ids": [null]}`, `ids[0] is null`},
		{400, invalidateRoute, `{"entity": "users", "ids": [{}]}`, `not the object`},
		{400, invalidateRoute, `{"entity": "users", "ids": 1}`, `"ids" cannot be a JSON number`},
		{400, invalidateRoute, `{"entity": "users", "ids": []}`, `which refs`},
		{400, invalidateRoute, `{"entity": "users", "ids": [1], "field": ["bio"]}`, `unknown key "field"`},
		{400, invalidateRoute, ``, `needs an entity`},
		{400, invalidateRoute, `[]`, `JSON object`},
		{400, invalidateRoute, `{"entity"`, `not valid JSON`},
		{400, invalidateRoute, markOne + markOne, `more after`},
		{404, "POST /v1/sources/shop/webhooks/nope", "{}", `webhook "nope"`},
		{404, "POST /v1/sources/shop/sync", `{"entity": "nope"}`, `"nope"`},
		{400, "POST /v1/sources/shop/sync", `{"mode": "fast"}`, `"fast"`},
		{400, "POST /v1/sources/shop/sync?mode=full", "", `in the body`},
		{404, "GET /v1/runs/nope", "", `run "nope"`},
		{404, "POST /v1/runs/00000000-0000-0000-0000-000000000000/cancel", "", `unknown run`},
		{404, "GET /v1/sources/shop/records/nope/1", "", `entity "nope"`},
		{404, userRoute + "2", "", `record "2"`},
		{400, userRoute + "1?max_age=soon", "", `"soon"`},
		{400, userRoute + "1?max_age=-1s", "", `max_age`},
		{400, userRoute + "1?maxAge=1s", "", `did you mean "max_age"`},
		{405, "GET /v1/sources/shop/sync", "", `takes POST`},
		{404, "GET /v1/nope", "", `no route /v1/nope`},
	} {
		r := s.expect(c.status, c.line, c.body)
		require.Contains(t, r.payload("error"), c.want)
		require.NotEqual(t, "OK", gjson.Get(r.body, "HEADERS.STATUS_CODE").Str)
	}
}

// endless is a body that counts how much of it was read.
type endless struct{ read int }

func (e *endless) Read(p []byte) (int, error) {
	e.read += len(p)
	return len(p), nil
}

func TestLargeBodyIsRefusedUnread(t *testing.T) {
	t.Parallel()
	s := newShop(t, 1)
	server := api.New(s.engine, api.Full)
	for length, most := range map[int64]int{4<<20 + 1: 0, -1: 4<<20 + 1} {
		for _, line := range []string{invalidateRoute, changedRoute} {
			body, answer := &endless{}, httptest.NewRecorder()
			request := httptest.NewRequestWithContext(t.Context(), http.MethodPost, s.url+strings.Fields(line)[1], body)
			request.ContentLength, request.RemoteAddr = length, "127.0.0.1:1"
			server.ServeHTTP(answer, request)
			require.Equal(t, http.StatusRequestEntityTooLarge, answer.Code)
			require.Contains(t, answer.Body.String(), "4 MiB")
			require.Equal(t, most, body.read)
		}
	}
	s.expect(http.StatusAccepted, invalidateRoute, markOne+strings.Repeat(" ", 4<<20-len(markOne)))
}

func TestClientThatSendsAllBeforeReadingSeesThe413(t *testing.T) {
	t.Parallel()
	s := newShop(t, 1)
	for _, length := range []int64{24 << 20, -1} {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodPost, s.url+"/v1/sources/shop/invalidate", io.LimitReader(&endless{}, 24<<20))
		require.NoError(t, err)
		request.ContentLength = length
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", request.Host)
		require.NoError(t, err)
		require.NoError(t, request.Write(conn))
		response, err := http.ReadResponse(bufio.NewReader(conn), request)
		require.NoError(t, err)
		require.Equal(t, http.StatusRequestEntityTooLarge, response.StatusCode)
		require.NoError(t, errors.Join(response.Body.Close(), conn.Close()))
	}
}

func TestQueueMonitorShowsTasksAndNeedsNoOtherHost(t *testing.T) {
	t.Parallel()
	s := newShop(t, 1)
	s.invalidate("bio", 1)
	page := s.expect(http.StatusOK, "GET /queues/", "").body
	links := regexp.MustCompile(`(?:href|src)="([^"]*)"`).FindAllStringSubmatch(page, -1)
	require.NotEmpty(t, links)
	for _, link := range links {
		require.True(t, strings.HasPrefix(link[1], "/queues/"), link[1])
		require.NotEqual(t, page, s.expect(http.StatusOK, "GET "+link[1], "").body)
	}
	pending := s.expect(http.StatusOK, "GET /queues/api/queues/"+s.engine.Queues.Marks+"/pending_tasks", "").body
	require.Equal(t, "users", gjson.Get(gjson.Get(pending, "tasks.0.payload").Str, "entity").Str)
}

func TestOutagesShowInReadinessAndNoMarkIsFalselyAccepted(t *testing.T) {
	t.Parallel()
	postgres, redis := testenv.PrivatePostgres(t), testenv.PrivateRedis(t)
	s := newShop(t, 1, func(c *config.Config) { c.DatabaseURL, c.RedisURL = postgres.URL, redis.URL })
	ready := func(want string) {
		testenv.Eventually(t, "readyz says "+want, func() bool {
			r := s.send("GET /readyz", "")
			return r.body == want+"\n" && (r.status == http.StatusOK) == (want == "ok")
		})
		s.expect(http.StatusOK, "GET /healthz", "")
	}
	ready("ok")
	redis.Signal(syscall.SIGSTOP)
	ready("Redis does not answer")
	s.expect(http.StatusAccepted, invalidateRoute, markOne)
	redis.Signal(syscall.SIGCONT)
	postgres.Stop()
	ready("PostgreSQL does not answer")
	s.expect(http.StatusServiceUnavailable, changedRoute, userEvent, delivery("user", userEvent)...)
	postgres.Start(t)
	ready("ok")
}

func TestWorkerServesOnlyMetricsAndProbes(t *testing.T) {
	t.Parallel()
	s := newShop(t, 1)
	server := httptest.NewServer(api.New(s.engine, api.Worker))
	defer server.Close()
	s.url = server.URL
	s.expect(http.StatusOK, "GET /healthz", "")
	for _, line := range []string{invalidateRoute, changedRoute, "GET /", "GET /queues/"} {
		s.expect(http.StatusNotFound, line, "")
	}
}

func TestShutdownFinishesRequestsAndEndsStreams(t *testing.T) {
	t.Parallel()
	s := newShop(t, 3).synced().withWorker()
	listener, err := api.Listen(t.Context(), config.Settings{Listen: "127.0.0.1:0"}, api.Full)
	require.NoError(t, err)
	s.url = "http://" + listener.Addr().String()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	served, read := make(chan error, 1), make(chan reply, 1)
	go func() { served <- api.New(s.engine, api.Full).Serve(ctx, listener) }()

	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, s.url+"/v1/sources/shop/updates?since=now", nil)
	require.NoError(t, err)
	request.Header.Set("Accept", "text/event-stream")
	stream, err := http.DefaultClient.Do(request)
	require.NoError(t, err)
	defer stream.Body.Close()
	release := s.hold("/profile")
	s.age("profile")
	go func() { read <- s.send(userRoute+"2?max_age=5m", "") }()
	s.awaitRequests(1)

	stop()
	_, err = io.ReadAll(stream.Body)
	require.NoError(t, err)
	require.Empty(t, served)
	release()
	require.Equal(t, http.StatusOK, (<-read).status)
	require.NoError(t, <-served)
}
