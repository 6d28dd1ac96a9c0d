package testenv

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
)

// Command runs one command on a Redis server and returns its answer, or its
// error, as text.
func (s *Server) Command(t testing.TB, args ...any) string {
	client := redis.NewClient(&redis.Options{Addr: s.Addr, Protocol: 2, ReadTimeout: Patience})
	defer client.Close()
	answer, err := client.Do(t.Context(), args...).Result()
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(answer)
}

// RedisCluster starts a Redis Cluster of three masters, and returns its URL.
func RedisCluster(t testing.TB) (url string, nodes []*Server) {
	t.Helper()
	const size, slots = 3, 16384
	var addrs, busPorts []string
	for i := range size {
		_, busPort, _ := net.SplitHostPort(FreeAddr(t))
		node := PrivateRedis(t, "--cluster-enabled", "yes", "--cluster-port", busPort)
		require.Equal(t, "OK", node.Command(t, "CLUSTER", "ADDSLOTSRANGE", i*slots/size, (i+1)*slots/size-1))
		for j, other := range nodes {
			require.Equal(t, "OK", node.Command(t, "CLUSTER", "MEET", "127.0.0.1", other.Port(), busPorts[j]))
		}
		nodes, addrs, busPorts = append(nodes, node), append(addrs, node.Addr), append(busPorts, busPort)
	}
	for _, node := range nodes {
		Eventually(t, "the cluster to form", func() bool {
			return strings.Contains(node.Command(t, "CLUSTER", "INFO"), "cluster_state:ok")
		})
	}
	return "redis-cluster://" + strings.Join(addrs, ","), nodes
}

// RedisSentinel starts a master, a replica and a Sentinel that is ready to
// promote the replica, and returns their URL.
func RedisSentinel(t testing.TB) (url string, master, replica *Server) {
	t.Helper()
	master = PrivateRedis(t, "--repl-diskless-sync-delay", "0")
	replica = PrivateRedis(t, "--replicaof", "127.0.0.1", master.Port())
	Eventually(t, "the replica to follow", func() bool {
		return strings.Contains(replica.Command(t, "INFO", "replication"), "master_link_status:up")
	})
	sentinel := PrivateServer(t, func(s *Server) []string {
		conf := s.WriteFile(t, "sentinel.conf", fmt.Sprintf(`
			bind 127.0.0.1
			port %s
			sentinel monitor main 127.0.0.1 %s 1
			sentinel down-after-milliseconds main 2000
			sentinel failover-timeout main 5000`, s.Port(), master.Port()))
		return []string{"redis-server", conf, "--sentinel"}
	})
	Eventually(t, "Sentinel to find the replica", func() bool {
		return strings.Contains(sentinel.Command(t, "SENTINEL", "REPLICAS", "main"), "master-link-status ok")
	})
	return "redis-sentinel://" + sentinel.Addr + "?master=main", master, replica
}

// RedisTLS starts a server whose URL needs TLS with a client certificate, and
// the user "app", whose password is "p@ss/word". rules are that user's ACL.
func RedisTLS(t testing.TB, rules string) (url string) {
	t.Helper()
	cert, key := certificate(t)
	addr := FreeAddr(t)
	_, port, _ := net.SplitHostPort(addr)
	args := []string{
		"--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert,
		"--user", "default", "off", "--user", "app", "on", ">p@ss/word",
	}
	PrivateRedis(t, append(args, strings.Fields(rules)...)...)
	Eventually(t, "the TLS port to open", func() bool { return listening(addr) })
	return fmt.Sprintf("rediss://app:p%%40ss%%2Fword@%s/1?tls_ca_file=%s&tls_cert_file=%[2]s&tls_key_file=%s", addr, cert, key)
}

// certificate writes a self-signed certificate for loopback, and its key.
func certificate(t testing.TB) (certFile, keyFile string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
	}
	template.Subject.CommonName = "test"
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	require.NoError(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(t, err)
	dir := t.TempDir()
	certFile, keyFile = filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	require.NoError(t, os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}), 0o600))
	require.NoError(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	return certFile, keyFile
}
