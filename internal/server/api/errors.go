package api

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/loaders"
)

// statusError is a failure whose message is meant for the client.
type statusError struct {
	status  int
	message string
}

func (e *statusError) Error() string { return e.message }

// failure returns an error that is answered with the status and the message.
func failure(status int, format string, args ...any) error {
	return &statusError{status: status, message: fmt.Sprintf(format, args...)}
}

// fail answers with an error. An unforeseen one is logged and not shown,
// because a webhook's sender is not trusted with it.
func (s *Server) fail(w http.ResponseWriter, r *http.Request, err error) {
	status, message := explain(err)
	if status == 0 {
		if r.Context().Err() == nil {
			s.log.Error("request failed", "route", r.Pattern, "error", err)
		}
		status, message = http.StatusInternalServerError, "the request failed; the scheduler's log has the cause"
		if outage(err) {
			w.Header().Set("Retry-After", "5")
			status, message = http.StatusServiceUnavailable, "PostgreSQL or Redis does not answer; send the request again"
		}
	}
	if errors.Is(err, errNoToken) {
		w.Header().Set("WWW-Authenticate", `Bearer realm="freshet"`)
		if s.role == Full && wantsPage(r) {
			showSignIn(w, status, r.URL.RequestURI(), "")
			return
		}
	}
	_ = respond(w, status, map[string]string{"error": fmt.Sprintf("%.2000s", message)}, nil) // a string always encodes
}

// explain returns zero for an error that says nothing to the client.
func explain(err error) (status int, message string) {
	if known, ok := errors.AsType[*statusError](err); ok {
		return known.status, known.message
	}
	if unknown, ok := errors.AsType[*engine.UnknownError](err); ok {
		if unknown.Kind == "field" {
			return http.StatusBadRequest, unknown.Error()
		}
		return http.StatusNotFound, unknown.Error()
	}
	if input, ok := errors.AsType[*engine.InputError](err); ok {
		return http.StatusBadRequest, input.Error()
	}
	if mistake, ok := errors.AsType[*loaders.DefinitionError](err); ok {
		return http.StatusConflict, "the source's configuration cannot be applied: " + mistake.Error()
	}
	if reload, ok := errors.AsType[*engine.ReloadError](err); ok {
		if reload.TimedOut {
			return http.StatusGatewayTimeout, reload.Error()
		}
		return http.StatusBadGateway, reload.Error()
	}
	return 0, ""
}

func outage(err error) bool {
	if code := db.Code(err); code != "" {
		return slices.Contains([]string{"08", "53", "57"}, code[:2]) // connection, resources, shutdown
	}
	_, network := errors.AsType[net.Error](err)
	return network || pgconn.SafeToRetry(err) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, context.DeadlineExceeded)
}
