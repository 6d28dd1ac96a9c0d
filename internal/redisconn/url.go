package redisconn

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"regexp"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

type topology int

const (
	single topology = iota
	sentinel
	cluster
)

var schemes = map[string]struct {
	topology topology
	base     string // the scheme as go-redis knows it
}{
	"redis":           {single, "redis"},
	"rediss":          {single, "rediss"},
	"unix":            {single, "unix"},
	"redis-socket":    {single, "unix"},
	"redis-sentinel":  {sentinel, "redis"},
	"rediss-sentinel": {sentinel, "rediss"},
	"redis-cluster":   {cluster, "redis"},
	"rediss-cluster":  {cluster, "rediss"},
}

// target is a parsed redis_url.
type target struct {
	topology  topology
	addresses []string
	options   *redis.Options

	master, sentinelUser, sentinelPassword string
}

// urlParts takes the hosts out, since net/url does not parse a list of them.
var urlParts = regexp.MustCompile(`^([A-Za-z+-]+)://([^/?#]*@)?([^/?#]*)([^#]*)$`)

// passwordTail matches a query with an "@" in an option's name.
var passwordTail = regexp.MustCompile(`(^|&)[^=&]*@`)

// errMalformed quotes nothing: a password with an unescaped "/" or "?" ends up
// in any part of a URL.
var errMalformed = errors.New("check its host, port and database number, and percent-encode the password")

func parse(raw string) (*target, error) {
	parts := urlParts.FindStringSubmatch(strings.TrimSpace(raw))
	if parts == nil {
		return nil, errMalformed
	}
	scheme, ok := schemes[strings.ReplaceAll(strings.ToLower(parts[1]), "+", "-")]
	if !ok {
		return nil, errors.New("its scheme must be redis, redis-sentinel or redis-cluster (rediss... for TLS), or unix")
	}
	u, err := url.Parse(scheme.base + "://" + parts[2] + parts[4])
	if err != nil || scheme.base != "unix" && strings.Contains(u.Path, "@") {
		return nil, errMalformed
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil || passwordTail.MatchString(u.RawQuery) {
		return nil, errMalformed
	}
	take := func(key string) string {
		defer query.Del(key)
		return query.Get(key)
	}

	t := &target{topology: scheme.topology}
	port := "6379"
	if t.topology == sentinel {
		port = "26379"
		t.master = cmp.Or(take("master"), take("master_name"))
		t.sentinelUser, t.sentinelPassword = take("sentinel_username"), take("sentinel_password")
		if t.master == "" {
			return nil, errors.New("name the Sentinel master with ?master=NAME")
		}
	}
	if scheme.base == "unix" {
		t.addresses = []string{u.Path}
	} else {
		if t.addresses, err = addresses(append(strings.Split(parts[3], ","), query["addr"]...), port); err != nil {
			return nil, err
		}
		query.Del("addr")
		u.Host = t.addresses[0]
	}
	if t.topology == single && len(t.addresses) > 1 {
		return nil, errors.New("several hosts need the scheme redis-sentinel or redis-cluster")
	}

	ca, cert, key := take("tls_ca_file"), take("tls_cert_file"), take("tls_key_file")
	u.RawQuery = query.Encode()
	if t.options, err = redis.ParseURL(u.String()); err != nil {
		return nil, errors.New(strings.TrimPrefix(err.Error(), "redis: "))
	}
	if t.topology == cluster && t.options.DB != 0 {
		return nil, errors.New("a Redis Cluster has only database 0")
	}
	if t.options.TLSConfig == nil {
		if ca+cert+key != "" {
			return nil, errors.New("TLS files need a scheme that starts with rediss")
		}
		return t, nil
	}
	if t.topology != single {
		t.options.TLSConfig.ServerName = "" // each node is verified under its own name
	}
	return t, loadCertificates(t.options.TLSConfig, ca, cert, key)
}

func addresses(hosts []string, defaultPort string) ([]string, error) {
	list := make([]string, len(hosts))
	for i, host := range hosts {
		u, err := url.Parse("//" + host)
		if err != nil {
			return nil, errMalformed
		}
		list[i] = net.JoinHostPort(cmp.Or(u.Hostname(), "localhost"), cmp.Or(u.Port(), defaultPort))
	}
	return list, nil
}

func loadCertificates(config *tls.Config, ca, cert, key string) error {
	if ca != "" {
		pem, err := os.ReadFile(ca)
		if err != nil {
			return fmt.Errorf("tls_ca_file: %w", err)
		}
		config.RootCAs = x509.NewCertPool()
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return fmt.Errorf("tls_ca_file: %s holds no PEM certificate", ca)
		}
	}
	if cert != "" || key != "" {
		pair, err := tls.LoadX509KeyPair(cert, key)
		if err != nil {
			return fmt.Errorf("tls_cert_file and tls_key_file: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return nil
}

func (t *target) client() redis.UniversalClient {
	client := t.bareClient()
	client.AddHook(optionalMemoryUsage{})
	return client
}

func (t *target) bareClient() redis.UniversalClient {
	quiet.Do(func() { redis.SetLogger(debugLog{}) })
	o := t.options
	o.ContextTimeoutEnabled = true
	o.DisableIdentity = true
	o.DialerRetries = 1 // commands are retried, and each try dials
	o.MaintNotificationsConfig = &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	if t.topology == single {
		return redis.NewClient(o)
	}
	all := &redis.UniversalOptions{
		Addrs: t.addresses, MasterName: t.master, SentinelUsername: t.sentinelUser, SentinelPassword: t.sentinelPassword,

		Username: o.Username, Password: o.Password, DB: o.DB, TLSConfig: o.TLSConfig,
		ClientName: o.ClientName, Protocol: o.Protocol,
		DialTimeout: o.DialTimeout, ReadTimeout: o.ReadTimeout, WriteTimeout: o.WriteTimeout,
		MaxRetries: o.MaxRetries, MinRetryBackoff: o.MinRetryBackoff, MaxRetryBackoff: o.MaxRetryBackoff,
		PoolSize: o.PoolSize, PoolTimeout: o.PoolTimeout, MinIdleConns: o.MinIdleConns, MaxIdleConns: o.MaxIdleConns,
		MaxActiveConns: o.MaxActiveConns, ConnMaxIdleTime: o.ConnMaxIdleTime, ConnMaxLifetime: o.ConnMaxLifetime,

		ContextTimeoutEnabled: o.ContextTimeoutEnabled, DisableIdentity: o.DisableIdentity,
		DialerRetries: o.DialerRetries, MaintNotificationsConfig: o.MaintNotificationsConfig,
	}
	if t.topology == sentinel {
		return redis.NewFailoverClient(all.Failover())
	}
	return redis.NewClusterClient(all.Cluster())
}
