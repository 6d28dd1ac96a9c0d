package testenv

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// workDir is where the test process started, before any t.Chdir.
var workDir, _ = os.Getwd()

// startEnv is the environment before any t.Setenv.
var startEnv = os.Environ()

// Root returns the top folder of the repository.
func Root(t testing.TB) string {
	t.Helper()
	for dir := workDir; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "internal", "testing", "testenv")); err == nil {
			return dir
		}
	}
	t.Fatalf("%s is outside the repository", workDir)
	return ""
}

// Binary returns the path of cmd/freshet, built once.
func Binary(t testing.TB) string {
	t.Helper()
	return Build(t, "./cmd/freshet")
}

var builds sync.Map // package -> func() (string, error)

// Build returns the path of a main package, such as "./cmd/worker", built once.
// Any user may run it.
func Build(t testing.TB, pkg string) string {
	t.Helper()
	root := Root(t)
	build, _ := builds.LoadOrStore(pkg, sync.OnceValues(func() (string, error) {
		dir, err := cached(root+"\n"+pkg, func(dir string) error {
			// The Makefile's settings, so that the dependencies are compiled once.
			return run(root, "env", "CGO_ENABLED=0", "go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-w", "-o", filepath.Join(dir, path.Base(pkg)), pkg)
		})
		return filepath.Join(dir, path.Base(pkg)), err
	}))
	binary, err := build.(func() (string, error))()
	require.NoError(t, err)
	return binary
}

// NPM installs packages, each given as name@version, and returns the folder that
// holds their node_modules. Later runs reuse the folder: do not write to it.
func NPM(t testing.TB, packages ...string) string {
	t.Helper()
	dir, err := InstallNPM(packages...)
	require.NoError(t, err)
	return dir
}

// InstallNPM is NPM for use outside a test.
func InstallNPM(packages ...string) (string, error) {
	return Prepared(strings.Join(packages, " "), func(dir string) error {
		install := []string{"npm", "install", "--prefix", ".", "--ignore-scripts", "--no-audit", "--no-fund", "--no-package-lock", "--prefer-offline"}
		return run(dir, append(install, packages...)...)
	})
}

// Prepared returns a folder that fill has filled, in this run or in an earlier
// one with the same key. fill may find what a failed attempt left there.
func Prepared(key string, fill func(dir string) error) (string, error) {
	return cached(key, func(dir string) error {
		done := filepath.Join(dir, "installed")
		if _, err := os.Stat(done); err == nil {
			return nil
		}
		if err := fill(dir); err != nil {
			return err
		}
		return os.WriteFile(done, nil, 0o644)
	})
}

// JSONServer serves dbFile with npm's json-server until the test ends, and
// returns its base URL. Writes to the server change the file.
func JSONServer(t testing.TB, dbFile string) string {
	t.Helper()
	script := filepath.Join(NPM(t, "json-server@0.17.4"), "node_modules", "json-server", "lib", "cli", "bin.js")
	dbFile, err := filepath.Abs(dbFile)
	require.NoError(t, err)
	server := OwnServer(t, func(s *Server) []string {
		return []string{"node", script, "--quiet", "--host", "127.0.0.1", "--port", s.Port(), dbFile}
	})
	return "http://" + server.Addr
}

// cached runs fill on the lasting folder for key, one process at a time.
func cached(key string, fill func(dir string) error) (string, error) {
	cache := fmt.Sprintf("/tmp/freshet-test-cache-%d", os.Geteuid())
	dir := filepath.Join(cache, fmt.Sprintf("%.8x", sha256.Sum256([]byte(key))))
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	if info, err := os.Lstat(cache); err != nil || int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() {
		return "", errors.Join(err, fmt.Errorf("%s belongs to another user", cache))
	}
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	return dir, fill(dir)
}

func run(dir string, argv ...string) error {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir, cmd.Env = dir, startEnv
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", strings.Join(argv, " "), err, out)
	}
	return nil
}
