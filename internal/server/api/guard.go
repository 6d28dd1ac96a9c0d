package api

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// access says who may use a route.
type access int

const (
	// guarded needs the token or, when none is set, a local client.
	guarded access = iota
	// anonymous is guarded but needs no token: the way to sign in.
	anonymous
	// signed is open if the webhook that the path names checks a signature, and
	// else guarded.
	signed
	// open is for probes.
	open
)

var errNoToken = failure(http.StatusUnauthorized, `send the api_token in the header "Authorization: Bearer TOKEN"`)

func (s *Server) admit(r *http.Request, level access) error {
	switch {
	case level == open || level == signed && s.signedWebhook(r):
		return nil
	case s.config.APIToken == "" && s.localOnly() && !addressedLocally(r):
		return failure(http.StatusForbidden, "without api_token the API answers only direct requests to localhost; set api_token to use another Host or a proxy")
	case fromOtherOrigin(r):
		return failure(http.StatusForbidden, "a page of another origin may not use the API")
	case s.config.APIToken != "" && level != anonymous && !s.authenticated(r):
		return errNoToken
	}
	return nil
}

func (s *Server) signedWebhook(r *http.Request) bool {
	source := s.config.Source(r.PathValue("source"))
	return source != nil && source.Webhooks[r.PathValue("name")].Signed()
}

// localOnly is false for a worker that was told to show its metrics to the network.
func (s *Server) localOnly() bool { return s.role == Full || loopback(s.config.Listen) }

// addressedLocally is false for a page whose own name was pointed at loopback,
// and for what a tunnel or a proxy passes on from elsewhere.
func addressedLocally(r *http.Request) bool {
	forwarded := slices.ContainsFunc([]string{"Forwarded", "X-Forwarded-For", "X-Real-Ip"}, func(name string) bool {
		return r.Header.Get(name) != ""
	})
	return loopback(r.Host) && loopback(r.RemoteAddr) && !forwarded
}

func loopback(hostPort string) bool {
	host := strings.TrimSuffix(strings.ToLower((&url.URL{Host: hostPort}).Hostname()), ".")
	ip, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && ip.Unmap().IsLoopback()
}

// fromOtherOrigin covers reads too, since one with max_age spends requests.
// Only following a link to a page is let through.
func fromOtherOrigin(r *http.Request) bool {
	switch r.Header.Get("Sec-Fetch-Site") {
	case "same-origin":
		return false // also behind a proxy that changes Host
	case "cross-site", "same-site":
		return r.Header.Get("Sec-Fetch-Dest") != "document" || !wantsPage(r)
	}
	origin := r.Header.Get("Origin")
	if origin == "" {
		return false
	}
	parsed, err := url.Parse(origin)
	return err != nil || !strings.EqualFold(parsed.Host, r.Host)
}

func wantsPage(r *http.Request) bool {
	return r.Method == http.MethodGet && !strings.HasPrefix(r.URL.Path, "/v1/") && strings.Contains(r.Header.Get("Accept"), "text/html")
}

func (s *Server) authenticated(r *http.Request) bool {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return strings.EqualFold(scheme, "Bearer") && s.isToken(token) || s.signedIn(r)
}

// isToken compares digests, so that its time shows neither content nor length.
// It ignores the line break that a token read from a file tends to end in.
func (s *Server) isToken(given string) bool {
	given = strings.TrimSpace(given)
	got, want := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(strings.TrimSpace(s.config.APIToken)))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1 && given != ""
}
