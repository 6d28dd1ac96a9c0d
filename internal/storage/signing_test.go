package storage

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// standIn has a server on loopback answer for every host. Its tests cannot be parallel.
func standIn(t *testing.T, handler http.HandlerFunc) {
	server, usual := httptest.NewServer(handler), transport
	transport = &http.Transport{DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, server.Listener.Addr().String())
	}}
	t.Cleanup(func() { transport = usual; server.Close() })
}

func put(t *testing.T, files Storage) error {
	_, err := files.Put(t.Context(), "file", func(io.Writer) error { return nil })
	return err
}

func TestRequestsAreSignedForTheRegionOfTheKeyThenOfTheURLThenOfTheEnvironment(t *testing.T) {
	t.Setenv("AWS_REGION", "us-east-2")
	signed := make(chan string, 1)
	standIn(t, func(_ http.ResponseWriter, r *http.Request) { signed <- r.Header.Get("Authorization") })
	for _, c := range []struct{ host, key, want string }{
		{"s3.eu-west-1.amazonaws.com", "", "eu-west-1"},
		{"s3.dualstack.eu-west-1.amazonaws.com", "", "eu-west-1"},
		{"s3.cn-north-1.amazonaws.com.cn", "", "cn-north-1"},
		{"s3.us-west-004.backblazeb2.com", "", "us-west-004"},
		{"s3.fr-par.scw.cloud", "", "fr-par"},
		{"s3.eu-west-1.amazonaws.com", "eu-north-1", "eu-north-1"},
		{"s3.amazonaws.com", "", "us-east-2"},
		{"s3.my-lab.example:9000", "", "us-east-2"},
	} {
		files, err := Open(Config{URL: "s3://" + c.host + "/bucket/", Region: c.key, AccessKeyID: "id", SecretAccessKey: "key", Insecure: new(true)})
		require.NoError(t, err)
		require.NoError(t, put(t, files))
		require.Contains(t, <-signed, "/"+c.want+"/s3/", c.host)
	}
}

func TestWebIdentityIsUsedOnlyWhenChosenAndFollowsItsTokenFile(t *testing.T) {
	token := filepath.Join(t.TempDir(), "token")
	for name, value := range map[string]string{
		"AWS_ROLE_ARN": "arn:aws:iam::1:role/freshet", "AWS_WEB_IDENTITY_TOKEN_FILE": token, "AWS_ENDPOINT_URL_STS": "http://127.0.0.1/sts",
		"AWS_ACCESS_KEY_ID": "static", "AWS_SECRET_ACCESS_KEY": "key", "AWS_SESSION_TOKEN": "",
	} {
		t.Setenv(name, value)
	}
	signed := make(chan string, 1)
	standIn(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/sts" {
			signed <- r.Header.Get("X-Amz-Security-Token") + " " + r.Header.Get("Authorization")
			return
		}
		const namespace = `xmlns="https://sts.amazonaws.com/doc/2011-06-15/"`
		life, known := map[string]time.Duration{"expiring": -time.Second, "lasting": time.Hour}[r.FormValue("WebIdentityToken")]
		if !known || r.FormValue("RoleArn") != "arn:aws:iam::1:role/freshet" {
			w.WriteHeader(http.StatusForbidden)
			fmt.Fprintf(w, `<ErrorResponse %s><Error><Code>AccessDenied</Code><Message>Not authorized</Message></Error></ErrorResponse>`, namespace)
			return
		}
		fmt.Fprintf(w, `<AssumeRoleWithWebIdentityResponse %s><AssumeRoleWithWebIdentityResult><Credentials>
			<AccessKeyId>role</AccessKeyId><SecretAccessKey>key</SecretAccessKey><SessionToken>%s</SessionToken><Expiration>%s</Expiration>
			</Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`, namespace, life, time.Now().Add(life).Format(time.RFC3339))
	})
	c := Config{URL: "s3://127.0.0.1/bucket/", Region: "us-east-1"}
	files, err := Open(c)
	require.NoError(t, err)
	require.NoError(t, put(t, files))
	require.Contains(t, <-signed, "Credential=static/")

	c.WebIdentity = true
	files, err = Open(c)
	require.NoError(t, err)
	err = put(t, files)
	require.ErrorContains(t, err, "AWS_WEB_IDENTITY_TOKEN_FILE")
	_, _, err = files.Get(t.Context(), "file")
	require.ErrorContains(t, err, token)
	require.NotErrorIs(t, err, os.ErrNotExist, "a missing token is not a missing file of the storage")
	require.NoError(t, os.WriteFile(token, []byte("forged"), 0o600))
	require.ErrorContains(t, put(t, files), "Not authorized")
	for _, step := range [][2]string{{"expiring", "-1s"}, {"lasting\n", "1h0m0s"}, {"not read again yet", "1h0m0s"}} {
		require.NoError(t, os.WriteFile(token, []byte(step[0]), 0o600))
		require.NoError(t, put(t, files))
		require.Contains(t, <-signed, step[1]+" AWS4-HMAC-SHA256 Credential=role/")
	}

	c.AccessKeyID, c.SecretAccessKey = "id", "key"
	_, err = Open(c)
	require.ErrorContains(t, err, "web_identity")
}
