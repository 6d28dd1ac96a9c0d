package httpapi

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/loaders"
)

// StatusError is an answer with a status that is no success. It wraps
// loaders.ErrNotFound for 404 and 410, ErrDenied for 401, a *RateLimitError if
// the source says when to come back, nothing if a retry may help, and else
// ErrPermanent.
type StatusError struct {
	Status int
	Header http.Header
	// Body is as the source sent it, so it may hold secrets. JSON says whether
	// it is valid JSON within the limits.
	Body []byte
	JSON bool

	text  string
	class error
}

func (e *StatusError) Error() string { return e.text }
func (e *StatusError) Unwrap() error { return e.class }

// refusal returns an answer as an error of a class, with advice if there is any.
func (c *Client) refusal(resp *Response, class error, advice string) *StatusError {
	e := &StatusError{
		Status: resp.Status,
		Header: resp.Header,
		Body:   resp.Body,
		JSON:   scan(resp.Body, nil) == nil,
		text:   strings.TrimSpace(fmt.Sprintf("%s: HTTP %d %s", resp.Request, resp.Status, http.StatusText(resp.Status))),
		class:  class,
	}
	if len(resp.Body) > 0 {
		e.text += ": " + c.Excerpt(resp.Body)
	}
	if advice != "" {
		e.text += "; " + advice
	}
	return e
}

// askAgain returns an error that is retried, once the answer's Retry-After has
// passed. That concerns this request alone, so the fleet is not paused.
func askAgain(ctx context.Context, resp *Response, err error) error {
	const longest = time.Minute // the call holds one of the worker's slots
	if until, ok := parseReset(resp.Header.Get("Retry-After"), resp.Header, time.Now()); ok {
		select {
		case <-time.After(min(time.Until(until), longest)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return err
}

func (c *Client) statusError(ctx context.Context, resp *Response) error {
	e := c.refusal(resp, nil, "")
	until, limited := refusedUntil(resp)
	refused := resp.Status == http.StatusUnauthorized || resp.Status == http.StatusForbidden
	switch {
	case limited:
		e.class = &loaders.RateLimitError{Until: until}
	case isRateLimit(resp):
		// With no time given, attempts are what keeps this from going on for ever.
		loaders.SessionFrom(ctx).Pause(ctx, time.Now().Add(time.Second))
		e.text += "; set or lower rate_limit"
	case refused && !sameOrigin(resp.url, c.base):
		e.class = loaders.ErrPermanent
		e.text += "; credentials go only to the origin of base_url"
	case resp.Status == http.StatusUnauthorized:
		e.class = loaders.ErrDenied
		e.text += "; check the source's auth"
	case resp.Status == http.StatusNotFound || resp.Status == http.StatusGone:
		e.class = loaders.ErrNotFound
	case !isTransient(resp.Status):
		// That includes 403, which often concerns one record and not the credentials.
		e.class = loaders.ErrPermanent
	}
	return e
}

func isTransient(status int) bool {
	switch status {
	case http.StatusRequestTimeout, http.StatusLocked, http.StatusTooEarly, http.StatusTooManyRequests:
		return true
	case http.StatusNotImplemented, http.StatusHTTPVersionNotSupported:
		return false
	}
	return status >= 500
}

// transportError explains a request that got no answer.
func (c *Client) transportError(name string, target *url.URL, err error) error {
	var (
		network     *net.OpError
		certificate *tls.CertificateVerificationError
		notTLS      tls.RecordHeaderError
	)
	cause := c.Redact(err.Error())
	switch {
	case errors.As(err, &certificate):
		return fmt.Errorf("%s: %w", name, classified{
			fmt.Sprintf("the certificate of %s is not trusted (%s); name its authority in ca_file", target.Host, cause),
			[]error{loaders.ErrUnreachable, loaders.ErrPermanent},
		})
	case errors.As(err, &notTLS):
		return fmt.Errorf("%s: %w", name, classified{
			target.Host + " does not speak TLS; check whether its address should start with http://",
			[]error{loaders.ErrUnreachable, loaders.ErrPermanent},
		})
	case errors.As(err, &network) && (network.Op == "dial" || network.Op == "proxyconnect"):
		return fmt.Errorf("%s: %w at %s: %s", name, loaders.ErrUnreachable, target.Host, cause)
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("%s: timeout: no answer within %s", name, c.timeout)
	}
	return fmt.Errorf("%s: no answer: %s", name, cause)
}

// classified is an error of several classes, none of which shows in its text.
type classified struct {
	text    string
	classes []error
}

func (e classified) Error() string   { return e.text }
func (e classified) Unwrap() []error { return e.classes }
