package releases

import (
	"testing"

	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// releases has one line for each release: its full commit id. None is ever removed.
var releases = []string{
	"52418bd30c7806fb12b94060e6909bb3795dee20", // format version 1
}

// version is a release, or today's tree.
type version struct {
	tree   string // the top folder of its source
	binary string
}

// eachRelease runs a test once for every release.
func eachRelease(t *testing.T, test func(t *testing.T, release, today version)) {
	for _, commit := range releases {
		t.Run(commit[:7], func(t *testing.T) {
			t.Parallel()
			test(t, released(t, commit), version{tree: testenv.Root(t), binary: testenv.Binary(t)})
		})
	}
}
