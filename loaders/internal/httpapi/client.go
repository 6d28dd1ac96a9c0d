// Package httpapi is the HTTP client that the source types share. It sends one
// JSON request with a source's credentials, keeps to the loader's session, and
// turns what can go wrong into the errors of package loaders.
package httpapi

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/freshet-sync/freshet/loaders"
)

const (
	defaultTimeout       = 30 * time.Second
	defaultMaxResponseMB = 128
	// idleConnections exceeds any sensible concurrency, so that no request pays
	// for a new connection while another is being closed.
	idleConnections = 512
)

// Config says how to reach an API. The comments name the keys of freshet.yaml
// under which New reports mistakes.
type Config struct {
	BaseURL string              // base_url
	Auth    Auth                // auth
	Headers map[string]string   // headers, sent with every request
	Query   map[string][]string // query, added to every request
	// Timeout bounds one request with its body. Zero means 30 seconds.
	Timeout time.Duration // timeout
	// CAFile holds PEM certificates to trust besides the system's.
	CAFile string // ca_file
	// MaxResponseMB bounds a decompressed answer, in MiB. Zero means 128.
	MaxResponseMB int // max_response_mb
}

// Client calls one API. It is safe for concurrent use.
type Client struct {
	base      *url.URL
	baseQuery url.Values // as base_url has it
	header    http.Header
	query     url.Values
	keyParam  string // the one of query that holds an API key
	oauth     *tokenSource
	secrets   secrets
	transport *http.Transport
	timeout   time.Duration
	maxBody   int64
}

// New returns a client, or a *loaders.DefinitionError. It calls no server.
func New(cfg Config) (*Client, error) {
	c := &Client{
		header:  http.Header{},
		query:   url.Values{},
		timeout: cmp.Or(cfg.Timeout, defaultTimeout),
		maxBody: int64(cmp.Or(cfg.MaxResponseMB, defaultMaxResponseMB)) << 20,
	}
	var ok bool
	switch c.base, ok = parseHTTP(cfg.BaseURL); {
	case strings.TrimSpace(cfg.BaseURL) == "":
		return nil, mistake("is missing; give the API's address, such as https://api.example.com", "base_url")
	case !ok:
		return nil, mistake("must be a URL that starts with https:// or http://, such as https://api.example.com", "base_url")
	case cfg.Timeout < 0:
		return nil, mistake("must not be negative", "timeout")
	case cfg.MaxResponseMB < 0 || cfg.MaxResponseMB > 1024:
		return nil, mistake("must be between 1 and 1024", "max_response_mb")
	}
	if err := CheckHeaders(cfg.Headers, "headers"); err != nil {
		return nil, err
	}
	for name, value := range cfg.Headers {
		c.header.Set(name, strings.TrimSpace(value))
	}
	c.query, c.baseQuery = c.base.Query(), c.base.Query()
	for name, values := range cfg.Query {
		c.query[name] = values
	}
	c.HideCredentials(c.header, c.query)
	if user := c.base.User; user != nil && cfg.Auth.Type == "" {
		cfg.Auth.Type, cfg.Auth.Username = "basic", user.Username()
		cfg.Auth.Password, _ = user.Password()
	}
	c.base.User, c.base.RawQuery, c.base.Fragment = nil, "", ""

	var err error
	if c.transport, err = newTransport(cfg.CAFile); err != nil {
		return nil, err
	}
	if err := c.setAuth(cfg.Auth); err != nil {
		return nil, err
	}
	return c, nil
}

// CheckHeaders returns a *loaders.DefinitionError under the given path for a
// header that cannot be sent.
func CheckHeaders(headers map[string]string, path ...string) error {
	for name, value := range headers {
		at := append(path[:len(path):len(path)], name)
		if !httpguts.ValidHeaderFieldName(name) {
			return mistake("is not a valid header name; use letters, digits and hyphens", at...)
		}
		if !httpguts.ValidHeaderFieldValue(strings.TrimSpace(value)) {
			return mistake("holds a line break or control character; remove it", at...)
		}
	}
	return nil
}

func newTransport(caFile string) (*http.Transport, error) {
	transport := &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		DialContext:         (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		ForceAttemptHTTP2:   true,
		HTTP2:               &http.HTTP2Config{SendPingTimeout: 15 * time.Second},
		MaxIdleConnsPerHost: idleConnections,
		IdleConnTimeout:     time.Minute,
		TLSHandshakeTimeout: 10 * time.Second,
		DisableCompression:  true, // readBody decompresses, under its limit
		ReadBufferSize:      32 << 10,

		MaxResponseHeaderBytes: 1 << 20,
	}
	if caFile == "" {
		return transport, nil
	}
	pem, err := os.ReadFile(caFile) //nolint:gosec // the user names the file
	if err != nil {
		return nil, mistake(fmt.Sprintf("cannot be read: %v", err), "ca_file")
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM(pem) {
		return nil, mistake(caFile+" holds no certificate; it must be PEM, with BEGIN CERTIFICATE lines", "ca_file")
	}
	transport.TLSClientConfig = &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
	return transport, nil
}

func mistake(problem string, path ...string) error {
	return &loaders.DefinitionError{Path: path, Problem: problem}
}
