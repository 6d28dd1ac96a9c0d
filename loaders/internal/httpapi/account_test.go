package httpapi

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAnAccountIsNamedByNeitherSpellingNorSecret(t *testing.T) {
	t.Parallel()
	account := func(url string, auth Auth) string { return newClient(t, Config{BaseURL: url, Auth: auth}).Account() }
	const base = "https://api.example.com/v1"
	for _, url := range []string{base, "HTTP://API.Example.com:80/v1/", "https://sk_live:@api.example.com:443/v1?api_key=SECRET"} {
		require.Equal(t, "api.example.com/v1", account(url, Auth{}), url)
	}
	require.Equal(t, "api.example.com/v1", account(base, Auth{Type: "basic", Username: "sk_live", Password: "example"}))
	require.Equal(t, "api.example.com/*", account("https://api.example.com/bot1234567890abcdef", Auth{Type: "bearer", Token: "1234567890abcdef"}))

	client := func(id, secret, tenant string) Auth {
		return Auth{Type: "oauth2", TokenURL: "/token", ClientID: id, ClientSecret: secret, Params: map[string]string{"account_id": tenant}}
	}
	require.Equal(t, account(base, client("a", "SECRET-1", "x")), account(base, client("a", "SECRET-2", "x")))
	seen := map[string]bool{}
	for _, other := range []string{
		account(base, Auth{}), account(base+"/acme", Auth{}), account(base+"?shop=2", Auth{}), account("https://api.example.com:8443/v1", Auth{}),
		account(base+"/SECRET-0123456789a", Auth{}), account(base+"/SECRET-0123456789b", Auth{}),
		account(base, client("a", "SECRET", "x")), account(base, client("b", "SECRET", "x")), account(base, client("a", "SECRET", "y")),
	} {
		require.False(t, seen[other], other)
		require.NotContains(t, other, "SECRET")
		seen[other] = true
	}
}
