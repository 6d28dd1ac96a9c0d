package embedded_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet/internal/embedded"
	"github.com/freshet-sync/freshet/internal/redisconn"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

const holderVariable = "EMBEDDED_TEST_HOLDER"

var starters = map[string]func(context.Context, string) (*embedded.Server, error){
	"postgres": embedded.Postgres, "redis": embedded.Redis,
}

// TestMain lets the test binary stand in for a command: it holds a server,
// prints its URL and a line for each Ctrl-C, and leaves when stdin closes.
func TestMain(m *testing.M) {
	name := os.Getenv(holderVariable)
	if name == "" {
		os.Exit(m.Run())
	}
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt)
	server, err := starters[name](context.Background(), os.Args[1])
	if err == nil {
		fmt.Println(server.URL)
		go func() { fmt.Println(<-interrupts) }()
		_, _ = io.Copy(io.Discard, os.Stdin)
		err = server.Close()
	}
	if err != nil {
		fmt.Println(strings.ReplaceAll(err.Error(), "\n", " "))
		syscall.Exit(1)
	}
	syscall.Exit(0)
}

type holder struct {
	*exec.Cmd
	stdin  io.Closer
	stdout *bufio.Scanner
	url    string // or the error
}

func hold(t *testing.T, name, dir string, options ...func(*exec.Cmd)) *holder {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	h := &holder{Cmd: exec.Command(self, dir)}
	h.Env = append(os.Environ(), holderVariable+"="+name)
	h.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	for _, option := range options {
		option(h.Cmd)
	}
	h.stdin, err = h.StdinPipe()
	require.NoError(t, err)
	stdout, err := h.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, h.Start())
	t.Cleanup(func() { _ = h.leave() })
	h.stdout = bufio.NewScanner(stdout)
	require.True(t, h.stdout.Scan())
	h.url = h.stdout.Text()
	return h
}

func (h *holder) leave() error {
	_ = h.stdin.Close()
	return h.Wait()
}

func withEnv(setting string) func(*exec.Cmd) {
	return func(cmd *exec.Cmd) { cmd.Env = append(cmd.Env, setting) }
}

func open(t *testing.T, name, dir string) *embedded.Server {
	t.Helper()
	server, err := starters[name](t.Context(), dir)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, server.Close()) })
	return server
}

// ask runs statements and returns the first value of the last one's answer.
func ask(url, sql string) (string, error) {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx)
	results, err := conn.PgConn().Exec(ctx, sql).ReadAll()
	if err != nil {
		return "", err
	}
	return string(results[len(results)-1].Rows[0][0]), nil
}

func requireAnswer(t *testing.T, url, sql, want string) {
	t.Helper()
	got, err := ask(url, sql)
	require.NoError(t, err, url)
	require.Equal(t, want, got)
}

func serverPID(t *testing.T, dir, name string) (pid int) {
	t.Helper()
	testenv.Eventually(t, "the server's pid", func() bool {
		text, _ := os.ReadFile(filepath.Join(dir, name, "server.lock"))
		pid, _ = strconv.Atoi(string(text))
		return pid > 1
	})
	return pid
}

func ps(field string, pid int) string {
	out, _ := exec.Command("ps", "-o", field+"=", "-p", strconv.Itoa(pid)).Output()
	return strings.TrimSpace(string(out))
}

func parent(t *testing.T, pid int) int {
	t.Helper()
	ppid, err := strconv.Atoi(ps("ppid", pid))
	require.NoError(t, err)
	require.Contains(t, ps("args", ppid), "freshet-keeper")
	return ppid
}

func running(pid int) bool {
	state := ps("state", pid)
	return state != "" && state[0] != 'Z'
}

func socketDir(t *testing.T, serverURL string) string {
	t.Helper()
	u, err := url.Parse(serverURL)
	require.NoError(t, err)
	if u.Scheme == "unix" {
		return filepath.Dir(u.Path)
	}
	return u.Query().Get("host")
}

func TestDataLastsInAnyFolderAndNothingIsLeftRunning(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), `it's "odd", ü $HOME`, strings.Repeat("deep/", 40), ".freshet")
	first := open(t, "postgres", dir)
	requireAnswer(t, first.URL, `CREATE TABLE t AS SELECT 'É' AS v; SELECT lower(v) FROM t`, "é")
	requireAnswer(t, first.URL, `
		SELECT string_agg(current_setting(name), ',')
		FROM unnest('{server_encoding,fsync,synchronous_commit,full_page_writes,listen_addresses}'::text[]) name`, "UTF8,on,on,on,")
	server := serverPID(t, dir, "postgres")
	keeper := parent(t, server)

	require.NoError(t, first.Close())
	require.False(t, running(server))
	require.False(t, running(keeper))
	require.NoDirExists(t, socketDir(t, first.URL))

	second := open(t, "postgres", dir)
	requireAnswer(t, second.URL, `TABLE t`, "É")

	// A copy made while the server runs has its pid file, and other owners.
	copied := filepath.Join(t.TempDir(), "copy")
	require.NoError(t, exec.Command("cp", "-R", dir, copied).Run())
	requireAnswer(t, open(t, "postgres", copied).URL, `UPDATE t SET v = 'copy' RETURNING v`, "copy")
	requireAnswer(t, second.URL, `TABLE t`, "É")
}

