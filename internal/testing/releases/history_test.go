package releases

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestACheckoutWithoutAReleaseIsToldHowToGetIt(t *testing.T) {
	t.Parallel()
	full, shallow, archive := t.TempDir(), t.TempDir(), t.TempDir()
	git := func(args ...string) string {
		out, err := tool(full, append([]string{
			"env", "GIT_CONFIG_GLOBAL=/dev/null", "git", "-c", "user.name=Test", "-c", "user.email=test@example.com",
		}, args...)...)
		require.NoError(t, err)
		return strings.TrimSpace(out)
	}
	git("init")
	git("commit", "--allow-empty", "-m", "Release")
	release := git("rev-parse", "HEAD")
	git("commit", "--allow-empty", "-m", "Go on")
	git("clone", "--depth=1", "file://"+full, shallow)

	require.NoError(t, findCommit(full, release))
	require.ErrorContains(t, findCommit(shallow, release), "git fetch --unshallow")
	require.ErrorContains(t, findCommit(archive, release), "source archive")
	require.ErrorContains(t, findCommit(full, releases[0]), "lacks that commit")
}
