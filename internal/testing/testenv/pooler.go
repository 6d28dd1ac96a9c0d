package testenv

import (
	"cmp"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// PoolerVariable, if it is not empty, puts every Database behind a PgBouncer in
// transaction mode.
const PoolerVariable = "FRESHET_TEST_PGBOUNCER"

var behindPooler = os.Getenv(PoolerVariable) != ""

// PgBouncer starts a pooler in transaction mode for this test alone, with
// further lines of configuration. Its URL leads to the given database.
func PgBouncer(t testing.TB, database string, settings ...string) *Server {
	t.Helper()
	u, err := url.Parse(database)
	require.NoError(t, err)
	password, _ := u.User.Password()
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		program = "/usr/sbin/pgbouncer"
	}
	server := PrivateServer(t, func(s *Server) []string {
		users := s.WriteFile(t, "users", fmt.Sprintf("%q %q\n", u.User.Username(), password))
		return []string{program, s.WriteFile(t, "pgbouncer.ini", strings.Join(append([]string{
			"[databases]", fmt.Sprintf("* = host=%s port=%s", u.Hostname(), cmp.Or(u.Port(), "5432")),
			"[pgbouncer]", "pool_mode = transaction", "max_client_conn = 300", "server_login_retry = 1",
			"server_round_robin = 1", // so that a client seldom gets the same session twice
			"listen_addr = 127.0.0.1", "listen_port = " + s.Port(), "unix_socket_dir =", "auth_type = trust", "auth_file = " + users,
		}, settings...), "\n")+"\n")}
	})
	u.Host = server.Addr
	server.URL = u.String()
	return server
}
