package httpapi

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/loaders"
)

const (
	maxRedirects = 10
	// maxRenewals bounds the access tokens that one request tries after its first.
	maxRenewals = 3

	stillComputing = "the answer is still being computed; raise retry.max_attempts, or if this is the answer, " +
		"set responses: [{status: [202], then: accept}]"
)

// Request is one call of the API.
type Request struct {
	// Method is GET when empty, or POST if there is a Body.
	Method string
	// Path is appended to the base URL, unless it is a whole URL. It may have a
	// query. Put outside text into it with Segment or Param.
	Path string
	// Query replaces the parameters of the same names in Path.
	Query url.Values
	// Header and Credentials, like the source's own headers and query, go only
	// to the origin of the base URL.
	Header      http.Header
	Credentials url.Values
	// Body is JSON, unless Header has another Content-Type.
	Body []byte
	// Validator is an earlier Response.Validator. It makes a GET conditional.
	Validator string
	// Reads says that the request changes nothing, though it may not be a GET.
	// A 202 to such a request is no answer yet.
	Reads bool
	// Rules come before what a status means otherwise.
	Rules Rules
	// AnyBody accepts a successful answer that is not JSON, as that to a write may be.
	AnyBody bool
}

// Response is a successful answer.
type Response struct {
	Status int
	Header http.Header
	// Body is valid JSON within the limits, or empty after a 204 or 304. With
	// Request.AnyBody it is empty in place of anything else, too.
	Body []byte
	// Parts is the top level of Body, as checking it has found it. It is nil if
	// there are very many.
	Parts []Part
	// NotModified says that the answer for Request.Validator still holds.
	NotModified bool
	// Validator is empty if the answer cannot be asked for conditionally.
	Validator string
	// SourceTime is a time on the source's clock from before it read the
	// request; zero if it sent no date.
	SourceTime time.Time
	// Outcome is Accept or Empty if a rule has made the answer a success. After Empty there is no Body.
	Outcome Outcome
	// Request names the request for messages, such as "GET /users".
	Request string

	url *url.URL
}

// Part is a member of an object or an element of an array, as it is spelled.
type Part struct{ Key, Value string }

// Do makes a request, following redirects and renewing a refused access token.
// Any status but 2xx and 304 gives an error that wraps a *StatusError, unless a
// rule says otherwise. No error's text holds a secret.
func (c *Client) Do(ctx context.Context, req Request) (*Response, error) {
	target, err := c.resolve(req)
	if err != nil {
		return nil, err
	}
	if req.Method = strings.ToUpper(req.Method); req.Method == "" {
		req.Method = http.MethodGet
		if req.Body != nil {
			req.Method = http.MethodPost
		}
	}
	if req.Method != http.MethodGet {
		req.Validator = ""
	} else {
		req.Reads = true
	}
	for range maxRedirects + 1 {
		resp, err := c.authorized(ctx, req, target)
		if err != nil {
			return nil, err
		}
		location := resp.Header.Get("Location")
		if resp.Status/100 != 3 || resp.Status == http.StatusNotModified || location == "" || resp.Outcome != "" {
			return c.finish(ctx, req, resp)
		}
		if target, err = c.follow(target, location); err != nil {
			return nil, err
		}
		switch keeps := resp.Status == http.StatusTemporaryRedirect || resp.Status == http.StatusPermanentRedirect; {
		case resp.Status == http.StatusSeeOther:
			req.Method, req.Body = http.MethodGet, nil
		case req.Method != http.MethodGet && !keeps && resp.Status != http.StatusMovedPermanently:
			// Going on with a GET would pass for a success that never happened.
			return nil, loaders.Permanent(fmt.Errorf("%s: redirected with %d to %s; use that address",
				resp.Request, resp.Status, c.Redact(target.Host+target.Path)))
		}
	}
	return nil, loaders.Permanent(fmt.Errorf("%s: more than %d redirects; check base_url and the path",
		c.describe(req.Method, target), maxRedirects))
}

// authorized sends a request, and again with a new access token after a 401.
func (c *Client) authorized(ctx context.Context, req Request, target *url.URL) (*Response, error) {
	if c.oauth == nil || !sameOrigin(target, c.base) {
		return c.send(ctx, req, target, "")
	}
	refused := ""
	for renewals := 0; ; renewals++ {
		token, issued, err := c.oauth.token(ctx, refused)
		if err != nil {
			return nil, err
		}
		resp, err := c.send(ctx, req, target, token.Access)
		if err != nil {
			return nil, err
		}
		// Also where a rule takes a 401 for something else, the token may just have expired.
		if resp.Status != http.StatusUnauthorized && resp.Outcome != Denied {
			token.accepted.Store(true)
			return resp, nil
		}
		// A token that never worked has not expired, so another would fare no better.
		worked := token.accepted.Load()
		switch {
		case worked && renewals == maxRenewals:
			return nil, fmt.Errorf("%s: access tokens expire faster than they can be used", resp.Request)
		case !worked && (renewals == maxRenewals || issued && renewals > 0):
			return resp, nil
		}
		refused = token.Access
	}
}

