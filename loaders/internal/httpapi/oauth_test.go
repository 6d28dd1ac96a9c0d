package httpapi

import (
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// provider issues numbered tokens, and accepts only the latest of each kind.
type provider struct {
	url string

	mu       sync.Mutex
	issued   int
	denied   int
	revoked  bool
	refusing bool
	lifetime int
	form     string
}

func newProvider(t *testing.T) *provider {
	p := &provider{lifetime: 3600}
	p.url = serve(t, func(w http.ResponseWriter, r *http.Request) {
		p.mu.Lock()
		defer p.mu.Unlock()
		w.Header().Set("Content-Type", "application/json")
		if r.URL.Path != "/token" {
			if p.revoked || p.refusing || r.Header.Get("Authorization") != fmt.Sprint("Bearer access-", p.issued) {
				w.WriteHeader(http.StatusUnauthorized)
			}
			fmt.Fprintf(w, "%q", r.Header.Get("Authorization"))
			return
		}
		_, secret, _ := r.BasicAuth()
		refresh := r.FormValue("refresh_token")
		if secret != "client-secret" || r.FormValue("grant_type") == "refresh_token" && refresh != fmt.Sprint("refresh-", p.issued) {
			p.denied++
			w.WriteHeader(http.StatusBadRequest)
			fmt.Fprintf(w, `{"error":"invalid_grant","error_description":"%s %s"}`, refresh, r.FormValue("client_secret"))
			return
		}
		p.issued, p.revoked, p.form = p.issued+1, false, r.PostForm.Encode()
		fmt.Fprintf(w, `{"access_token":"access-%d","refresh_token":"refresh-%[1]d","expires_in":%d}`, p.issued, p.lifetime)
	})
	return p
}

func (p *provider) client(t *testing.T, refresh string) *Client {
	return newClient(t, Config{BaseURL: p.url, Auth: Auth{
		Type: "oauth2", TokenURL: p.url + "/token", ClientID: "app", ClientSecret: "client-secret", RefreshToken: refresh,
		Scopes: []string{"a", "b"}, Params: map[string]string{"audience": "api"},
	}})
}

func (p *provider) with(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

func TestAnExpiredTokenIsRenewedOnceForAllWorkers(t *testing.T) {
	t.Parallel()
	for refresh, form := range map[string]string{
		"":          "audience=api&grant_type=client_credentials&scope=a+b",
		"refresh-0": "audience=api&grant_type=refresh_token&refresh_token=refresh-2&scope=a+b",
	} {
		p, session := newProvider(t), &fleet{}
		workers := []*Client{p.client(t, refresh), p.client(t, refresh), p.client(t, refresh)}
		for round := 1; round <= 3; round++ {
			var all sync.WaitGroup
			for i := range 12 {
				all.Go(func() {
					_, err := workers[i%3].Do(session.context(t), Request{Path: "/users"})
					assert.NoError(t, err)
				})
			}
			all.Wait()
			p.with(func() {
				require.Equal(t, round, p.issued)
				p.revoked = true
			})
		}
		require.Equal(t, form, p.form)
	}
}

func TestARotatedRefreshTokenOutlivesTheProcessAndIsStoredEncrypted(t *testing.T) {
	t.Parallel()
	p, session := newProvider(t), &fleet{}
	for range 3 {
		_, err := p.client(t, "refresh-0").Do(session.context(t), Request{})
		require.NoError(t, err)
		p.with(func() { p.revoked = true })
	}
	require.Len(t, session.shared, 1)
	for key, value := range session.shared {
		require.NotRegexp(t, "refresh-|access-|client-secret", key+string(value))
	}
}

func TestARotatedRefreshTokenSurvivesAFailureToStoreIt(t *testing.T) {
	t.Parallel()
	p, session := newProvider(t), &fleet{storeFail: errors.New("database down")}
	client := p.client(t, "refresh-0")
	_, err := client.Do(session.context(t), Request{})
	require.ErrorContains(t, err, "database down")
	session.storeFail = nil
	_, err = client.Do(session.context(t), Request{})
	require.NoError(t, err)

	p.with(func() { p.revoked = true })
	_, err = p.client(t, "refresh-0").Do(session.context(t), Request{})
	require.NoError(t, err)
}

func TestATokenPastItsLifetimeIsRenewedWithoutARefusal(t *testing.T) {
	t.Parallel()
	p, session := newProvider(t), &fleet{}
	p.with(func() { p.lifetime = -1 })
	client := p.client(t, "")
	for range 2 {
		_, err := client.Do(session.context(t), Request{})
		require.NoError(t, err)
	}
	require.Equal(t, []int{200, 200}, session.statuses)
	p.with(func() { require.Equal(t, 2, p.issued) })
}

func TestRefusedOAuth2CredentialsAreDeniedWithoutBeingShown(t *testing.T) {
	t.Parallel()
	p := newProvider(t)
	_, err := p.client(t, "refresh-stolen").Do(t.Context(), Request{})
	require.Equal(t, "denied", class(err))
	require.ErrorContains(t, err, "invalid_grant")
	require.NotRegexp(t, "refresh-stolen|client-secret", err.Error())

	p.with(func() { p.refusing = true })
	_, err = p.client(t, "").Do(t.Context(), Request{})
	require.Equal(t, "denied", class(err))
	require.NotContains(t, err.Error(), "access-")
	p.with(func() { require.Equal(t, 2, p.issued, "one renewal, not a loop") })
}

func TestRefusedOAuth2CredentialsAreNotOfferedAgainForEachRequest(t *testing.T) {
	t.Parallel()
	p := newProvider(t)
	client := p.client(t, "refresh-revoked")
	for range 20 {
		_, err := client.Do(t.Context(), Request{})
		require.Equal(t, "denied", class(err))
	}
	p.with(func() { require.Equal(t, 2, p.denied, "the secret is tried in the header and in the form") })
}

func TestATokenEndpointThatFailsIsNotSentTheGrantAgainAtOnce(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		status                 int
		body, retryAfter, want string
	}{
		"unavailable":      {503, "", "3600", "wait"},
		"failing":          {500, "", "", "retry"},
		"busy":             {400, `{"error":"temporarily_unavailable"}`, "", "retry"},
		"a garbled answer": {200, `{"access_token":`, "", "retry"},
	} {
		var requests atomic.Int32
		p, session := &provider{}, &fleet{}
		p.url = serve(t, func(w http.ResponseWriter, _ *http.Request) {
			requests.Add(1)
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set("Retry-After", c.retryAfter)
			w.WriteHeader(c.status)
			fmt.Fprint(w, c.body)
		})
		_, err := p.client(t, "refresh-0").Do(session.context(t), Request{})
		require.Equal(t, c.want, class(err), name)
		if c.want == "wait" {
			_, err = p.client(t, "refresh-0").Do(session.context(t), Request{})
			require.Equal(t, "wait", class(err), "another worker")
		}
		require.EqualValues(t, 1, requests.Load(), name)
	}
}

func TestTheSecretGoesInTheFormOnceTheHeaderIsRefused(t *testing.T) {
	t.Parallel()
	var requests atomic.Int32
	p := &provider{}
	p.url = serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		if r.URL.Path == "/token" && requests.Add(1) > 0 && r.FormValue("client_secret") == "" {
			w.WriteHeader(http.StatusUnauthorized)
		}
		fmt.Fprint(w, `{"access_token":"access","expires_in":-1}`)
	})
	client := p.client(t, "")
	for range 2 {
		_, err := client.Do(t.Context(), Request{})
		require.NoError(t, err)
	}
	require.EqualValues(t, 2+1, requests.Load())
}

func TestAnExpiredTokenIsRenewedBeforeARuleCallsTheRecordGone(t *testing.T) {
	t.Parallel()
	p := newProvider(t)
	client := p.client(t, "refresh-0")
	rules, err := CompileRules([]Rule{{Status: []int{401}, Then: Gone}})
	require.NoError(t, err)
	for range 2 {
		_, err := client.Do(t.Context(), Request{Rules: rules})
		require.NoError(t, err)
		p.with(func() { p.revoked = true })
	}
	p.with(func() { p.refusing = true })
	_, err = client.Do(t.Context(), Request{Rules: rules})
	require.Equal(t, "not found", class(err))
}
