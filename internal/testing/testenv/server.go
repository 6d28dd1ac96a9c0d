package testenv

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/embedded"
)

// Server is a server process on loopback. It keeps its address and its files
// when it is started again, and does not outlive the process that started it.
type Server struct {
	URL  string
	Addr string // 127.0.0.1:port
	Dir  string // its files

	argv    []string
	account *syscall.Credential
	ready   func() bool
	stop    syscall.Signal // ends it cleanly
	kill    syscall.Signal // ends it as a crash would

	process  *os.Process
	exited   chan struct{}
	watchdog *exec.Cmd
	lifeline io.Closer
}

// PrivatePostgres starts a server for this test alone. URL names an empty
// database on it.
func PrivatePostgres(t testing.TB) *Server {
	t.Helper()
	server, err := StartPostgres()
	require.NoError(t, err)
	t.Cleanup(server.Close)
	return server
}

// PrivateRedis starts a server for this test alone, with further redis-server
// arguments. It saves nothing, so it is empty after a restart.
func PrivateRedis(t testing.TB, args ...string) *Server {
	t.Helper()
	server, err := StartRedis(args...)
	require.NoError(t, err)
	t.Cleanup(server.Close)
	return server
}

// PrivateServer starts any server that listens on TCP, as a user other than
// root. command gets the server's Addr and Dir and returns its command line.
func PrivateServer(t testing.TB, command func(*Server) []string) *Server {
	t.Helper()
	account, err := embedded.PostgresAccount()
	require.NoError(t, err)
	return serve(t, account, command)
}

// OwnServer is PrivateServer as the test's own user, for a server that reads
// the test's files.
func OwnServer(t testing.TB, command func(*Server) []string) *Server {
	t.Helper()
	return serve(t, nil, command)
}

func serve(t testing.TB, account *syscall.Credential, command func(*Server) []string) *Server {
	t.Helper()
	server, err := newServer(account)
	require.NoError(t, err)
	t.Cleanup(server.Close)
	server.argv = command(server)
	server.Start(t)
	return server
}

