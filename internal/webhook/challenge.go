package webhook

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"maps"
	"net/http"
	"regexp"
	"strings"
)

// Challenge is a provider's test of a URL. It invalidates nothing.
type Challenge struct {
	// Unsigned says that the provider sends it without a signature or token.
	// Any other challenge has to pass Verify.Check before it is answered.
	Unsigned bool

	header http.Header
	text   string
	object map[string]string // sent in place of text
}

// longestChallenge is far above what providers send.
const longestChallenge = 4096

// Challenge returns the challenge that a request is, or nil.
func (c Config) Challenge(r *http.Request, body []byte) *Challenge {
	if len(body)+len(r.URL.RawQuery) > longestChallenge {
		return nil
	}
	if r.Method != http.MethodPost {
		return visit(r)
	}
	// These two come unsigned, which is let pass only where the webhook is set
	// up for that provider.
	query := r.URL.Query()
	for _, name := range []string{"validationToken", "validationtoken"} { // Microsoft Graph, SharePoint
		if token := query.Get(name); token != "" {
			return &Challenge{Unsigned: c.Verify.kind() == "token", text: token}
		}
	}
	if secret := r.Header.Get("X-Hook-Secret"); secret != "" && emptyBody.Match(body) { // Asana
		return &Challenge{Unsigned: strings.EqualFold(c.Verify.Header, "X-Hook-Signature"), header: http.Header{"X-Hook-Secret": {secret}}}
	}
	document, _ := decode(r.Header, body)
	return c.inBody(r.Header, document)
}

// emptyBody tells a handshake from an event that carries the same header.
var emptyBody = regexp.MustCompile(`^\s*(\{\s*("events"\s*:\s*\[\s*\]\s*)?\})?\s*$`)

// visit answers a GET or a HEAD, which no provider signs.
func visit(r *http.Request) *Challenge {
	query := r.URL.Query()
	for _, name := range []string{"hub.challenge", "challenge"} { // Meta and WebSub; Dropbox and Nylas
		if text := query.Get(name); text != "" {
			return &Challenge{Unsigned: true, text: text}
		}
	}
	if text := r.Header.Get("X-Okta-Verification-Challenge"); text != "" { // with the token of its events
		return &Challenge{object: map[string]string{"verification": text}}
	}
	if r.Method == http.MethodHead { // Trello, Intercom
		return &Challenge{Unsigned: true}
	}
	return nil
}

func (c Config) inBody(header http.Header, document any) *Challenge {
	at := func(path string) string {
		if found := find(document, path); len(found) == 1 {
			return found[0].text
		}
		return ""
	}
	object, _ := document.(map[string]any)
	switch challenge := at("challenge"); {
	case challenge != "" && at("type") == "url_verification": // Slack
		return &Challenge{text: challenge}
	case challenge != "" && header.Get("Smartsheet-Hook-Challenge") != "":
		return &Challenge{object: map[string]string{"smartsheetHookResponse": challenge}}
	case challenge != "" && len(object) == 1: // monday.com
		return &Challenge{object: map[string]string{"challenge": challenge}}
	case at("eventType") == "Microsoft.EventGrid.SubscriptionValidationEvent":
		return &Challenge{object: map[string]string{"validationResponse": at("data.validationCode")}}
	case at("event") == "endpoint.url_validation" && c.Verify.kind() == "hmac": // Zoom
		// The answer is a signature of the sender's text, so only one who could
		// sign the request may have it.
		token := at("payload.plainToken")
		mac := hmac.New(sha256.New, []byte(c.Verify.Secret[0]))
		mac.Write([]byte(token))
		return &Challenge{object: map[string]string{"plainToken": token, "encryptedToken": hex.EncodeToString(mac.Sum(nil))}}
	}
	return nil
}

// Answer writes what the provider expects. That repeats the sender's text, so
// it is of a type that no browser runs.
func (c *Challenge) Answer(w http.ResponseWriter) {
	header := w.Header()
	maps.Copy(header, c.header)
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("Content-Security-Policy", "sandbox; default-src 'none'")
	body, kind := []byte(c.text), "text/plain; charset=utf-8"
	if c.object != nil {
		body, _ = json.Marshal(c.object) // strings always encode
		kind = "application/json"
	}
	header.Set("Content-Type", kind)
	_, _ = w.Write(body) // the sender has gone
}
