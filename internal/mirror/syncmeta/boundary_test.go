package syncmeta

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestNoOtherPackagesSQLNamesTheSyncMetaTables(t *testing.T) {
	tables := regexp.MustCompile(`(?m)^[^/\n]*freshet\.(refs|marks|failures|lists|pages|live_counts|set_aside|doubts|deletion_bases)(\b|_%d)`)
	root, own := os.DirFS("../.."), 0
	require.NoError(t, fs.WalkDir(root, ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || path.Ext(name) != ".go" || strings.HasSuffix(name, "_test.go") {
			return err
		}
		source, err := fs.ReadFile(root, name)
		if found := tables.Find(source); path.Dir(name) != "mirror/syncmeta" {
			require.Empty(t, string(found), name)
		} else if found != nil {
			own++
		}
		return err
	}))
	require.NotZero(t, own)
}
