package feed

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/mirror/changelog"
)

// Fold is for the tests outside the package, which can import the client's merge.
var Fold = fold

func TestADocumentHoldsExactlyWhatChanged(t *testing.T) {
	t.Parallel()
	change := func(id, values, before string) changelog.Logged {
		return changelog.Logged{Entity: "users", Change: changelog.Change{ID: id, Values: []byte(values), Before: []byte(before)}}
	}
	insert := func(id, values string) changelog.Logged {
		c := change(id, values, "")
		c.Insert = true
		return c
	}
	type changes = []changelog.Logged
	for name, tt := range map[string]struct {
		changes changes
		want    string
	}{
		"scalars keep their digits": {
			changes{change("7", `{"name":null,"n":12345678901234567890.10}`, "")},
			`{"_id":"7","name":null,"n":12345678901234567890.10}`,
		},
		"only the nested keys that differ": {
			changes{change("7", `{"plan":{"n":1.0,"tags":[1],"limits":{"seats":12,"repos":9},"same":{}}}`, `{"plan": {"same": {}, "limits": {"repos": 9, "seats": 5}, "tags": [ 1 ], "n": 1.00}}`)},
			`{"_id":"7","plan":{"limits":{"seats":12}}}`,
		},
		"a removed key is null": {
			changes{change("7", `{"plan":{"limits":{}}}`, `{"plan":{"trial":{"days":3},"limits":{"seats":5}}}`)},
			`{"_id":"7","plan":{"limits":{"seats":null},"trial":null}}`,
		},
		"an array is sent whole": {
			changes{change("7", `{"plan":{"tags":[1,{"a":null}]}}`, `{"plan":{"tags":[1]}}`)},
			`{"_id":"7","plan":{"tags":[1,{"a":null}]}}`,
		},
		"an object in place of a scalar is sent whole": {
			changes{change("7", `{"plan":{"a":{}}}`, `{"plan":{"a":1}}`)},
			`{"_id":"7","plan":{"a":{}}}`,
		},
		"several changes to a record are one document": {
			changes{change("7", `{"a":1,"b":1}`, ""), change("8", `{"a":5}`, ""), change("7", `{"b":2}`, "")},
			`{"_id":"7","a":1,"b":2},{"_id":"8","a":5}`,
		},
		"an object that is cleared and set again loses its old keys": {
			changes{change("7", `{"plan":null}`, `{"plan":{"old":1,"kept":1}}`), change("7", `{"plan":{"kept":1,"new":1}}`, `{"plan":null}`)},
			`{"_id":"7","plan":{"kept":1,"new":1,"old":null}}`,
		},
		"a new record has all its fields": {
			changes{insert("7", `{"id":7,"plan":{"a":1}}`), change("7", `{"plan":{"a":1,"b":2}}`, `{"plan":{"a":1}}`)},
			`{"_id":"7","id":7,"plan":{"a":1,"b":2},"bio":null}`,
		},
		"a replaced id follows the real one": {
			changes{change("-1", `{"_replaced_by":"7"}`, ""), insert("7", `{"id":7}`)},
			`{"_id":"7","id":7,"plan":null,"bio":null},{"_id":"-1","_replaced_by":"7"}`,
		},
		"ids and keys stay text": {
			changes{change(`["a\"","7"]`, `{"plan":{"a.b\"*":2}}`, `{"plan":{"\u0061.b\"*":1,"":1}}`)},
			`{"_id":"[\"a\\\"\",\"7\"]","plan":{"a.b\"*":2,"":null}}`,
		},
	} {
		got, err := json.Marshal(fold(tt.changes, map[string][]string{"users": {"id", "plan", "bio"}}))
		require.NoError(t, err, name)
		require.Equal(t, `{"users":[`+tt.want+`]}`, string(got), name)
	}
	require.Nil(t, fold(nil, nil))
}
