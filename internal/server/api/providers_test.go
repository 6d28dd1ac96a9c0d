package api_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/internal/webhook"
)

const hooks = " /v1/sources/shop/webhooks/"

// providers adds a webhook for each way to sign, on an API that needs a token.
func providers(c *config.Config) {
	c.APIToken = "token"
	secret := []string{"hush"}
	for name, verify := range map[string]webhook.Verify{
		"slack": {Type: "hmac", Secret: secret, Header: "X-Signature", Prefix: "v0=", TimestampHeader: "X-Time", Signed: "v0:{timestamp}:{body}"},
		"asana": {Type: "hmac", Secret: secret, Header: "X-Hook-Signature"},
		"graph": {Type: "token", Secret: secret, Field: "value.clientState"},
		"okta":  {Type: "token", Secret: secret, Header: "Authorization"},
	} {
		c.Source("shop").Webhooks[name] = webhook.Config{Verify: verify, Status: http.StatusOK, Entity: "users", ID: []string{"value.id"}}
	}
}

func sign(text string) string {
	mac := hmac.New(sha256.New, []byte("hush"))
	mac.Write([]byte(text))
	return hex.EncodeToString(mac.Sum(nil))
}

// likeSlack returns the headers with which Slack and Zoom sign a body.
func likeSlack(body string) []string {
	now := fmt.Sprint(time.Now().Unix())
	return []string{"X-Time", now, "X-Signature", "v0=" + sign("v0:"+now+":"+body)}
}

func (s *shop) invalidated() int {
	return testengine.Value[int](s, s.engine, `SELECT count(DISTINCT id) FROM freshet.field_freshness WHERE invalidated`)
}

func TestChallengesAreAnsweredAsTextAndNeedTheProofThatTheirProviderSends(t *testing.T) {
	t.Parallel()
	s := newShop(t, 3, providers).synced()
	const (
		slack = `{"type": "url_verification", "token": "x", "challenge": "<script>"}`
		zoom  = `{"event": "endpoint.url_validation", "payload": {"plainToken": "abc"}}`
		grid  = `[{"eventType": "Microsoft.EventGrid.SubscriptionValidationEvent", "data": {"validationCode": "abc"}}]`
		sheet = `{"challenge": "abc", "webhookId": 1}`
		event = `{"value": [{"id": 1}]}`
	)
	token := []string{"Authorization", "hush"}
	for _, c := range []struct {
		line, body    string
		header, proof []string
		want          string
	}{
		{line: "POST" + hooks + "slack", body: slack, proof: likeSlack(slack), want: "<script>"},
		{line: "POST" + hooks + "slack", body: zoom, proof: likeSlack(zoom), want: `{"encryptedToken":"` + sign("abc") + `","plainToken":"abc"}`},
		{line: "POST" + hooks + "okta", body: grid, proof: token, want: `{"validationResponse":"abc"}`},
		{line: "POST" + hooks + "okta", body: sheet, header: []string{"Smartsheet-Hook-Challenge", "abc"}, proof: token, want: `{"smartsheetHookResponse":"abc"}`},
		{line: "POST" + hooks + "unsigned", body: `{"challenge": "abc"}`, proof: []string{"Authorization", "Bearer token"}, want: `{"challenge":"abc"}`},
		{line: "GET" + hooks + "okta", header: []string{"X-Okta-Verification-Challenge", "abc"}, proof: token, want: `{"verification":"abc"}`},
		{line: "POST" + hooks + "graph?validationToken=Validation%3a+%3Cb%3E", body: event, want: "Validation: <b>"},
		{line: "GET" + hooks + "changed?hub.mode=subscribe&hub.challenge=123", want: "123"},
		{line: "GET" + hooks + "changed?challenge=%3Chtml%3E", want: "<html>"},
		{line: "HEAD" + hooks + "changed"},
	} {
		if c.proof != nil {
			s.expect(http.StatusUnauthorized, c.line, c.body, c.header...)
		}
		r := s.expect(http.StatusOK, c.line, c.body, append(c.header, c.proof...)...)
		require.Equal(t, c.want, r.body)
		require.Regexp(t, `^(text/plain|application/json)`, r.header.Get("Content-Type"))
		require.Equal(t, "nosniff", r.header.Get("X-Content-Type-Options"))
	}
	require.Equal(t, "new", s.expect(http.StatusOK, "POST"+hooks+"asana", "", "X-Hook-Secret", "new").header.Get("X-Hook-Secret"))

	s.expect(http.StatusUnauthorized, "POST"+hooks+"asana", event, "X-Hook-Secret", "new")
	s.expect(http.StatusUnauthorized, "POST"+hooks+"slack", "", "X-Hook-Secret", "new")
	s.expect(http.StatusUnauthorized, "POST"+hooks+"slack?validationToken=x", event)
	s.expect(http.StatusUnauthorized, "GET"+hooks+"unsigned?challenge=x", "")
	s.expect(http.StatusMethodNotAllowed, "GET"+hooks+"slack", event, likeSlack(event)...)
	require.Zero(t, s.invalidated())

	const resembling = `{"challenge": "marathon", "value": {"id": 1}}`
	require.Equal(t, "1", s.expect(http.StatusOK, "POST"+hooks+"slack", resembling, likeSlack(resembling)...).payload("invalidated"))
}

func TestATokenInTheBodyAdmitsAnEventWhichGetsTheWebhooksStatus(t *testing.T) {
	t.Parallel()
	s := newShop(t, 3, providers).synced()
	for _, body := range []string{
		``, `{`, `{"value": [{"id": 1}]}`, `{"value": [{"id": 1, "clientState": "hush"}, {"id": 2, "clientState": "other"}]}`,
	} {
		s.expect(http.StatusUnauthorized, "POST"+hooks+"graph", body)
	}
	require.Zero(t, s.invalidated())
	s.expect(http.StatusOK, "POST"+hooks+"graph", `{"value": [{"id": 1, "clientState": "hush"}, {"id": 2, "clientState": "hush"}]}`)
	require.Equal(t, 2, s.invalidated())
}

func TestMistakesInStatusAndTokenAreRefused(t *testing.T) {
	t.Parallel()
	secret := []string{"hush"}
	for want, hook := range map[string]webhook.Config{
		"from 200 to 299":         {Status: http.StatusFound},
		"one of header and field": {Verify: webhook.Verify{Type: "token", Secret: secret}},
		"only for the type token": {Verify: webhook.Verify{Type: "hmac", Secret: secret, Header: "X", Field: "x"}},
	} {
		require.ErrorContains(t, hook.Validate("hook", nil), want)
	}
}

func TestTheQueueMonitorWorksWhereRedisDeniesMemoryUsage(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		args     []string
		measured bool
	}{
		"allowed": {nil, true},
		"denied":  {[]string{"--user", "default", "on", "nopass", "~*", "&*", "+@all", "-memory"}, false},
		"removed": {[]string{"--rename-command", "MEMORY", ""}, false},
	} {
		t.Run(name, func(t *testing.T) {
			redis := testenv.PrivateRedis(t, c.args...)
			s := newShop(t, 1, func(c *config.Config) { c.RedisURL = redis.URL })
			s.enqueue("1", "bio")
			for range 2 { // the second time, Redis knows the script
				queue := gjson.Get(s.expect(http.StatusOK, "GET /queues/api/queues", "").body, `queues.#(pending=1)`)
				require.True(t, queue.Exists())
				require.Equal(t, c.measured, queue.Get("memory_usage_bytes").Int() > 0)
			}
		})
	}
}
