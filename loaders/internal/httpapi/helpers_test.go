package httpapi

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/loaders"
)

// fleet is a session that several clients share, as workers share a database.
type fleet struct {
	mu       sync.Mutex
	admitted int
	statuses []int
	paused   time.Time

	sharing   sync.Mutex
	shared    map[string][]byte
	storeFail error
}

func (f *fleet) context(t *testing.T) context.Context { return loaders.WithSession(t.Context(), f) }

func (f *fleet) Warn(string) {}

func (f *fleet) Admit(context.Context) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.admitted++
	return nil
}

func (f *fleet) Observe(status int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.statuses = append(f.statuses, status)
}

func (f *fleet) Pause(_ context.Context, until time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.paused = until
}

func (f *fleet) Shared(_ context.Context, key string, update func([]byte) ([]byte, error)) ([]byte, error) {
	f.sharing.Lock()
	defer f.sharing.Unlock()
	value, err := update(f.shared[key])
	if err = errors.Join(err, f.storeFail); err != nil {
		return nil, err
	}
	if f.shared == nil {
		f.shared = map[string][]byte{}
	}
	f.shared[key] = value
	return value, nil
}

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func newClient(t *testing.T, cfg Config) *Client {
	client, err := New(cfg)
	require.NoError(t, err)
	return client
}

// answer makes one request of a server that always answers the same.
func answer(t *testing.T, session *fleet, status int, body string, header ...string) (*Response, error) {
	url := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		for i := 0; i < len(header); i += 2 {
			w.Header().Add(header[i], header[i+1])
		}
		w.WriteHeader(status)
		_, _ = w.Write([]byte(body))
	})
	return newClient(t, Config{BaseURL: url, MaxResponseMB: 1}).Do(session.context(t), Request{Path: "/things"})
}

// class names what the engine will do about an error.
func class(err error) string {
	var limit *loaders.RateLimitError
	switch {
	case err == nil:
		return "ok"
	case errors.As(err, &limit):
		return "wait"
	case errors.Is(err, loaders.ErrDenied):
		return "denied"
	case errors.Is(err, loaders.ErrNotFound):
		return "not found"
	case errors.Is(err, loaders.ErrPermanent):
		return "permanent"
	case errors.Is(err, loaders.ErrUnreachable):
		return "unreachable"
	}
	return "retry"
}
