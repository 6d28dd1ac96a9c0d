package feed_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet"
	"github.com/freshet-sync/freshet/internal/changes/feed"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
)

func TestTheGoMergePassesTheSharedCases(t *testing.T) {
	t.Parallel()
	text, err := os.ReadFile("client/cases.json")
	require.NoError(t, err)
	var cases []struct {
		Name        string
		State, Want freshet.Records
		Updates     freshet.Updates
	}
	require.NoError(t, json.Unmarshal(text, &cases))
	require.NotEmpty(t, cases)
	for _, c := range cases {
		c.State.Merge(c.Updates)
		require.Equal(t, c.Want, c.State, c.Name)
	}
}

func TestTheJavaScriptMergePassesTheSharedCases(t *testing.T) {
	t.Parallel()
	out, err := exec.CommandContext(t.Context(), "node", "--test-reporter=tap", "client/freshet-updates.test.js").CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.Contains(t, string(out), "- objects merge deeply")
}

// randomJSON draws from few keys and values, so that two draws overlap. Objects
// hold no null, which a client cannot tell from an absent key.
func randomJSON(r *rand.Rand, depth int) any {
	switch kind := r.IntN(6); {
	case kind == 0:
		return []any{float64(r.IntN(2)), nil}
	case kind == 1 || depth == 0:
		return float64(r.IntN(3))
	}
	object := map[string]any{}
	for range r.IntN(4) {
		object[string(rune('a'+r.IntN(3)))] = randomJSON(r, depth-1)
	}
	return object
}

func randomField(r *rand.Rand) any {
	if r.IntN(5) == 0 {
		return nil
	}
	return randomJSON(r, 3)
}

func encode(t testing.TB, value any) []byte {
	text, err := json.Marshal(value)
	require.NoError(t, err)
	return text
}

// apply merges updates as a client that received them would.
func apply(t testing.TB, records freshet.Records, updates feed.Updates) {
	var received freshet.Updates
	require.NoError(t, json.Unmarshal(encode(t, updates), &received))
	records.Merge(received)
}

func TestFoldedChangesBringAClientAtAnyOfTheirStatesToTheLast(t *testing.T) {
	t.Parallel()
	for seed := range uint64(3000) {
		r := rand.New(rand.NewPCG(seed, 0))
		states := []any{randomField(r)}
		var changes []changelog.Logged
		for i := range 1 + r.IntN(4) {
			states = append(states, randomField(r))
			changes = append(changes, changelog.Logged{Entity: "users", Change: changelog.Change{
				ID:     "7",
				Values: fmt.Appendf(nil, `{"plan":%s}`, encode(t, states[i+1])),
				Before: fmt.Appendf(nil, `{"plan":%s}`, encode(t, states[i])),
			}})
		}
		cut := r.IntN(len(changes) + 1) // the end of a page
		for _, start := range states {
			records := freshet.Records{"users": {"7": {"plan": start}}}
			apply(t, records, feed.Fold(changes[:cut], nil))
			apply(t, records, feed.Fold(changes[cut:], nil))
			require.Equal(t, states[len(states)-1], records["users"]["7"]["plan"], "seed %d", seed)
		}
	}
}
