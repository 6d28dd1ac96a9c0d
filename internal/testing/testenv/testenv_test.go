package testenv

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestADatabaseIsDroppedWhenItsTestEnds(t *testing.T) {
	t.Parallel()
	var url string
	t.Run("user", func(t *testing.T) {
		url = Database(t)
		require.NoError(t, execute(url, `CREATE TABLE t ()`))
	})
	require.ErrorContains(t, execute(url, `SELECT`), "does not exist")
}

func TestAPrivateServerComesBackWithItsData(t *testing.T) {
	t.Parallel()
	server := PrivatePostgres(t)
	require.NoError(t, execute(server.URL, `CREATE TABLE t ()`))
	server.Kill()
	require.Error(t, execute(server.URL, `SELECT`))
	server.Start(t)
	require.NoError(t, execute(server.URL, `TABLE t`))
}

func TestAServerEndsWithTheProcessThatStartedIt(t *testing.T) {
	t.Parallel()
	server := PrivateRedis(t)
	require.NoError(t, server.lifeline.Close()) // as the kernel does at exit
	Eventually(t, "Redis to end", func() bool { return !server.Running() })
}

func TestJSONServerServesItsFile(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "db.json")
	require.NoError(t, os.WriteFile(file, []byte(`{"users": [{"id": 1}]}`), 0o600))
	response, err := http.Get(JSONServer(t, file) + "/users")
	require.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.NoError(t, err)
	require.JSONEq(t, `[{"id": 1}]`, string(body))
}
