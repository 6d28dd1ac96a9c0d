package redisconn

import (
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func TestURLsNameTheirTopologyHostsAndCredentials(t *testing.T) {
	for url, want := range map[string]struct {
		topology              topology
		hosts, user, password string
		db                    int
		tls                   bool
	}{
		"redis://":                                    {hosts: "localhost:6379"},
		" REDIS://cache/2\n":                          {hosts: "cache:6379", db: 2},
		"redis://:p@ss@[::1]:7000?db=3":               {hosts: "[::1]:7000", password: "p@ss", db: 3},
		"rediss://app:a%2Fb@cache":                    {hosts: "cache:6379", user: "app", password: "a/b", tls: true},
		"unix://app:pw@/run/redis.sock?db=1":          {hosts: "/run/redis.sock", user: "app", password: "pw", db: 1},
		"redis-sentinel://app:pw@a,b:1/4?master=main": {topology: sentinel, hosts: "a:26379,b:1", user: "app", password: "pw", db: 4},
		"rediss+cluster://a:1,[::1]:2?addr=c":         {topology: cluster, hosts: "a:1,[::1]:2,c:6379", tls: true},
	} {
		got, err := parse(url)
		require.NoError(t, err, url)
		o := got.options
		require.Equal(t, []any{want.topology, want.hosts, want.user, want.password, want.db, want.tls},
			[]any{got.topology, strings.Join(got.addresses, ","), o.Username, o.Password, o.DB, o.TLSConfig != nil}, url)
	}
}

func TestABadURLIsExplainedWithoutItsPassword(t *testing.T) {
	for url, want := range map[string]string{
		"localhost:6379":                          "check its host",
		"http://:secret@cache":                    "scheme must be",
		"redis://:secret@cache:port":              "check its host",
		"redis://:12/secret@cache":                "percent-encode",
		"redis://:12?secret@cache":                "percent-encode",
		"redis://:a@b?secret@cache":               "percent-encode",
		"redis://:12#secret@cache":                "percent-encode",
		"redis://:secret%zz@cache":                "percent-encode",
		"redis://:secret@cache/zero":              "database number",
		"redis://:secret@cache?pool=1":            "unexpected option: pool",
		"redis://:secret@a,b":                     "several hosts",
		"redis-sentinel://:secret@a":              "?master=NAME",
		"redis-cluster://:secret@a/1":             "only database 0",
		"redis://:secret@a?tls_ca_file=ca.pem":    "starts with rediss",
		"rediss://:secret@a?tls_ca_file=/nowhere": "tls_ca_file",
	} {
		require.ErrorContains(t, CheckURL(url), want, url)
		require.NotContains(t, CheckURL(url).Error(), "secret")
	}
	_, err := Open(t.Context(), "nonsense")
	require.ErrorIs(t, err, ErrBadURL)
}

func TestAnUnusableServerIsNamedWithoutThePassword(t *testing.T) {
	t.Parallel()
	frozen := testenv.PrivateRedis(t)
	frozen.Signal(syscall.SIGSTOP)
	nobody := testenv.FreeAddr(t)
	for name, c := range map[string]struct{ url, want string }{
		"refused":  {"redis://:secret@" + nobody, "connection refused"},
		"cluster":  {"redis-cluster://:secret@" + nobody, "connection refused"},
		"sentinel": {"redis-sentinel://:secret@" + nobody + "?master=m&sentinel_password=secret", "sentinel"},
		"password": {"redis://:secret@" + testenv.PrivateRedis(t, "--requirepass", "other").Addr, "WRONGPASS"},
		"frozen":   {"redis://:secret@" + frozen.Addr, "no answer in 5s|timeout"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			_, err := Open(t.Context(), c.url)
			require.Regexp(t, `^cannot use Redis at 127.0.0.1:\d+ \(redis_url\): .*(`+c.want+`)`, err)
			require.NotContains(t, err.Error(), "secret")
		})
	}
}

func TestTLSVerifiesTheServerAndSignsInAsTheACLUser(t *testing.T) {
	t.Parallel()
	url := testenv.RedisTLS(t, "~* +@all")
	client, err := Open(t.Context(), url)
	require.NoError(t, err)
	defer client.Close()
	require.Equal(t, "app", client.Do(t.Context(), "ACL", "WHOAMI").Val())

	_, err = Open(t.Context(), regexp.MustCompile(`tls_ca_file=[^&]*&`).ReplaceAllString(url, ""))
	require.ErrorContains(t, err, "certificate")
}
