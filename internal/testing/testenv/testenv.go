// Package testenv gives tests real PostgreSQL and Redis servers, built binaries
// and npm packages. A missing tool fails the test; "make tools" installs them all.
package testenv

import (
	"context"
	"crypto/rand"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
)

// The variables that name servers for all test processes to share. Without
// them each process starts its own, which end with it.
const (
	DatabaseVariable = "FRESHET_TEST_DATABASE_URL"
	RedisVariable    = "FRESHET_TEST_REDIS_URL"
)

// Patience is how long a test waits for something that should happen at once.
const Patience = 90 * time.Second

var (
	sharedPostgres = shared(DatabaseVariable, StartPostgres)
	sharedRedis    = shared(RedisVariable, func() (*Server, error) { return StartRedis() })

	// kept holds the shared servers, since collecting one would stop it.
	kept sync.Map
)

func shared(variable string, start func() (*Server, error)) func() (string, error) {
	given := os.Getenv(variable)
	return sync.OnceValues(func() (string, error) {
		if given != "" {
			return given, nil
		}
		server, err := start()
		if err != nil {
			return "", err
		}
		kept.Store(variable, server)
		return server.URL, nil
	})
}

// Database returns the URL of a new, empty database that is dropped when the
// test ends.
func Database(t testing.TB) string {
	t.Helper()
	database := DirectDatabase(t)
	if !behindPooler {
		return database
	}
	u, err := url.Parse(PgBouncer(t, database).URL)
	require.NoError(t, err)
	options := u.Query()
	options.Set("default_query_exec_mode", "cache_describe") // for the test's own connections
	u.RawQuery = options.Encode()
	return u.String()
}

// DirectDatabase is Database whatever PoolerVariable says.
func DirectDatabase(t testing.TB) string {
	t.Helper()
	server, err := sharedPostgres()
	require.NoError(t, err)
	u, err := url.Parse(server)
	require.NoError(t, err)
	name := unique()
	require.NoError(t, execute(server, `CREATE DATABASE `+name))
	t.Cleanup(func() {
		if err := execute(server, `DROP DATABASE IF EXISTS `+name+` WITH (FORCE)`); err != nil {
			t.Errorf("drop the test database: %v", err)
		}
	})
	u.Path = "/" + name
	return u.String()
}

func execute(url, sql string) error {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, sql)
	return err
}

// Redis returns the URL of a server that other tests use too: keep to keys
// under Namespace, and use PrivateRedis to flush or stop one.
func Redis(t testing.TB) string {
	t.Helper()
	url, err := sharedRedis()
	require.NoError(t, err)
	return url
}

// Namespace returns a new value for the namespace setting, or for a key prefix.
func Namespace(testing.TB) string { return unique() }

func unique() string { return "test_" + strings.ToLower(rand.Text()[:12]) }

// Eventually polls until done returns true, and fails the test after Patience.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	if !poll(done) {
		t.Fatalf("waited %s in vain for: %s", Patience, what)
	}
}

func poll(done func() bool) bool {
	deadline := time.Now().Add(Patience)
	for pause := 2 * time.Millisecond; !done(); pause = min(pause*3/2, 100*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}
