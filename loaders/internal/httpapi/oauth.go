package httpapi

import (
	"cmp"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/freshet-sync/freshet/loaders"
)

// denialHolds is how long refused credentials are not offered again. Each waiting
// request would otherwise try them, and providers lock accounts for that.
const denialHolds = 10 * time.Second

const tokenRequest = "OAuth2 token request" //nolint:gosec // its name in messages

// passingCodes are the errors of a token endpoint that are not about the credentials, whatever their status.
var passingCodes = []string{"temporarily_unavailable", "server_error", "slow_down", "ratelimited"}

// grant is what the token endpoint last issued.
type grant struct {
	Access  string    `json:"access"`
	Refresh string    `json:"refresh,omitempty"`
	RenewAt time.Time `json:"renew_at,omitzero"`
	// NotBefore is when the endpoint, having refused to renew the grant, takes requests again.
	NotBefore time.Time `json:"not_before,omitzero"`

	// accepted is set once the API has taken Access from this process.
	accepted atomic.Bool
}

func (g *grant) usable(refused string) bool {
	return g != nil && g.Access != "" && g.Access != refused && (g.RenewAt.IsZero() || time.Now().Before(g.RenewAt))
}

// tokenSource shares one OAuth2 grant among all workers through the session.
type tokenSource struct {
	client   *Client
	auth     Auth
	endpoint *url.URL
	// Both derive from the configured secrets. Other secrets thus start a grant
	// of their own, and the database alone does not reveal a token.
	key  string
	seal cipher.AEAD

	current atomic.Pointer[grant]
	// turn is held while renewing, and guards the rest.
	turn chan struct{}
	// unsaved is a grant that could not be stored. Its refresh token may be the
	// only valid one.
	unsaved *grant
	// failure is how the last renewal failed, at failedAt.
	failure  error
	failedAt time.Time
	// style is the way in which the endpoint has taken the client's secret, if it has.
	style oauth2.AuthStyle
}

func newTokenSource(c *Client, a Auth) (*tokenSource, error) {
	for _, value := range []*string{&a.ClientID, &a.ClientSecret, &a.RefreshToken} {
		*value = strings.TrimSpace(*value)
	}
	endpoint, err := c.resolve(Request{Path: a.TokenURL})
	switch {
	case err != nil || !IsAbsolute(a.TokenURL) && !strings.HasPrefix(a.TokenURL, "/"):
		return nil, mistake("must be the URL of the token endpoint, such as https://auth.example.com/oauth/token", "auth", "token_url")
	case a.RefreshToken == "" && a.ClientID == "":
		return nil, mistake("is missing or empty; oauth2 needs it", "auth", "client_id")
	case a.RefreshToken == "" && a.ClientSecret == "":
		return nil, mistake("is missing or empty; oauth2 needs it, or a refresh_token", "auth", "client_secret")
	}
	basic := url.QueryEscape(a.ClientID) + ":" + url.QueryEscape(a.ClientSecret)
	c.Hide(a.ClientSecret, a.RefreshToken, base64.StdEncoding.EncodeToString([]byte(basic)))

	// A refresh token identifies its grant alone, so the rotated one outlives a
	// change of the client's secret or of the endpoint's address.
	material := a.RefreshToken
	if material == "" {
		material = fmt.Sprintf("%q %q %q %q", a.ClientSecret, endpoint, a.Scopes, a.Params)
	}
	derived, err := hkdf.Key(sha256.New, []byte(material), []byte(a.ClientID), "freshet oauth2 grant", 40)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(derived[:32])
	if err != nil {
		return nil, err
	}
	seal, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		return nil, err
	}
	return &tokenSource{
		client: c, auth: a, endpoint: endpoint,
		key: "oauth2:" + hex.EncodeToString(derived[32:]), seal: seal,
		turn: make(chan struct{}, 1),
	}, nil
}

// token returns a grant whose access token is not the refused one, and whether
// this call had it issued.
func (s *tokenSource) token(ctx context.Context, refused string) (g *grant, issued bool, err error) {
	if g = s.current.Load(); g.usable(refused) {
		return g, false, nil
	}
	began := time.Now()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return nil, false, ctx.Err()
	}
	if g = s.current.Load(); g.usable(refused) {
		return g, false, nil
	}
	// Once the endpoint has rotated the refresh token, giving up would lose it.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 4*s.client.timeout+time.Minute)
	defer cancel()
	var failure error
	_, err = loaders.SessionFrom(ctx).Shared(ctx, s.key, func(old []byte) ([]byte, error) {
		if g = cmp.Or(s.unsaved, s.open(old), g, &grant{}); !g.usable(refused) {
			var renewed *grant
			renewed, failure = s.attempt(ctx, g, began)
			if limit, ok := errors.AsType[*loaders.RateLimitError](failure); ok {
				// The workers that wait for this update are past the fleet's pause.
				g = &grant{Access: g.Access, Refresh: g.Refresh, RenewAt: g.RenewAt, NotBefore: limit.Until}
			} else if failure != nil {
				return nil, failure
			} else {
				g, s.unsaved, issued = renewed, renewed, true
			}
		}
		plain, err := json.Marshal(g)
		return s.seal.Seal(nil, nil, plain, nil), err
	})
	if err == nil {
		s.unsaved = nil
	}
	if err = cmp.Or(failure, err); err != nil {
		return nil, false, err
	}
	s.client.secrets.add(false, g.Access, g.Refresh)
	s.current.Store(g)
	return g, issued, nil
}

