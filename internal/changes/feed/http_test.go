package feed_test

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/feed"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/server/api"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

type served struct {
	mirror
	base string
	stop func() error
}

func serve(t *testing.T) served {
	m := newMirror(t)
	m.Config.ShutdownGrace = time.Hour
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error, 1)
	go func() { done <- api.New(m.Engine, api.Full).Serve(ctx, smallBuffers{listener}) }()
	return served{m, "http://" + listener.Addr().String(), func() error { cancel(); return <-done }}
}

// smallBuffers has a write to a client that does not read block soon.
type smallBuffers struct{ net.Listener }

func (l smallBuffers) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return conn, conn.(*net.TCPConn).SetWriteBuffer(16 << 10)
}

const notesFeed = "/v1/sources/notes/updates"

type answer struct {
	status  int
	HEADERS struct {
		Code string `json:"STATUS_CODE"`
	}
	PAYLOAD struct {
		Cursor, Error string
		More          bool
	}
	UPDATES json.RawMessage
}

func (s served) open(path string, headers ...string) (status int, header http.Header, body io.Reader) {
	ctx, cancel := context.WithTimeout(s.Context(), testenv.Patience)
	s.Cleanup(cancel)
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.base+path, nil)
	require.NoError(s, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	response, err := http.DefaultClient.Do(request)
	require.NoError(s, err)
	s.Cleanup(func() { _ = response.Body.Close() })
	return response.StatusCode, response.Header, response.Body
}

func (s served) get(path string, headers ...string) (a answer) {
	status, _, body := s.open(path, headers...)
	require.NoError(s, json.NewDecoder(body).Decode(&a))
	a.status = status
	return a
}

// stream returns a function that reads the next event.
func (s served) stream(path string, headers ...string) func() answer {
	status, header, body := s.open(path, append(headers, "Accept", "text/event-stream")...)
	require.Equal(s, http.StatusOK, status)
	require.Equal(s, "text/event-stream", header.Get("Content-Type"))
	lines := bufio.NewReader(body)
	return func() (a answer) {
		var id string
		for {
			line, err := lines.ReadString('\n')
			require.NoError(s, err)
			switch name, value, _ := strings.Cut(strings.TrimSpace(line), ": "); name {
			case "id":
				id = value
			case "data":
				require.NoError(s, json.Unmarshal([]byte(value), &a))
				require.Equal(s, id, a.PAYLOAD.Cursor)
				return a
			}
		}
	}
}

func TestPollingGivesTheStateInPagesAndThenOnlyWhatChanged(t *testing.T) {
	t.Parallel()
	s := serve(t)
	s.exec(`ALTER TABLE notes.notes ADD mine text DEFAULT 'not mirrored'; INSERT INTO notes.notes (id, n) VALUES (10, 1), (9, 1)`)
	now := s.get(notesFeed + "?since=now")
	require.Equal(t, "OK", now.HEADERS.Code)
	require.Nil(t, now.UPDATES)

	first := s.get(notesFeed + "?limit=1")
	require.JSONEq(t, `{"notes": [{"_id": "9", "id": 9, "n": 1, "plan": null}]}`, string(first.UPDATES))
	require.True(t, first.PAYLOAD.More)
	s.exec(`UPDATE notes.notes SET n = 2 WHERE id = 9`)
	second := s.get(notesFeed + "?limit=1&since=" + first.PAYLOAD.Cursor)
	require.JSONEq(t, `{"notes": [{"_id": "10", "id": 10, "n": 1, "plan": null}]}`, string(second.UPDATES))

	for _, since := range []string{second.PAYLOAD.Cursor, now.PAYLOAD.Cursor} {
		changed := s.get(notesFeed + "?since=" + since)
		require.JSONEq(t, `{"notes": [{"_id": "9", "n": 2}]}`, string(changed.UPDATES))
		quiet := s.get(notesFeed + "?since=" + changed.PAYLOAD.Cursor)
		require.Nil(t, quiet.UPDATES)
		require.False(t, quiet.PAYLOAD.More)
	}
}

func TestALoadReachesTheFeedOnlyWhereItChangedARecord(t *testing.T) {
	t.Parallel()
	s := serve(t)
	cursor := s.get("/v1/sources/shop/updates?since=now").PAYLOAD.Cursor
	load := func(record string) string {
		require.NoError(t, s.load("users", func(b *store.Batch, began time.Time) {
			b.AddRecords([]json.RawMessage{json.RawMessage(record)}, began)
		}))
		a := s.get("/v1/sources/shop/updates?since=" + cursor)
		cursor = a.PAYLOAD.Cursor
		return string(a.UPDATES)
	}
	require.JSONEq(t, `{"users": [{"_id": "7", "id": 7, "n": null, "plan": {"seats": 5, "trial": true, "name": "pro"}}]}`,
		load(`{"id": 7, "plan": {"seats": 5, "trial": true, "name": "pro"}}`))
	require.Empty(t, load(`{"plan": {"name": "pro", "trial": true, "seats": 5}, "id": 7}`))
	require.JSONEq(t, `{"users": [{"_id": "7", "plan": {"seats": 12, "trial": null}}]}`, load(`{"id": 7, "plan": {"seats": 12, "name": "pro"}}`))
}