// send makes exactly one exchange and reads its whole answer.
func (c *Client) send(ctx context.Context, req Request, target *url.URL, accessToken string) (*Response, error) {
	name := c.describe(req.Method, target)
	if req.Body != nil && !sameOrigin(target, c.base) {
		return nil, loaders.Permanent(fmt.Errorf(
			"%s: a request's body goes only to the origin of base_url; if the API has moved, change base_url", name))
	}
	session := loaders.SessionFrom(ctx)
	if err := session.Admit(ctx); err != nil {
		return nil, err
	}
	timed, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	out, err := c.build(timed, req, target, accessToken)
	if err != nil {
		return nil, loaders.Permanent(fmt.Errorf("%s: %s", name, c.Redact(err.Error())))
	}
	began := time.Now()
	in, err := c.transport.RoundTrip(out)
	if err != nil {
		session.Observe(0)
		return nil, cmp.Or(ctx.Err(), c.transportError(name, target, err))
	}
	defer in.Body.Close()
	session.Observe(in.StatusCode)

	resp := &Response{Status: in.StatusCode, Header: in.Header, Request: name, url: target}
	if date, err := http.ParseTime(in.Header.Get("Date")); err == nil {
		resp.SourceTime = date.Add(-time.Since(began))
	}
	// A failure's status says enough, whatever becomes of its body.
	if resp.Body, err = c.readBody(timed, in); err != nil && in.StatusCode/100 == 2 {
		return nil, cmp.Or(ctx.Err(), fmt.Errorf("%s: %w", name, err))
	}
	resp.Outcome, err = c.judge(ctx, req.Rules, resp, err == nil)
	return resp, err
}

func (c *Client) build(ctx context.Context, req Request, target *url.URL, accessToken string) (*http.Request, error) {
	header := http.Header{"Accept": {"application/json"}, "Accept-Encoding": {"gzip"}, "User-Agent": {"freshet"}}
	var body io.Reader
	if req.Body != nil {
		body = bytes.NewReader(req.Body)
		header.Set("Content-Type", "application/json")
	}
	address := *target
	if sameOrigin(target, c.base) {
		address.RawQuery = addParams(addParams(address.RawQuery, req.Credentials), c.query)
		maps.Copy(header, c.header)
		if accessToken != "" {
			header.Set("Authorization", "Bearer "+accessToken)
		}
		for name, values := range req.Header {
			for _, value := range values {
				if err := CheckHeaders(map[string]string{name: value}, "the header"); err != nil {
					return nil, errors.New(err.Error())
				}
			}
			header[http.CanonicalHeaderKey(name)] = values
		}
	}
	setConditions(header, req.Validator)
	out, err := http.NewRequestWithContext(ctx, req.Method, address.String(), body)
	if err != nil {
		return nil, err
	}
	out.Header, out.Host = header, cmp.Or(header.Get("Host"), out.Host)
	return out, nil
}

// finish turns the last answer of a request into its result.
func (c *Client) finish(ctx context.Context, req Request, resp *Response) (*Response, error) {
	resp.NotModified = resp.Status == http.StatusNotModified && req.Validator != ""
	failed := resp.Status/100 != 2 && !resp.NotModified
	if until, spent := lastReset(budgets(resp.Header, time.Now()), budget.spent); spent {
		loaders.SessionFrom(ctx).Pause(ctx, until)
	}
	switch {
	case resp.Outcome == Empty:
		resp.Body = nil
		return resp, nil
	case resp.Outcome == Accept:
	case resp.Outcome != "":
		return nil, c.ruledError(ctx, resp)
	case failed:
		return nil, c.statusError(ctx, resp)
	case resp.Status == http.StatusAccepted && req.Reads:
		return nil, askAgain(ctx, resp, c.refusal(resp, nil, stillComputing))
	case resp.NotModified:
		resp.Validator = req.Validator
		return resp, nil
	case req.Method == http.MethodGet:
		resp.Validator = c.validator(resp.Header)
	}
	if err := c.checkJSON(resp); err != nil {
		if !req.AnyBody {
			return nil, err
		}
		resp.Body = nil
	}
	return resp, nil
}

// describe names a request without its query or the base URL's path, either of
// which may hold a secret.
func (c *Client) describe(method string, target *url.URL) string {
	path := target.EscapedPath()
	if sameOrigin(target, c.base) {
		if rest, ok := strings.CutPrefix(path, strings.TrimRight(c.base.EscapedPath(), "/")+"/"); ok {
			path = "/" + rest
		}
	} else {
		path = target.Scheme + "://" + target.Host + path
	}
	const longest = 200
	if path = c.Redact(cmp.Or(path, "/")); len(path) > longest {
		path = path[:longest] + "..."
	}
	return method + " " + path
}

// validator returns an answer's ETag or else, after a line break, which no ETag
// can hold, its Last-Modified.
func (c *Client) validator(header http.Header) string {
	etag, modified := header.Get("ETag"), header.Get("Last-Modified")
	// Dates count in seconds, so a second change within the answer's own second
	// would pass for none.
	at, err := http.ParseTime(modified)
	if now, dateErr := http.ParseTime(header.Get("Date")); err != nil || dateErr == nil && !at.Before(now) {
		modified = ""
	}
	if len(etag) > 512 || strings.ContainsFunc(etag, func(r rune) bool { return r > '~' }) || c.Redact(etag) != etag {
		etag = ""
	}
	if etag != "" {
		// Some servers answer 304 if either condition holds, and the ETag is the exact one.
		return etag
	}
	if modified != "" {
		return "\n" + modified
	}
	return ""
}

func setConditions(header http.Header, validator string) {
	if modified, ok := strings.CutPrefix(validator, "\n"); ok {
		header.Set("If-Modified-Since", modified)
	} else if validator != "" {
		header.Set("If-None-Match", validator)
	}
}
