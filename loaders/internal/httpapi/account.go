package httpapi

import (
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// accountParam matches the fields of a token request that choose an account.
var accountParam = regexp.MustCompile(`(?i)account|tenant|org|realm|subject|user_?(name|id)?$`)

// Account returns the value for loaders.Source.Account: the base URL without
// what can be spelled in two ways, and the parts of auth that name an account.
// It holds no secret, and rotating one does not change it.
func (c *Client) Account() string {
	parts := []string{c.place(c.base)}
	add := func(name, value string) {
		if !IsCredential(name) && name != c.keyParam {
			parts = append(parts, name+"="+c.discreet(value))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.baseQuery)) {
		add(name, strings.Join(c.baseQuery[name], ","))
	}
	// With a refresh token, the client is an application that serves many accounts.
	if c.oauth != nil && c.oauth.auth.RefreshToken == "" {
		auth := c.oauth.auth
		parts = append(parts, "token_url="+c.place(c.oauth.endpoint))
		add("client_id", auth.ClientID)
		for _, name := range slices.Sorted(maps.Keys(auth.Params)) {
			if accountParam.MatchString(name) {
				add(name, auth.Params[name])
			}
		}
	}
	return strings.Join(parts, " ")
}

func (c *Client) place(u *url.URL) string {
	host := strings.TrimSuffix(strings.ToLower(u.Host), map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
	parts := []string{strings.TrimRight(host, ".:")}
	for segment := range strings.SplitSeq(u.Path, "/") {
		if segment != "" {
			parts = append(parts, c.discreet(segment))
		}
	}
	return strings.Join(parts, "/")
}

// discreet leaves out a known secret. Other long text may be a key as well as an
// account's id, so it counts by its digest.
func (c *Client) discreet(text string) string {
	const shortestKey = 16
	switch {
	case c.secrets.has(text) && len(text) >= shortestKey/2, len(text) >= shortestKey && c.Redact(text) != text:
		return "*"
	case len(text) < shortestKey:
		return text
	}
	sum := sha256.Sum256([]byte(text))
	return "#" + hex.EncodeToString(sum[:6])
}
