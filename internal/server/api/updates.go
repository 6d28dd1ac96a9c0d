package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/internal/changes/feed"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
)

const (
	// keepAlive is shorter than the idle timeouts that proxies default to.
	keepAlive = 15 * time.Second
	// readerTimeout is how long a client may take to receive one page.
	readerTimeout = 2 * time.Minute
	maxWait       = time.Minute
)

func (s *Server) updateRoutes() []route {
	updates := feed.New(s.pool)
	return []route{
		{pattern: "GET /v1/sources/{source}/updates", handle: func(w http.ResponseWriter, r *http.Request) error {
			return s.updates(w, r, updates)
		}},
		{pattern: "GET /freshet-updates.js", handle: serveText("text/javascript", feed.Module), access: anonymous},
		{pattern: "GET /freshet-updates.d.ts", handle: serveText("text/plain", feed.Declarations), access: anonymous},
	}
}

func serveText(mediaType, text string) func(http.ResponseWriter, *http.Request) error {
	return func(w http.ResponseWriter, _ *http.Request) error {
		w.Header().Set("Content-Type", mediaType+"; charset=utf-8")
		_, _ = io.WriteString(w, text) // the client has gone
		return nil
	}
}

// feedRequest is one client's request for updates.
type feedRequest struct {
	feed          *feed.Feed
	source, since string
	limit         int
	wait          time.Duration
}

func (s *Server) updates(w http.ResponseWriter, r *http.Request, f *feed.Feed) error {
	source, err := s.source(r)
	if err != nil {
		return err
	}
	query := r.URL.Query()
	// A browser that reconnects repeats the URL, whose cursor is then the older one.
	q := feedRequest{feed: f, source: source.Name, since: cmp.Or(r.Header.Get("Last-Event-ID"), query.Get("since")), limit: feed.DefaultLimit}
	if query.Has("limit") {
		if q.limit, err = strconv.Atoi(query.Get("limit")); err != nil || q.limit < 1 || q.limit > feed.MaxLimit {
			return failure(http.StatusBadRequest, "limit must be a whole number from 1 to %d", feed.MaxLimit)
		}
	}
	if query.Has("wait") {
		if q.wait, err = config.ParseDuration(query.Get("wait")); err != nil || q.wait < 0 || q.wait > maxWait {
			return failure(http.StatusBadRequest, "wait must be a duration of at most %.0fs, such as 30s", maxWait.Seconds())
		}
	}
	if r.Method == http.MethodGet && strings.Contains(strings.ToLower(strings.Join(r.Header.Values("Accept"), ",")), "text/event-stream") {
		return s.streamUpdates(w, r, q)
	}
	page, err := s.pollUpdates(r.Context(), q)
	if err != nil {
		return cursorFailure(err)
	}
	payload, updates := pageParts(page)
	control := http.NewResponseController(w)
	_ = control.SetWriteDeadline(time.Now().Add(readerTimeout))
	return respond(w, http.StatusOK, payload, updates)
}

// untilStopping returns a context that also ends when shutdown begins.
func (s *Server) untilStopping(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	release := context.AfterFunc(s.stopping, cancel)
	return ctx, func() { release(); cancel() }
}

// pollUpdates returns the next page, waiting up to q.wait for one with updates.
func (s *Server) pollUpdates(ctx context.Context, q feedRequest) (feed.Page, error) {
	page, err := q.feed.Read(ctx, q.source, q.since, q.limit)
	if err != nil || page.Updates != nil || q.wait == 0 {
		return page, err
	}
	ctx, cancel := s.untilStopping(ctx)
	defer cancel()
	defer time.AfterFunc(q.wait, cancel).Stop()
	err = q.feed.Follow(ctx, q.source, page.Cursor, q.limit, maxWait, func(next feed.Page) error {
		if page = next; page.Updates != nil {
			cancel()
		}
		return ctx.Err()
	})
	if ctx.Err() != nil {
		return page, nil
	}
	return page, err
}

func (s *Server) streamUpdates(w http.ResponseWriter, r *http.Request, q feedRequest) error {
	ctx, cancel := s.untilStopping(r.Context())
	defer cancel()
	control := http.NewResponseController(w)
	// Shutdown does not wait for a write to a client that has stopped reading.
	defer context.AfterFunc(s.stopping, func() { _ = control.SetWriteDeadline(time.Now().Add(time.Second)) })()
	started := false
	err := q.feed.Follow(ctx, q.source, q.since, q.limit, keepAlive, func(page feed.Page) error {
		event := []byte(": keep-alive") // its id moves the client's cursor without an event
		if !started || page.Updates != nil {
			payload, updates := pageParts(page)
			body, err := encodeEnvelope(http.StatusOK, payload, updates)
			if err != nil {
				return err
			}
			event = append([]byte("data: "), body...)
		}
		if !started {
			w.Header().Set("Content-Type", "text/event-stream")
			w.Header().Set("X-Accel-Buffering", "no")
			started = true
		}
		_ = control.SetWriteDeadline(time.Now().Add(readerTimeout))
		if _, err := fmt.Fprintf(w, "id: %s\n%s\n\n", page.Cursor, event); err != nil || control.Flush() != nil {
			cancel() // the client has gone
		}
		return ctx.Err()
	})
	switch {
	case !started:
		return cursorFailure(err)
	case errors.Is(err, changelog.ErrExpired):
		body, _ := encodeEnvelope(http.StatusGone, map[string]string{"error": errStartOver.Error()}, nil) // a string always encodes
		_, _ = fmt.Fprintf(w, "data: %s\n\n", body)
	case ctx.Err() == nil:
		s.log.Warn("a stream of updates ended; its client can resume", "source", q.source, "error", err)
	}
	return nil
}

// pageParts returns a page as an envelope takes it.
func pageParts(page feed.Page) (payload, updates any) {
	if page.Updates != nil {
		updates = page.Updates
	}
	return map[string]any{"cursor": page.Cursor, "more": page.More}, updates
}

var errStartOver = failure(http.StatusGone, "the cursor has expired, or is of another source; start over: drop your state and ask without since")

func cursorFailure(err error) error {
	switch {
	case errors.Is(err, changelog.ErrExpired):
		return errStartOver
	case errors.Is(err, changelog.ErrBadCursor):
		return failure(http.StatusBadRequest, `since must be "now" or a PAYLOAD.cursor of this route; leave it out to start over from the current state`)
	}
	return err
}
