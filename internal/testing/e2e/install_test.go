package e2e

import (
	"bufio"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// installRun runs a command in dir with further variables and returns its stdout.
func installRun(t *testing.T, dir string, env []string, argv ...string) string {
	t.Helper()
	cmd := exec.Command(argv[0], argv[1:]...)
	var stderr strings.Builder
	cmd.Dir, cmd.Env, cmd.Stderr = dir, append(os.Environ(), env...), &stderr
	out, err := cmd.Output()
	require.NoError(t, err, "%s\n%s%s", argv, out, &stderr)
	return strings.TrimSpace(string(out))
}

// installSyncsTheExample runs the main job on embedded servers, in a folder that
// holds only the configuration.
func installSyncsTheExample(t *testing.T, binary, config string, env ...string) {
	t.Helper()
	api := exec.Command(testenv.Build(t, "./examples/demo"), "-listen", "127.0.0.1:0")
	stdout, err := api.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, api.Start())
	defer func() { _ = api.Process.Kill(); _ = api.Wait() }()
	lines := bufio.NewScanner(stdout)
	require.True(t, lines.Scan())
	env = append(env, "DEMO_URL="+strings.TrimPrefix(lines.Text(), "Listening on "))
	go func() {
		for lines.Scan() {
		}
	}()

	dir := t.TempDir()
	installRun(t, dir, nil, "cp", config, "freshet.yaml")
	var first, second struct{ Inserted, Requests int }
	require.NoError(t, json.Unmarshal([]byte(installRun(t, dir, env, binary, "sync", "--json")), &first))
	require.NoError(t, json.Unmarshal([]byte(installRun(t, dir, env, binary, "sync", "--json")), &second))
	require.Equal(t, 255, first.Inserted)
	require.Zero(t, second.Requests)
	require.Contains(t, installRun(t, dir, env, binary, "sql", "SELECT count(in_stock) + count(rating) FROM shop.products"), "500")
}

func TestGoInstallFromAGitURLGivesAWorkingBinary(t *testing.T) {
	t.Parallel()
	const module = "github.com/freshet-sync/freshet"
	root, repo, work := testenv.Root(t), t.TempDir(), t.TempDir()
	env := []string{
		"GIT_CONFIG_GLOBAL=" + os.DevNull, "GIT_ALLOW_PROTOCOL=file",
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://" + repo + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
	}
	// The repository holds the files as they are now, committed or not.
	installRun(t, repo, env, "git", "init", "--bare", "--initial-branch=main")
	git := []string{"git", "--git-dir", repo, "--work-tree", root, "-c", "user.name=test", "-c", "user.email=test@example.com"}
	for _, args := range []string{"add --all", "commit --message=test", "tag v0.0.1"} {
		installRun(t, root, env, append(git, strings.Fields(args)...)...)
	}

	// A module cache of its own keeps that tag out of the user's, which lends it
	// the dependencies. The flags are those of "make dist", to share what is compiled.
	cache, proxy, _ := strings.Cut(installRun(t, root, nil, "go", "env", "GOMODCACHE", "GOPROXY"), "\n")
	installRun(t, work, append(env,
		"GOBIN="+work, "GOMODCACHE="+work+"/modules", "GOFLAGS=-modcacherw -trimpath "+os.Getenv("GOFLAGS"), "CGO_ENABLED=0",
		"GOPROXY=file://"+cache+"/cache/download,"+proxy, "GONOPROXY="+module, "GOSUMDB=off",
	), "go", "install", module+"/cmd/freshet@v0.0.1")

	require.Contains(t, installRun(t, work, nil, "./freshet", "version"), "v0.0.1")
	installSyncsTheExample(t, work+"/freshet", root+"/examples/demo/freshet.yaml")
}

func TestADistArchiveWorksWithoutRedisInstalled(t *testing.T) {
	t.Parallel()
	dist, name := t.TempDir(), "freshet_v9.9.9_"+runtime.GOOS+"_"+runtime.GOARCH
	installRun(t, testenv.Root(t), nil, "make", "dist", "DIST="+dist, "VERSION=v9.9.9", "PLATFORMS="+runtime.GOOS+"/"+runtime.GOARCH)
	installRun(t, dist, nil, "tar", "-xzf", name+".tar.gz")
	unpacked := filepath.Join(dist, name)
	require.FileExists(t, unpacked+"/LICENSE")
	require.Contains(t, installRun(t, unpacked, nil, "./freshet", "version"), "v9.9.9")
	installSyncsTheExample(t, unpacked+"/freshet", unpacked+"/examples/demo.yaml", "PATH=/nowhere")
}

func TestMakeRunShowsTheRowsAndTheCallsSaved(t *testing.T) {
	t.Parallel()
	out := installRun(t, testenv.Root(t), []string{"FRESHET_BIN_DIR=" + filepath.Dir(testenv.Binary(t))}, "scripts/run.sh")
	require.Regexp(t, `Oak bowl +\W* *Kitchen`, out)
	require.Regexp(t, `Calls that the API counted: 2\d\d, then 0, then 1\.`, out)
}
