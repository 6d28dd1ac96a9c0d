package probe

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

const (
	maxRequests  = 30
	maxBodyBytes = 128 << 20
	timeout      = 30 * time.Second
)

// client asks one origin, a bounded number of times. Unlike a source's, it shows
// the whole answer with its headers.
type client struct {
	http   *http.Client
	target *url.URL
	// header and query go with every request.
	header  http.Header
	query   url.Values
	secrets *vault

	requests int
	// stopped says why no further request is made.
	stopped error
}

func newClient(target *url.URL, request Request, secrets *vault, written *credentials) (*client, error) {
	c := &client{target: target, header: http.Header{}, query: url.Values{}, secrets: secrets}
	c.http = &http.Client{Timeout: timeout, CheckRedirect: c.checkRedirect}
	c.takeFromURL(target, written)
	if request.TokenVariable != "" {
		if err := c.setToken(request.TokenVariable, written); err != nil {
			return nil, err
		}
	}
	for _, line := range request.Headers {
		if err := c.addHeader(line, written); err != nil {
			return nil, err
		}
	}
	for name, value := range map[string]string{"Accept": "application/json", "User-Agent": "freshet"} {
		if c.header.Get(name) == "" {
			c.header.Set(name, value)
		}
	}
	return c, nil
}

func (c *client) checkRedirect(next *http.Request, earlier []*http.Request) error {
	switch {
	case next.URL.Scheme != c.target.Scheme || next.URL.Host != c.target.Host:
		return fmt.Errorf("it redirects to another origin; if you trust that, run init on %s://%s%s", next.URL.Scheme, next.URL.Host, next.URL.EscapedPath())
	case len(earlier) >= 5:
		return errors.New("it redirects in a loop")
	}
	return nil
}

// page is one answer.
type page struct {
	header  http.Header
	body    gjson.Result
	records []gjson.Result
}

type statusError struct {
	status int
	text   string
}

func (e *statusError) Error() string { return e.text }

// get asks for an escaped path, or for the list if that is empty.
func (c *client) get(ctx context.Context, path string, query url.Values) (*page, error) {
	if c.stopped == nil && c.requests == maxRequests {
		c.stopped = fmt.Errorf("it had made %d requests", maxRequests)
	}
	if c.stopped != nil {
		return nil, c.stopped
	}
	c.requests++
	if path == "" {
		path = c.target.EscapedPath()
	}
	address := c.target.Scheme + "://" + c.target.Host + path
	all := maps.Clone(c.query)
	maps.Copy(all, query)
	response, body, err := c.send(ctx, strings.TrimSuffix(address+"?"+encode(all), "?")) //nolint:bodyclose // send has read and closed it
	switch {
	case err != nil:
		if wrapped, ok := errors.AsType[*url.Error](err); ok {
			err = wrapped.Err // which leaves out the query
		}
		c.stopped = fmt.Errorf("cannot read the source at %s: %w", address, err)
		return nil, c.stopped
	case response.StatusCode/100 != 2:
		err := &statusError{response.StatusCode, fmt.Sprintf("%s answers HTTP %s %s%s", address, response.Status, c.excerpt(body), advice(response.StatusCode))}
		if err.status == http.StatusTooManyRequests {
			c.stopped = err
		}
		return nil, err
	case !json.Valid(body):
		return nil, fmt.Errorf("%s answers HTTP %d, but not with JSON; the answer begins %s", address, response.StatusCode, c.excerpt(body))
	}
	return &page{header: response.Header, body: gjson.ParseBytes(body)}, nil
}

func (c *client) send(ctx context.Context, address string) (*http.Response, []byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, nil, err
	}
	request.Header = c.header.Clone()
	response, err := c.http.Do(request)
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxBodyBytes+1))
	if len(body) > maxBodyBytes {
		err = fmt.Errorf("the answer is past the size limit of %d MiB; add the API's page size to the URL", maxBodyBytes>>20)
	}
	return response, bytes.TrimPrefix(body, []byte("\uFEFF")), err
}

func advice(status int) string {
	switch status {
	case http.StatusUnauthorized, http.StatusForbidden:
		return `; give credentials with --token-env VARIABLE or --header "Name: value"`
	case http.StatusNotFound:
		return "; check the path"
	case http.StatusMethodNotAllowed:
		return "; init sends only GET, so write the file by hand for an API that needs POST"
	}
	return ""
}

func (c *client) excerpt(body []byte) string {
	const longest = 160
	// Redacting far more than is shown keeps the cut from leaving half a secret.
	text := strings.Join(strings.Fields(c.secrets.redact(string(body[:min(len(body), 64<<10)]))), " ")
	if len(text) > longest {
		text = text[:longest] + "..."
	}
	return "`" + text + "`"
}