func TestAStreamResumesFromLastEventID(t *testing.T) {
	t.Parallel()
	s := serve(t)
	next := s.stream(notesFeed + "?since=now")
	require.Nil(t, next().UPDATES)
	s.exec(`INSERT INTO notes.notes (id, plan) VALUES (1, '{"text": "two\n\nlines"}')`)
	inserted := next()
	require.JSONEq(t, `{"notes": [{"_id": "1", "id": 1, "n": null, "plan": {"text": "two\n\nlines"}}]}`, string(inserted.UPDATES))

	s.exec(`UPDATE notes.notes SET n = 5`)
	resumed := s.stream(notesFeed+"?since=now", "Last-Event-ID", inserted.PAYLOAD.Cursor)
	for _, read := range []func() answer{next, resumed} {
		require.JSONEq(t, `{"notes": [{"_id": "1", "n": 5}]}`, string(read().UPDATES))
	}
}

func TestALongPollWaitsForAChange(t *testing.T) {
	t.Parallel()
	s := serve(t)
	quiet := s.get(notesFeed + "?since=now&wait=1ms")
	require.Nil(t, quiet.UPDATES)
	go func() { _, _ = s.Pool.Exec(t.Context(), `INSERT INTO notes.notes (id) SELECT 1 FROM pg_sleep(0.3)`) }()
	require.Contains(t, string(s.get(notesFeed+"?wait=60s&since="+quiet.PAYLOAD.Cursor).UPDATES), `"_id":"1"`)
}

func TestReadersThatHaveStoppedHoldUpNoWriterReaderOrShutdown(t *testing.T) {
	t.Parallel()
	s := serve(t)
	// Each gets more than its socket holds, and they outnumber the connections.
	s.exec(`INSERT INTO notes.notes (id, plan) VALUES (1, to_jsonb(repeat('x', 256 << 10)))`)
	for range s.Pool.Config().MaxConns + 1 {
		conn, err := net.Dial("tcp", strings.TrimPrefix(s.base, "http://"))
		require.NoError(t, err)
		defer conn.Close()
		require.NoError(t, conn.(*net.TCPConn).SetReadBuffer(16<<10))
		_, err = io.WriteString(conn, "GET "+notesFeed+" HTTP/1.1\r\nHost: localhost\r\nAccept: text/event-stream\r\n\r\n")
		require.NoError(t, err)
		_, err = conn.Read(make([]byte, 1))
		require.NoError(t, err)
	}
	next := s.stream(notesFeed + "?since=now")
	next()
	s.exec(`INSERT INTO notes.notes (id) VALUES (2); ALTER TABLE notes.notes ADD mine text`)
	require.Contains(t, string(next().UPDATES), `"_id":"2"`)

	stopped := make(chan error, 1)
	go func() { stopped <- s.stop() }()
	testenv.Eventually(t, "the server to stop", func() bool { return len(stopped) == 1 })
	require.NoError(t, <-stopped)
}

func TestAnExpiredCursorIsToldToStartOver(t *testing.T) {
	t.Parallel()
	s := serve(t)
	s.exec(`INSERT INTO notes.notes (id) VALUES (1), (2)`)
	inLog, inState := s.get(notesFeed+"?since=now").PAYLOAD.Cursor, s.get(notesFeed+"?limit=1").PAYLOAD.Cursor
	s.exec(`UPDATE notes.notes SET n = 1`)
	_, err := changelog.Prune(t.Context(), s.Pool, 0)
	require.NoError(t, err)

	for _, a := range []answer{
		s.get(notesFeed + "?since=" + inLog),
		s.get(notesFeed + "?since=" + inState),
		s.get(notesFeed, "Accept", "text/event-stream", "Last-Event-ID", inLog),
	} {
		require.Equal(t, []any{http.StatusGone, "GONE"}, []any{a.status, a.HEADERS.Code})
		require.Contains(t, a.PAYLOAD.Error, "start over")
	}
	require.Contains(t, string(s.get(notesFeed).UPDATES), `"n":1`)
}

func TestAMistakeInARequestForUpdatesIsNamed(t *testing.T) {
	t.Parallel()
	s := serve(t)
	for query, want := range map[string]string{
		"since=0": "since", "since=a.b": "since", "since=%00": "since", "since=2026-01-02T03:04:05Z": "since",
		"limit=0": "limit", "limit=10001": "limit", "limit=x": "limit", "wait=2m": "wait", "wait=soon": "wait",
	} {
		a := s.get(notesFeed + "?" + query)
		require.Equal(t, http.StatusBadRequest, a.status, query)
		require.True(t, strings.HasPrefix(a.PAYLOAD.Error, want), a.PAYLOAD.Error)
	}
	require.Equal(t, "NOT_FOUND", s.get("/v1/sources/nope/updates").HEADERS.Code)

	_, header, body := s.open("/freshet-updates.js")
	module, err := io.ReadAll(body)
	require.NoError(t, err)
	require.Equal(t, feed.Module, string(module))
	require.Contains(t, header.Get("Content-Type"), "text/javascript")
}