func TestPostgresOutlivesItsStarterAndItsFaultsButNotItsLastUser(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	starter := hold(t, "postgres", dir, withEnv("PGPORT=1"), withEnv("PGDATA=/nowhere"))
	requireAnswer(t, starter.url, `CREATE TABLE t AS SELECT 1; TABLE t`, "1")
	last := hold(t, "postgres", dir)
	require.Equal(t, starter.url, last.url)
	server := serverPID(t, dir, "postgres")
	require.NoError(t, starter.leave())

	require.NoError(t, syscall.Kill(-last.Process.Pid, syscall.SIGINT)) // as a terminal does
	require.True(t, last.stdout.Scan())
	requireAnswer(t, last.url, `TABLE t`, "1")
	require.Equal(t, server, serverPID(t, dir, "postgres"))

	for _, victim := range []func() int{func() int { return server }, func() int { return parent(t, server) }} {
		require.NoError(t, syscall.Kill(victim(), syscall.SIGKILL))
		testenv.Eventually(t, "a new server with the data", func() bool {
			if running(server) {
				return false
			}
			_, err := ask(last.url, `TABLE t`)
			return err == nil
		})
		server = serverPID(t, dir, "postgres")
	}

	keeper := parent(t, server)
	require.NoError(t, last.Process.Kill())
	testenv.Eventually(t, "the server and its keeper to end", func() bool { return !running(server) && !running(keeper) })
	require.NoDirExists(t, socketDir(t, last.url))
}

func TestCommandsThatComeAndGoAtOnceAlwaysHaveAServer(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	var commands errgroup.Group
	for i := range 6 {
		commands.Go(func() error {
			for range 4 {
				server, err := embedded.Postgres(t.Context(), dir)
				if err != nil {
					return err
				}
				if _, err := ask(server.URL, `SELECT 1`); err != nil {
					return err
				}
				if err := server.Close(); err != nil {
					return err
				}
				time.Sleep(time.Duration(i) * 15 * time.Millisecond) // so that some come while it stops
			}
			return nil
		})
	}
	require.NoError(t, commands.Wait())
	require.NoFileExists(t, filepath.Join(dir, "postgres", "data", "postmaster.pid"))
}

func TestRedisIsSharedAndExpiresKeys(t *testing.T) {
	t.Parallel()
	for name, path := range map[string]string{"redis-server": os.Getenv("PATH"), "miniredis": "/nowhere"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, dir := t.Context(), t.TempDir()
			starter := hold(t, "redis", dir, withEnv("PATH="+path))
			client, err := redisconn.Open(ctx, starter.url)
			require.NoError(t, err)
			defer client.Close()
			info := client.Info(ctx, "server").Val()
			require.Equal(t, name == "redis-server", strings.Contains(info, "tcp_port:0\r"), info)
			require.NoError(t, client.Eval(ctx, `return redis.call("SET", KEYS[1], "v")`, []string{"kept"}).Err())
			require.NoError(t, client.Set(ctx, "brief", "v", 50*time.Millisecond).Err())

			last := open(t, "redis", dir)
			require.Equal(t, starter.url, last.URL)
			require.NoError(t, starter.leave())
			testenv.Eventually(t, "the key to expire", func() bool { return client.Exists(ctx, "brief").Val() == 0 })
			require.Equal(t, "v", client.Get(ctx, "kept").Val())

			require.NoError(t, last.Close())
			require.Error(t, client.Ping(ctx).Err())
			require.NoDirExists(t, socketDir(t, last.URL))
		})
	}
}

func TestRemovingTheFolderOfARunningServerLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "data")
	old := open(t, "redis", dir)
	server := serverPID(t, dir, "redis")
	require.NoError(t, os.RemoveAll(dir))
	require.NotEqual(t, old.URL, open(t, "redis", dir).URL)
	require.NoError(t, old.Close())
	testenv.Eventually(t, "the old server to end", func() bool { return !running(server) })
}

