package webhook

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha1" //nolint:gosec // some providers still sign with HMAC-SHA1, which is unbroken
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

const defaultTolerance = 5 * time.Minute

var algorithms = map[string]func() hash.Hash{"sha1": sha1.New, "sha256": sha256.New, "sha512": sha512.New}

// claim is what a delivery's headers say about its body.
type claim struct {
	header        string // that carries the signatures
	signatures    [][]byte
	before, after string // signed together with the body
	timestamp     string
	timed         bool
}

// Check returns nil if one of the secrets signed the body, recently where the
// scheme has a timestamp. Its error is safe to show to the sender.
func (v Verify) Check(header http.Header, body []byte, now time.Time) error {
	if v.kind() == "token" {
		return v.checkToken(header, body)
	}
	c := v.claim(header)
	switch {
	case c.header == "" || algorithms[v.algorithm()] == nil:
		return errors.New("the webhook's verify settings are incomplete")
	case len(c.signatures) == 0:
		return fmt.Errorf("the header %s is missing or holds no signature", c.header)
	case !v.signed(c, body):
		return fmt.Errorf("the signature in %s does not match; check the secret, and that nothing changed the body on its way", c.header)
	case !c.timed:
		return nil
	}
	at, ok := parseTimestamp(c.timestamp)
	if !ok {
		return errors.New("the signed timestamp is missing or is not a time")
	}
	tolerance := cmp.Or(v.Tolerance, defaultTolerance)
	if now.Sub(at).Abs() > tolerance {
		return fmt.Errorf("the signed timestamp is more than %s from now; check both clocks", tolerance)
	}
	return nil
}

// checkToken wants the token wherever the field is, since each element of an
// array may be an event from another subscription.
func (v Verify) checkToken(header http.Header, body []byte) error {
	tokens := header.Values(v.Header)
	if v.Field != "" {
		document, _ := decode(header, body) // what cannot be read has no token
		for _, found := range find(document, v.Field) {
			tokens = append(tokens, found.text)
		}
	}
	wrong := func(token string) bool {
		given := sha256.Sum256([]byte(token)) // hides the secret's length
		return token == "" || !slices.ContainsFunc(v.Secret, func(secret string) bool {
			want := sha256.Sum256([]byte(secret))
			return hmac.Equal(given[:], want[:])
		})
	}
	if len(tokens) == 0 || slices.ContainsFunc(tokens, wrong) {
		return fmt.Errorf("the token in %s is missing or is not the secret", cmp.Or(v.Field, v.Header))
	}
	return nil
}

func (v Verify) signed(c claim, body []byte) bool {
	for _, secret := range v.Secret {
		key := []byte(secret)
		if v.kind() == "standard" {
			key = standardKey(secret)
		}
		if len(key) == 0 {
			continue
		}
		mac := hmac.New(algorithms[v.algorithm()], key)
		mac.Write([]byte(c.before))
		mac.Write(body)
		mac.Write([]byte(c.after))
		sum := mac.Sum(nil)
		for _, signature := range c.signatures {
			if hmac.Equal(sum, signature) {
				return true
			}
		}
	}
	return false
}

func (v Verify) claim(header http.Header) claim {
	switch v.kind() {
	case "github":
		c := claim{header: "X-Hub-Signature-256"}
		if text, ok := strings.CutPrefix(header.Get(c.header), "sha256="); ok {
			c.add(text, "hex")
		}
		return c
	case "stripe":
		return stripeClaim(header)
	case "standard":
		return standardClaim(header)
	case "hmac":
		return v.genericClaim(header)
	}
	return claim{}
}

// stripeClaim reads "t=1700000000,v1=...,v1=...". Only v1 counts, so that a
// sender cannot choose a weaker scheme.
func stripeClaim(header http.Header) claim {
	c := claim{header: "Stripe-Signature", timed: true}
	for part := range strings.SplitSeq(header.Get(c.header), ",") {
		switch key, value, _ := strings.Cut(strings.TrimSpace(part), "="); key {
		case "t":
			c.timestamp = value
		case "v1":
			c.add(value, "hex")
		}
	}
	c.before = c.timestamp + "."
	return c
}

// standardClaim reads "v1,... v1,...". Svix sends the same scheme under
// headers with its own name.
func standardClaim(header http.Header) claim {
	family := "Webhook-"
	if header.Get("Webhook-Signature") == "" && header.Get("Svix-Signature") != "" {
		family = "Svix-"
	}
	c := claim{header: family + "Signature", timed: true, timestamp: header.Get(family + "Timestamp")}
	c.before = header.Get(family+"Id") + "." + c.timestamp + "."
	for part := range strings.FieldsSeq(header.Get(c.header)) {
		if text, ok := strings.CutPrefix(part, "v1,"); ok {
			c.add(text, "base64")
		}
	}
	return c
}

func (v Verify) genericClaim(header http.Header) claim {
	c := claim{header: v.Header, timed: v.TimestampHeader != "", timestamp: header.Get(v.TimestampHeader)}
	before, after, _ := strings.Cut(v.template(), "{body}")
	c.before = strings.ReplaceAll(before, "{timestamp}", c.timestamp)
	c.after = strings.ReplaceAll(after, "{timestamp}", c.timestamp)
	if text, found := strings.CutPrefix(header.Get(v.Header), cmp.Or(v.Prefix, v.algorithm()+"=")); found || v.Prefix == "" {
		c.add(text, strings.ToLower(v.Encoding))
	}
	return c
}

func (c *claim) add(text, encoding string) {
	if signature, err := hex.DecodeString(text); err == nil && len(signature) > 0 && encoding != "base64" {
		c.signatures = append(c.signatures, signature)
	}
	if signature := decodeBase64(text); len(signature) > 0 && encoding != "hex" {
		c.signatures = append(c.signatures, signature)
	}
}

func (v Verify) kind() string { return strings.ToLower(v.Type) }

func (v Verify) algorithm() string {
	return cmp.Or(strings.ReplaceAll(strings.ToLower(v.Algorithm), "-", ""), "sha256")
}

func (v Verify) template() string {
	if v.TimestampHeader != "" {
		return cmp.Or(v.Signed, "{timestamp}.{body}")
	}
	return cmp.Or(v.Signed, "{body}")
}

func standardKey(secret string) []byte { return decodeBase64(strings.TrimPrefix(secret, "whsec_")) }

// decodeBase64 accepts both alphabets, padded or not. It returns nil for other text.
func decodeBase64(text string) []byte {
	for _, encoding := range []*base64.Encoding{base64.RawStdEncoding, base64.RawURLEncoding} {
		if decoded, err := encoding.DecodeString(strings.TrimRight(text, "=")); err == nil {
			return decoded
		}
	}
	return nil
}

// parseTimestamp reads epoch seconds, epoch milliseconds or RFC 3339.
func parseTimestamp(text string) (time.Time, bool) {
	n, err := strconv.ParseInt(text, 10, 64)
	switch {
	case err != nil:
		at, err := time.Parse(time.RFC3339, text)
		return at, err == nil
	case n > 1e11:
		return time.UnixMilli(n), true
	}
	return time.Unix(n, 0), true
}
