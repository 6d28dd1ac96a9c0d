package api

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/internal/config"
)

const (
	maxBody     = 4 << 20
	bodyTimeout = 30 * time.Second
	lingerTime  = 5 * time.Second
	lingerBytes = 256 << 20
)

// route is one row of the route table. Every route under /v1 is also in
// openapi.yaml.
type route struct {
	pattern string // as for http.ServeMux
	// handle returns an error only before it has written anything.
	handle func(http.ResponseWriter, *http.Request) error
	access access
	worker bool // a worker serves it too
}

// routes returns the route table.
func (s *Server) routes() []route {
	return slices.Concat(
		s.probeRoutes(),
		s.signInRoutes(),
		s.queueRoutes(),
		s.invalidationRoutes(),
		s.runRoutes(),
		s.verifyRoutes(),
		s.readRoutes(),
		s.editRoutes(),
		s.outboxRoutes(),
		s.openAPIRoutes(),
		s.updateRoutes(),
		s.monitoringRoutes(),
	)
}

// plain adapts a handler that writes its own errors.
func plain(handler http.Handler) func(http.ResponseWriter, *http.Request) error {
	return func(w http.ResponseWriter, r *http.Request) error {
		handler.ServeHTTP(w, r)
		return nil
	}
}

// handler guards a route and reads its body, so that no route can forget to.
func (s *Server) handler(rt route) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err := s.admit(r, rt.access)
		if err == nil {
			err = bufferBody(w, r)
		}
		if err != nil {
			s.refuse(w, r, err)
		} else if err := rt.handle(w, r); err != nil {
			s.fail(w, r, err)
		}
	})
}

// refuse answers at once and then discards the body for a moment. Many clients
// read nothing until they have sent it all, and would see only a broken pipe.
func (s *Server) refuse(w http.ResponseWriter, r *http.Request, err error) {
	control := http.NewResponseController(w)
	if r.ContentLength == 0 || control.EnableFullDuplex() != nil {
		s.fail(w, r, err)
		return
	}
	w.Header().Set("Connection", "close")
	s.fail(w, r, err)
	if control.Flush() == nil && control.SetReadDeadline(time.Now().Add(lingerTime)) == nil {
		_, _ = io.CopyN(io.Discard, r.Body, lingerBytes) // the connection is closed anyway
	}
}

var errTooLarge = failure(http.StatusRequestEntityTooLarge, "the body is larger than %d MiB; send less in one request", maxBody>>20)

func bufferBody(w http.ResponseWriter, r *http.Request) error {
	if r.ContentLength == 0 {
		return nil
	}
	if r.ContentLength > maxBody {
		return errTooLarge
	}
	// The server has no read timeout of its own, which would end streams.
	control := http.NewResponseController(w)
	_ = control.SetReadDeadline(time.Now().Add(bodyTimeout))
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBody))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return errTooLarge
	} else if err != nil {
		return failure(http.StatusBadRequest, "the body was cut short, or took over %s to arrive", bodyTimeout)
	}
	_ = control.SetReadDeadline(time.Time{})
	r.Body = io.NopCloser(bytes.NewReader(body))
	return nil
}

func (s *Server) noRoute(w http.ResponseWriter, r *http.Request) error {
	var allowed []string
	other := r.Clone(r.Context())
	for _, other.Method = range []string{http.MethodGet, http.MethodPost, http.MethodPatch, http.MethodDelete} {
		if _, pattern := s.mux.Handler(other); pattern != "/" {
			allowed = append(allowed, other.Method)
		}
	}
	switch {
	case len(allowed) > 0:
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		return failure(http.StatusMethodNotAllowed, "%s takes %s, not %s", r.URL.Path, strings.Join(allowed, " or "), r.Method)
	case s.role == Worker:
		return failure(http.StatusNotFound, "a worker serves only /metrics, /healthz and /readyz; the API is on the scheduler")
	}
	return failure(http.StatusNotFound, "there is no route %s; /openapi.yaml lists them", r.URL.Path)
}

// source returns the source that the path names, or a 404.
func (s *Server) source(r *http.Request) (*config.Source, error) {
	name := r.PathValue("source")
	if source := s.config.Source(name); source != nil {
		return source, nil
	}
	names := make([]string, len(s.config.Sources))
	for i := range names {
		names[i] = s.config.Sources[i].Name
	}
	return nil, failure(http.StatusNotFound, "unknown source %q%s", name, config.Hint(name, names))
}
