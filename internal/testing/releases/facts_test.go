package releases

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// facts are statements about a version that a program may rely on. A later
// version may add to them.
type facts map[string]bool

func (f facts) add(format string, args ...any) { f[fmt.Sprintf(format, args...)] = true }

// addShape notes the keys of a decoded JSON value, and the kinds of their values.
func (f facts) addShape(path string, value any) {
	f.add("%s", path)
	switch value := value.(type) {
	case map[string]any:
		f.add("%s is an object", path)
		for key, inner := range value {
			f.addShape(path+"."+key, inner)
		}
	case []any:
		f.add("%s is an array", path)
		for _, inner := range value {
			f.addShape(path+"[]", inner)
		}
	case string:
		f.add("%s is a string", path)
	case float64:
		f.add("%s is a number", path)
	case bool:
		f.add("%s is a boolean", path)
	}
}

func assertKept(t *testing.T, release, today facts) {
	t.Helper()
	require.NotEmpty(t, release, "nothing was learnt of the release")
	t.Logf("%d facts of the release", len(release))
	if lost := slices.DeleteFunc(slices.Sorted(maps.Keys(release)), func(fact string) bool { return today[fact] }); len(lost) > 0 {
		t.Errorf("true of the release, and no longer today:\n%s", strings.Join(lost, "\n"))
	}
}
