package releases

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// released returns a release, unpacked and built in the test cache.
func released(t *testing.T, commit string) version {
	t.Helper()
	root := testenv.Root(t)
	// Also with a warm cache, so that a checkout passes or fails on every machine alike.
	require.NoError(t, findCommit(root, commit))
	v := version{tree: filepath.Join(cache(t), "release-"+commit, "tree")}
	require.NoError(t, once(v.tree, func() error { return unpack(root, commit, v.tree) }))
	v.binary = v.build(t, "./cmd/freshet", filepath.Join(filepath.Dir(v.tree), "freshet"))
	return v
}

// findCommit says what to do if the checkout at root lacks a commit.
func findCommit(root, commit string) error {
	if _, err := tool(root, "git", "cat-file", "-e", commit+"^{commit}"); err == nil {
		return nil
	}
	need := "these tests build the release " + commit + " from git's history"
	switch shallow, err := tool(root, "git", "rev-parse", "--is-shallow-repository"); {
	case err != nil:
		return fmt.Errorf(`%s, and git finds none in %s. A source archive has none: run them in a "git clone"`+"\n%w", need, root, err)
	case strings.TrimSpace(shallow) == "true":
		return fmt.Errorf(`%s, and this clone is shallow: run "git fetch --unshallow", or check out with "fetch-depth: 0"`, need)
	}
	return fmt.Errorf(`%s, and this repository lacks that commit: run "git fetch --tags" on the upstream repository`, need)
}

// unpack renames the finished tree into place, so that half of one is never taken for a release.
func unpack(root, commit, tree string) error {
	if _, err := os.Stat(tree); err == nil {
		return nil
	}
	staging, archive := tree+".partial", tree+".tar"
	if err := errors.Join(os.RemoveAll(staging), os.Mkdir(staging, 0o755)); err != nil {
		return err
	}
	defer os.Remove(archive)
	if _, err := tool(root, "git", "archive", "--output", archive, commit); err != nil {
		return err
	}
	// With the commit's own times, a cleaner of old temporary files would thin the tree out.
	if _, err := tool(staging, "tar", "-xmf", archive); err != nil {
		return err
	}
	return os.Rename(staging, tree)
}

// build compiles a main package or file against this version. Go leaves a binary that is up to date alone.
func (v version) build(t *testing.T, main, binary string) string {
	t.Helper()
	require.NoError(t, once(binary, func() error {
		_, err := v.goTool("build", "-ldflags=-w", "-o", binary, main)
		return err
	}))
	return binary
}

// goTool uses the settings of testenv.Build, so that what the versions share is compiled once.
func (v version) goTool(verb string, args ...string) (string, error) {
	return tool(v.tree, append([]string{"env", "CGO_ENABLED=0", "GOWORK=off", "go", verb, "-trimpath", "-buildvcs=false"}, args...)...)
}

// cache returns the folder in which testenv keeps what it has built.
func cache(t *testing.T) string {
	t.Helper()
	return filepath.Dir(filepath.Dir(testenv.Binary(t)))
}

var made sync.Map // path -> func() error

// once makes a path of the cache once in this process, and in one process at a time.
func once(path string, fill func() error) error {
	result, _ := made.LoadOrStore(path, sync.OnceValue(func() error {
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		lock, err := os.Create(path + ".lock")
		if err != nil {
			return err
		}
		defer lock.Close()
		if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
			return err
		}
		return fill()
	}))
	return result.(func() error)()
}

func tool(dir string, argv ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", strings.Join(argv, " "), err, &stderr)
	}
	return string(out), nil
}
