package httpapi

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/freshet-sync/freshet/loaders"
)

// Segment escapes outside text, such as an id, as one segment of a path.
func Segment(text string) string {
	if text == "." || text == ".." {
		return strings.Repeat("%2E", len(text))
	}
	return url.PathEscape(text)
}

// Param escapes outside text as a name or value in a query.
func Param(text string) string {
	return strings.ReplaceAll(url.QueryEscape(text), "+", "%20")
}

// Link turns a link in an answer into a Request.Path that is fit for a cursor:
// relative to the base URL where it can be, and without the parameters that
// hold credentials.
func (c *Client) Link(from *Response, href string) (string, error) {
	target, err := c.follow(from.url, href)
	if err != nil {
		return "", err
	}
	// OData counts a relative link from its service's root, and a server behind a
	// proxy from its own. A path that the request's ends with is the request's.
	if ref, err := url.Parse(strings.TrimSpace(href)); err == nil && ref.Host == "" && strings.Trim(ref.Path, "/") != "" &&
		strings.HasSuffix(from.url.Path, "/"+strings.TrimPrefix(ref.Path, "/")) {
		target.Path, target.RawPath = from.url.Path, from.url.RawPath
	}
	link := target.String()
	if rest, ok := strings.CutPrefix(link, strings.TrimRight(c.base.String(), "/")+"/"); ok {
		return "/" + rest, nil
	}
	return link, nil
}

func (c *Client) follow(from *url.URL, href string) (*url.URL, error) {
	href = strings.TrimSpace(href)
	target, err := from.Parse(href)
	if path, _, _ := strings.Cut(href, "?"); err != nil && !strings.Contains(path, "//") {
		target, err = from.Parse("./" + href) // a colon in a key, as in Logs(10:30)/lines, starts no scheme
	}
	if err != nil || !isHTTP(target) {
		return nil, loaders.Permanent(fmt.Errorf("the source links to %s, which is not an HTTP URL", c.Excerpt([]byte(href))))
	}
	// A server behind a TLS proxy often takes itself for plain HTTP.
	if c.base.Scheme == "https" && target.Scheme == "http" && strings.EqualFold(target.Host, c.base.Host) {
		target.Scheme = "https"
	}
	target.User, target.Fragment = nil, ""
	target.RawQuery = dropParams(escapeLoosely(target.RawQuery), func(name, value string) bool {
		if name == c.keyParam && c.query.Get(name) == value {
			return true
		}
		// At home, an offset or filter that merely equals a secret has to stay.
		return c.secrets.has(value) && (IsCredential(name) || c.query.Has(name) || !sameOrigin(target, c.base))
	})
	return target, nil
}

// resolve returns the URL of a request, still without the source's parameters.
func (c *Client) resolve(req Request) (*url.URL, error) {
	address := req.Path
	if !IsAbsolute(address) {
		base := c.base.String()
		if address != "" && address[0] != '?' {
			base, address = strings.TrimRight(base, "/")+"/", strings.TrimPrefix(address, "/")
		}
		address = base + address
	}
	// Left to itself, url.Parse meets one loose character by escaping the whole
	// path anew, which turns an id's %2F into a slash.
	_, rest, _ := strings.Cut(address, "://")
	if i := strings.IndexAny(rest, "/?"); i >= 0 {
		address = address[:len(address)-len(rest)+i] + escapeLoosely(rest[i:])
	}
	target, ok := parseHTTP(address)
	if !ok {
		return nil, loaders.Permanent(errors.New("the path " + c.Excerpt([]byte(req.Path)) + " does not make a valid URL"))
	}
	target.RawQuery = setParams(target.RawQuery, req.Query)
	return target, nil
}

// IsAbsolute reports whether a Request.Path is a whole URL.
func IsAbsolute(path string) bool {
	start := strings.ToLower(path[:min(len(path), len("https://"))])
	return strings.HasPrefix(start, "http://") || start == "https://"
}

func parseHTTP(address string) (*url.URL, bool) {
	u, err := url.Parse(strings.TrimSpace(address))
	return u, err == nil && isHTTP(u)
}

func isHTTP(u *url.URL) bool {
	return (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != ""
}

func sameOrigin(a, b *url.URL) bool {
	port := func(u *url.URL) string {
		if p := u.Port(); p != "" {
			return p
		}
		if u.Scheme == "https" {
			return "443"
		}
		return "80"
	}
	return a.Scheme == b.Scheme && strings.EqualFold(a.Hostname(), b.Hostname()) && port(a) == port(b)
}

// escapeLoosely escapes the bytes that no URL may hold, and keeps the escapes
// that are there.
func escapeLoosely(s string) string {
	isHex := func(i int) bool { return i < len(s) && strings.IndexByte("0123456789abcdefABCDEF", s[i]) >= 0 }
	var out strings.Builder
	for i := range len(s) {
		b := s[i]
		stray := b == '%' && (!isHex(i+1) || !isHex(i+2))
		if stray || b <= ' ' || b >= 0x7f || strings.IndexByte("\"#<>\\^`{|}", b) >= 0 {
			fmt.Fprintf(&out, "%%%02X", b)
		} else {
			out.WriteByte(b)
		}
	}
	return out.String()
}

// dropParams removes parameters from a query and leaves the others as spelled.
func dropParams(query string, drop func(name, value string) bool) string {
	if query == "" {
		return ""
	}
	return strings.Join(slices.DeleteFunc(strings.Split(query, "&"), func(pair string) bool {
		name, value, _ := strings.Cut(pair, "=")
		name, _ = url.QueryUnescape(name)
		value, _ = url.QueryUnescape(value)
		return drop(name, value)
	}), "&")
}

// setParams puts params in a query, in place of those with the same names.
func setParams(query string, params url.Values) string {
	if len(params) == 0 {
		return query
	}
	query = dropParams(query, func(name, _ string) bool { return params.Has(name) })
	added := strings.ReplaceAll(params.Encode(), "+", "%20")
	return strings.Trim(query+"&"+added, "&")
}

// addParams adds those of params that a query lacks.
func addParams(query string, params url.Values) string {
	if len(params) == 0 {
		return query
	}
	present, _ := url.ParseQuery(query)
	missing := url.Values{}
	for name, values := range params {
		if !present.Has(name) {
			missing[name] = values
		}
	}
	return setParams(query, missing)
}