// attempt renews a grant, unless the endpoint's answer is known: it has asked for
// a wait, has just refused the credentials, or has failed since the caller began to wait.
func (s *tokenSource) attempt(ctx context.Context, old *grant, began time.Time) (*grant, error) {
	switch {
	case s.failedAt.After(began), errors.Is(s.failure, loaders.ErrDenied) && time.Since(s.failedAt) < denialHolds:
		return nil, s.failure
	case time.Now().Before(old.NotBefore):
		return nil, fmt.Errorf("%s: %w", tokenRequest, &loaders.RateLimitError{Until: old.NotBefore})
	}
	renewed, err := s.renew(ctx, old)
	if err != nil {
		s.failure, s.failedAt = err, time.Now()
	}
	return renewed, err
}

func (s *tokenSource) open(sealed []byte) *grant {
	g := &grant{}
	plain, err := s.seal.Open(nil, nil, sealed, nil)
	if err != nil || json.Unmarshal(plain, g) != nil {
		return nil
	}
	s.client.secrets.add(false, g.Access, g.Refresh)
	return g
}

func (s *tokenSource) renew(ctx context.Context, old *grant) (*grant, error) {
	params := url.Values{}
	for name, value := range s.auth.Params {
		params.Set(name, value)
	}
	refresh := s.auth.RefreshToken
	if refresh != "" {
		refresh = cmp.Or(old.Refresh, refresh)
		// This package lets the grant type be replaced, and unlike oauth2.Config
		// it sends further parameters.
		params.Set("grant_type", "refresh_token")
		params.Set("refresh_token", refresh)
	}
	token, err := s.exchange(ctx, params)
	if err != nil {
		return nil, err
	}
	g := &grant{Access: token.AccessToken}
	if refresh != "" {
		g.Refresh = cmp.Or(token.RefreshToken, refresh)
	}
	if !token.Expiry.IsZero() {
		g.RenewAt = token.Expiry.Add(-min(time.Until(token.Expiry)/10, time.Minute))
	}
	return g, nil
}

// exchange sends the client's secret in the header, and in the form only if it
// is refused there. Left to find the way, the package would send the grant again
// after any failure, though the first request may have spent it.
func (s *tokenSource) exchange(ctx context.Context, params url.Values) (token *oauth2.Token, err error) {
	ctx = context.WithValue(ctx, oauth2.HTTPClient, &http.Client{
		Transport:     s.client.transport,
		Timeout:       s.client.timeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	})
	styles := []oauth2.AuthStyle{oauth2.AuthStyleInHeader, oauth2.AuthStyleInParams}
	if s.style != oauth2.AuthStyleAutoDetect {
		styles = []oauth2.AuthStyle{s.style}
	}
	for _, style := range styles {
		config := clientcredentials.Config{
			ClientID: s.auth.ClientID, ClientSecret: s.auth.ClientSecret, TokenURL: s.endpoint.String(), Scopes: s.auth.Scopes,
			EndpointParams: params, AuthStyle: style,
		}
		if token, err = config.Token(ctx); err == nil {
			s.style = style
			return token, nil
		}
		if err = s.explain(err); !errors.Is(err, loaders.ErrDenied) {
			break
		}
	}
	return nil, err
}

func (s *tokenSource) explain(err error) error {
	var answer *oauth2.RetrieveError
	if !errors.As(err, &answer) {
		if wrapped := (*url.Error)(nil); errors.As(err, &wrapped) {
			err = wrapped.Err // without the URL, whose query may hold a secret
		}
		return s.client.transportError(tokenRequest, s.endpoint, err)
	}
	resp := &Response{Status: answer.Response.StatusCode, Header: answer.Response.Header, Body: answer.Body}
	text := fmt.Sprintf("%s: HTTP %d: %s", tokenRequest, resp.Status, s.client.Excerpt(resp.Body))
	if until, ok := refusedUntil(resp); ok {
		return classified{text, []error{&loaders.RateLimitError{Until: until}}}
	}
	if isTransient(resp.Status) || isRateLimit(resp) || slices.Contains(passingCodes, answer.ErrorCode) {
		if until, ok := parseReset(resp.Header.Get("Retry-After"), resp.Header, time.Now()); ok {
			return classified{text, []error{&loaders.RateLimitError{Until: until}}}
		}
		return errors.New(text)
	}
	return classified{text + "; check token_url and the credentials under auth", []error{loaders.ErrDenied}}
}
