package conflict_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/conflict"
)

func TestAnUpdateIsIgnoredIfTheValueStaysAndIsNoTidyFormOfWhatWasSent(t *testing.T) {
	for _, c := range []struct {
		before, sent, got string
		ignored           bool
	}{
		{`1`, `2`, `1`, true},
		{`10`, `10.25`, `10`, true},
		{`null`, `"a"`, ``, true},
		{`null`, `false`, `null`, false},
		{`"a"`, `null`, `"a"`, true},
		{`true`, `false`, `true`, true},
		{`"ada l"`, `"Ada L."`, `"ada l"`, true},
		{`{"x":1,"y":1}`, `{"y":1}`, `{"x":1,"y":1}`, true},
		{`{"x":1,"y":1}`, `{"x":2,"y":2}`, `{"x":2,"y":1}`, true},
		{`["a"]`, `["a","b"]`, `["a"]`, true},
		{`"a"`, `"b"`, `"<p>b</p>"`, false},
		{`"a@b.c"`, `" A@b.c"`, `"a@b.c"`, false},
		{`1.5`, `1.501`, `1.5`, false},
		{`""`, `null`, `""`, false},
		{`["a","b"]`, `["b","a"]`, `["a","b"]`, false},
		{`{"id":1,"name":"New"}`, `{"id":2}`, `{"id":2,"name":"Done"}`, false},
		{`{"text":"a","locked":false}`, `{"text":"b"}`, `{"text":"b","locked":false}`, false},
	} {
		require.Equal(t, c.ignored, conflict.Ignored([]byte(c.before), []byte(c.sent), []byte(c.got)), "%+v", c)
	}
}

func TestACreateHasDroppedAValueIfItIsEmptyOrCannotBeAFormOfWhatWasSent(t *testing.T) {
	for _, c := range []struct {
		sent, got string
		dropped   bool
	}{
		{`"a"`, ``, true},
		{`["a"]`, `[]`, true},
		{`true`, `false`, true},
		{`{"id":2}`, `{"id":1,"name":"New"}`, true},
		{`{"id":2}`, `{"id":2,"name":"Done"}`, false},
		{`"My post"`, `"my-post-2"`, false},
		{`1.4`, `1`, false},
		{`""`, `"default"`, false},
		{`false`, ``, false},
	} {
		require.Equal(t, c.dropped, conflict.Dropped([]byte(c.sent), []byte(c.got)), "%+v", c)
	}
}