func TestOnlyTheOwnerCanConnect(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	postgres, redis := open(t, "postgres", dir), open(t, "redis", dir)
	for _, path := range []string{socketDir(t, postgres.URL), socketDir(t, redis.URL), dir + "/postgres", dir + "/redis"} {
		info, err := os.Stat(path)
		require.NoError(t, err)
		require.Equal(t, os.FileMode(0o700), info.Mode().Perm(), path)
	}
	account, err := embedded.PostgresAccount()
	require.NoError(t, err)
	if account == nil {
		return // only root can act as other users
	}
	bin, err := embedded.PostgresBin(t.Context())
	require.NoError(t, err)
	for uid, want := range map[uint32]string{0: "42", account.Uid: "Peer authentication failed", 1: "Permission denied"} {
		psql := exec.Command(filepath.Join(bin, "psql"), "-XAtc", "SELECT 6 * 7", postgres.URL)
		psql.Dir, psql.Env = "/", []string{"LC_ALL=C"}
		psql.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uid, Gid: uid}}
		out, _ := psql.CombinedOutput()
		require.Contains(t, string(out), want)
	}
}

func TestANormalUserHasServersOfTheirOwn(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("/tmp", "freshet test ")
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	asUser := func(*exec.Cmd) {}
	const daemon = 1
	if os.Geteuid() == 0 {
		self, err := os.Executable()
		require.NoError(t, err)
		require.NoError(t, exec.Command("install", "-m", "755", self, dir+"/holder").Run())
		require.NoError(t, os.Chown(dir, daemon, daemon))
		asUser = func(cmd *exec.Cmd) {
			cmd.Path, cmd.Dir = dir+"/holder", dir
			cmd.SysProcAttr.Credential = &syscall.Credential{Uid: daemon, Gid: daemon}
		}
	}
	postgres, redis := hold(t, "postgres", dir, asUser), hold(t, "redis", dir, asUser)
	requireAnswer(t, postgres.url, `SELECT 1`, "1")
	require.DirExists(t, socketDir(t, redis.url))
	if os.Geteuid() == 0 {
		_, err := embedded.Postgres(t.Context(), dir)
		require.ErrorContains(t, err, "belongs to another user")
	}
	require.NoError(t, postgres.leave())
	require.NoError(t, redis.leave())
}

func write(t *testing.T, path, text string) {
	t.Helper()
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
}

func TestDataThatCannotBeRunIsExplainedAndKept(t *testing.T) {
	t.Parallel()
	bin, err := embedded.PostgresBin(t.Context())
	require.NoError(t, err)
	out, err := exec.Command(filepath.Join(bin, "postgres"), "--version").Output()
	require.NoError(t, err)
	installed, _, _ := strings.Cut(strings.Fields(string(out))[2], ".")

	for version, want := range map[string]string{
		"99":      `data of PostgreSQL 99(?s).*install.*99`,
		"9.6":     `data of PostgreSQL "9.6".*pg_upgrade`,
		installed: `server.log ends with(?s).*postgresql.conf`,
	} {
		dir := t.TempDir()
		write(t, dir+"/postgres/gate.lock", "")
		write(t, dir+"/postgres/data/PG_VERSION", version+"\n")
		_, err := embedded.Postgres(t.Context(), dir)
		require.Regexp(t, want, err)
		require.FileExists(t, dir+"/postgres/data/PG_VERSION")
	}
}

func TestAFolderOfOtherFilesIsNotTakenOver(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	write(t, dir+"/postgres/data/postmaster.pid", "1")
	_, err := embedded.Postgres(t.Context(), dir)
	require.ErrorContains(t, err, "files that Freshet did not make")
	require.FileExists(t, dir+"/postgres/data/postmaster.pid")

	_, err = embedded.Redis(t.Context(), dir+"/postgres/data/postmaster.pid")
	require.ErrorContains(t, err, "not a directory; set data_dir")
}

func TestMissingBinariesGiveTheInstallCommand(t *testing.T) {
	t.Parallel()
	h := hold(t, "postgres", t.TempDir(), withEnv("FRESHET_POSTGRES_BIN="+t.TempDir()))
	require.Regexp(t, `PostgreSQL is not installed.*database_url.*(install|add|-S) .*postgresql`, h.url)
}

func TestGitIgnoresTheServersButNotTheUsersFiles(t *testing.T) {
	t.Parallel()
	repo := t.TempDir()
	require.NoError(t, exec.Command("git", "init", repo).Run())
	write(t, repo+"/freshet.yaml", "")
	open(t, "redis", repo)
	open(t, "redis", repo+"/.freshet")
	write(t, repo+"/.freshet/other", "")
	status, err := exec.Command("git", "-C", repo, "status", "--porcelain").Output()
	require.NoError(t, err)
	require.Equal(t, "?? freshet.yaml\n", string(status))
}
