package guard

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

func TestWhatTheMirrorMayLose(t *testing.T) {
	const list, get = catalog.ListLoader, catalog.GetLoader
	for name, c := range map[string]struct {
		loss Loss
		want Verdict
	}{
		"half of a large table":                   {Loss{Loader: list, Refs: 50, Live: 100, Base: 100, Listed: true, Scanned: true}, Accept},
		"one more than half":                      {Loss{Loader: list, Refs: 51, Live: 100, Base: 100, Listed: true, Scanned: true}, Refuse},
		"all of it, if that is allowed":           {Loss{Loader: list, Refs: 100, Live: 100, Base: 100, Access: Untestable, Allowed: true}, Accept},
		"most of a small table":                   {Loss{Loader: list, Refs: 98, Live: 99, Base: 99, Listed: true, Scanned: true}, Accept},
		"all of a small table":                    {Loss{Loader: list, Refs: 59, Live: 59, Base: 59, Access: Untestable, Listed: true, Scanned: true}, AcceptAndTell},
		"the old rows, once as many others came":  {Loss{Loader: list, Refs: 100, Live: 200, Base: 100, Listed: true, Scanned: true, Doubted: true}, Refuse},
		"a few, by the scan that ends a doubt":    {Loss{Loader: list, Refs: 3, Live: 200, Base: 200, Listed: true, Scanned: true, Doubted: true}, Accept},
		"one by get":                              {Loss{Loader: get, Refs: 1, Live: 350, Base: 350, Access: Unasked, Listed: true}, Accept},
		"one by get, while a scan is refused":     {Loss{Loader: get, Refs: 1, Live: 350, Base: 350, Listed: true, Doubted: true}, Refuse},
		"the one that takes a trickle over half":  {Loss{Loader: get, Refs: 1, Live: 175, Base: 350, Access: Unasked, Listed: true}, Refuse},
		"two by get, while others are hidden too": {Loss{Loader: get, Refs: 2, Live: 20, Base: 20, Access: Hidden, Listed: true}, Refuse},
		"all that only get can load":              {Loss{Loader: get, Refs: 5, Live: 5, Base: 5, Access: Untestable}, Refuse},
		"the only one that get can load":          {Loss{Loader: get, Refs: 1, Live: 1, Base: 1, Access: Untestable}, Accept},
		"many values, while others come":          {Loss{Loader: "profile", Refs: 500}, Accept},
		"the only few values":                     {Loss{Loader: "profile", Refs: 9, Access: Untestable}, AcceptAndTell},
		"all of many values":                      {Loss{Loader: "profile", Refs: 10, Access: Untestable}, Refuse},
	} {
		verdict, reason := Judge(c.loss)
		require.Equal(t, c.want, verdict, name)
		require.Equal(t, verdict == Accept, reason == "", name)
	}
}