// StartPostgres starts a server that the caller must Close.
func StartPostgres() (*Server, error) {
	bin, err := embedded.PostgresBin(context.Background())
	if err != nil {
		return nil, err
	}
	account, err := embedded.PostgresAccount()
	if err != nil {
		return nil, err
	}
	s, err := newServer(account)
	if err != nil {
		return nil, err
	}
	data := filepath.Join(s.Dir, "data")
	initdb := s.command(filepath.Join(bin, "initdb"), "-D", data, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync")
	if out, err := initdb.CombinedOutput(); err != nil {
		s.Close()
		return nil, fmt.Errorf("initdb: %w\n%s", err, out)
	}
	s.URL = "postgres://postgres@" + s.Addr + "/postgres?sslmode=disable"
	s.argv = []string{
		filepath.Join(bin, "postgres"), "-D", data, "-h", "127.0.0.1", "-p", s.Port(), "-k", "",
		"--fsync=off", "--full_page_writes=off", "--max_connections=1000", "--shared_buffers=256MB", "--max_wal_size=4GB",
	}
	s.stop, s.kill = syscall.SIGINT, syscall.SIGQUIT
	s.ready = func() bool { return execute(s.URL, "SELECT") == nil }
	return s.started()
}

// StartRedis starts a server that the caller must Close.
func StartRedis(args ...string) (*Server, error) {
	s, err := newServer(nil)
	if err != nil {
		return nil, err
	}
	s.URL = "redis://" + s.Addr
	s.argv = append([]string{"redis-server", "--bind", "127.0.0.1", "--port", s.Port(), "--save", ""}, args...)
	return s.started()
}

func newServer(account *syscall.Credential) (*Server, error) {
	addr, err := freeAddr()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("/tmp", "freshet-test-server-")
	if err == nil && account != nil {
		err = os.Chown(dir, int(account.Uid), int(account.Gid))
	}
	s := &Server{Addr: addr, Dir: dir, account: account, stop: syscall.SIGTERM, kill: syscall.SIGKILL}
	s.ready = func() bool { return listening(addr) }
	return s, err
}

func (s *Server) started() (*Server, error) {
	if err := s.start(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Port returns the port of Addr.
func (s *Server) Port() string { return strings.TrimPrefix(s.Addr, "127.0.0.1:") }

// WriteFile puts a file of the server's own into Dir and returns its path.
func (s *Server) WriteFile(t testing.TB, name, text string) string {
	t.Helper()
	path := filepath.Join(s.Dir, name)
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	if s.account != nil {
		require.NoError(t, os.Chown(path, int(s.account.Uid), int(s.account.Gid)))
	}
	return path
}

func (s *Server) command(argv ...string) *exec.Cmd {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir = s.Dir
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: s.account, Setpgid: true}
	return cmd
}

// Start starts a stopped server again and waits until it answers.
func (s *Server) Start(t testing.TB) {
	t.Helper()
	require.NoError(t, s.start())
}

func (s *Server) start() error {
	log, err := os.Create(filepath.Join(s.Dir, "log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := s.command(s.argv...)
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return fmt.Errorf(`%w ("make tools" installs what the tests need)`, err)
	}
	exited := make(chan struct{})
	go func() { _ = cmd.Wait(); close(exited) }()
	s.process, s.exited = cmd.Process, exited
	if err := s.watch(); err != nil {
		return err
	}
	if !poll(func() bool { return !s.Running() || s.ready() }) || !s.Running() {
		out, _ := os.ReadFile(log.Name())
		return fmt.Errorf("%s did not start:\n%s", s.argv[0], out)
	}
	return nil
}

// watch starts a shell that cleans up once this process has gone, which a
// panic, a timeout or the lack of a TestMain would otherwise prevent.
func (s *Server) watch() (err error) {
	watchdog := exec.Command("/bin/sh", "-c", `read _; kill -"$1" "$2"; kill -CONT "$2"; sleep 1; rm -rf "$3"`,
		"watchdog", strconv.Itoa(int(s.kill)), strconv.Itoa(s.process.Pid), s.Dir)
	watchdog.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if s.lifeline, err = watchdog.StdinPipe(); err != nil {
		return err
	}
	if err = watchdog.Start(); err == nil {
		s.watchdog = watchdog
	}
	return err
}

// Running reports whether the process exists.
func (s *Server) Running() bool {
	select {
	case <-s.exited:
		return false
	default:
		return s.process != nil
	}
}

// Stop shuts the server down cleanly and waits for that.
func (s *Server) Stop() { s.end(s.stop) }

// Kill ends the server as a crash would and waits for that.
func (s *Server) Kill() { s.end(s.kill) }

// Restart is Stop and Start.
func (s *Server) Restart(t testing.TB) {
	t.Helper()
	s.Stop()
	s.Start(t)
}

// Signal sends a signal: SIGSTOP makes Redis hang until SIGCONT.
func (s *Server) Signal(signal syscall.Signal) {
	if s.process != nil {
		_ = s.process.Signal(signal)
	}
}

func (s *Server) end(signal syscall.Signal) {
	if s.process == nil {
		return
	}
	s.Signal(signal)
	s.Signal(syscall.SIGCONT)
	<-s.exited
	if s.watchdog != nil {
		_ = s.watchdog.Process.Kill()
		_ = s.watchdog.Wait()
	}
	s.process, s.watchdog = nil, nil
}

// Close ends the server and removes its files.
func (s *Server) Close() {
	s.Kill()
	_ = os.RemoveAll(s.Dir)
}

// FreeAddr returns a loopback address that nothing listens on.
func FreeAddr(t testing.TB) string {
	t.Helper()
	addr, err := freeAddr()
	require.NoError(t, err)
	return addr
}

// freeAddr picks below the ephemeral range, so that no outgoing connection
// takes the port while its server is down.
func freeAddr() (addr string, err error) {
	for range 100 {
		addr = fmt.Sprintf("127.0.0.1:%d", 12000+rand.IntN(20000))
		var listener net.Listener
		if listener, err = net.Listen("tcp", addr); err == nil {
			return addr, listener.Close()
		}
	}
	return "", err
}

func listening(addr string) bool {
	conn, err := net.DialTimeout("tcp", addr, time.Second)
	return err == nil && conn.Close() == nil
}
