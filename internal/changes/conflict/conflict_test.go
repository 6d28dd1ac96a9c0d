package conflict_test

import (
	"context"
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/conflict"
	"github.com/freshet-sync/freshet/loaders"
)

var noon = time.Date(2024, 1, 2, 12, 0, 0, 0, time.UTC)

func edit(base, local, server string) loaders.Conflict {
	c := loaders.Conflict{Kind: loaders.Delete, Base: []byte(base), Server: []byte(server), EditedAt: noon}
	if local != "" {
		c.Kind, c.Local = loaders.Update, []byte(local)
	}
	return c
}

func TestEachStrategyDecidesUpdatesAndDeletes(t *testing.T) {
	t.Parallel()
	const base, local, server = `{"a":1,"b":1,"c":[1]}`, `{"a":2,"b":1,"c":[1,2]}`, `{"a":3,"b":3,"c":[1,3]}`
	merger := func(_ context.Context, c loaders.Conflict) (json.RawMessage, error) {
		if c.Kind == loaders.Delete {
			return nil, nil
		}
		return []byte(`{"a":5}`), nil
	}
	resolver := func(choice loaders.Choice) loaders.Write {
		return loaders.Write{Conflict: loaders.Manual, Resolve: func(context.Context, loaders.Conflict) (loaders.Resolution, error) {
			return loaders.Resolution{Choice: choice, Record: []byte(`{"a":6}`)}, nil
		}}
	}
	lastWrite := loaders.Write{Conflict: loaders.LastWriteWins}
	for name, tc := range map[string]struct {
		write          loaders.Write
		serverTime     time.Time
		update, delete loaders.Choice
		merged         string
	}{
		"server_wins":       {write: loaders.Write{Conflict: loaders.ServerWins}, update: "server", delete: "server"},
		"client_wins":       {write: loaders.Write{Conflict: loaders.ClientWins}, update: "client", delete: "client"},
		"edit is later":     {write: lastWrite, serverTime: noon.Add(-time.Nanosecond), update: "client", delete: "client"},
		"server is later":   {write: lastWrite, serverTime: noon.Add(time.Nanosecond), update: "server", delete: "server"},
		"a tie":             {write: lastWrite, serverTime: noon, update: "server", delete: "server"},
		"no server time":    {write: lastWrite, update: "defer", delete: "defer"},
		"merge":             {write: loaders.Write{Conflict: loaders.Merge}, update: "merged", delete: "defer", merged: `{"a":2,"b":3,"c":[1,2]}`},
		"merge by a hook":   {write: loaders.Write{Conflict: loaders.Merge, Merge: merger}, update: "merged", delete: "client", merged: `{"a":5}`},
		"auto_preserve":     {write: loaders.Write{Conflict: loaders.AutoPreserve}, update: "merged", delete: "defer", merged: `{"a":2,"b":3,"c":[1,3,2]}`},
		"the default":       {update: "merged", delete: "defer", merged: `{"a":2,"b":3,"c":[1,3,2]}`},
		"manual":            {write: loaders.Write{Conflict: loaders.Manual}, update: "defer", delete: "defer"},
		"resolver: server":  {write: resolver(loaders.AcceptServer), update: "server", delete: "server"},
		"resolver: client":  {write: resolver(loaders.AcceptClient), update: "client", delete: "client"},
		"resolver: merged":  {write: resolver(loaders.AcceptMerged), update: "merged", delete: "merged", merged: `{"a":6}`},
		"resolver: nothing": {write: resolver(""), update: "defer", delete: "defer"},
		"resolver: discard": {write: resolver(loaders.Discard), update: "discard", delete: "discard"},
	} {
		t.Run(name, func(t *testing.T) {
			for local, want := range map[string]loaders.Choice{local: tc.update, "": tc.delete} {
				c := edit(base, local, server)
				c.ServerTime = tc.serverTime
				got, err := conflict.Decide(t.Context(), &tc.write, c)
				require.NoError(t, err)
				require.Equal(t, want, got.Choice, c.Kind)
				if want == loaders.AcceptMerged {
					require.JSONEq(t, tc.merged, string(got.Record))
				}
			}
		})
	}
}

func TestAutoPreserveTakesOnlyWhatTheEditChanged(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string][4]string{ // base, local, server, merged
		"nested objects":           {`{"o":{"p":{"x":1}}}`, `{"o":{"p":{"x":2}}}`, `{"o":{"p":{"x":1,"y":1},"q":1}}`, `{"o":{"p":{"x":2,"y":1},"q":1}}`},
		"a null holds":             {`{"a":1}`, `{"a":null}`, `{"a":2}`, `{"a":null}`},
		"a nested null holds":      {`{"o":{}}`, `{"o":{"x":null}}`, `{"o":{"x":1,"y":1}}`, `{"o":{"x":null,"y":1}}`},
		"a removed key stays out":  {`{"o":{"x":1}}`, `{"o":{}}`, `{"o":{"x":1,"y":1}}`, `{"o":{"y":1}}`},
		"a removed item stays out": {`{"l":[1,2]}`, `{"l":[2]}`, `{"l":[3,2,1]}`, `{"l":[3,2]}`},
		"the server's removal too": {`{"l":[1,2]}`, `{"l":[1,2,3]}`, `{"l":[2]}`, `{"l":[2,3]}`},
		"both add one item":        {`{"l":[]}`, `{"l":["x"]}`, `{"l":["y","x"]}`, `{"l":["y","x"]}`},
		"equal items":              {`{"l":[1,1,2]}`, `{"l":[1,2,2]}`, `{"l":[1,1,2,3]}`, `{"l":[1,2,3,2]}`},
		"items match by id":        {`{"l":[{"id":1,"x":1}]}`, `{"l":[{"id":1,"x":2},{"id":2}]}`, `{"l":[{"id":3},{"id":1,"x":1,"y":1}]}`, `{"l":[{"id":3},{"id":1,"x":2,"y":1},{"id":2}]}`},
		"spelling does not count":  {`{"l":[{"a":1.0,"b":"é"}]}`, `{"l":[]}`, `{"l":[{"b":"\u00e9","a":1e0},7]}`, `{"l":[7]}`},
		"only the edit reorders":   {`{"l":[1,2]}`, `{"l":[2,1]}`, `{"a":1,"l":[1,2]}`, `{"a":1,"l":[2,1]}`},
		"a new list on both sides": {`{}`, `{"l":[1]}`, `{"l":[2]}`, `{"l":[2,1]}`},
		"types differ":             {`{"a":[1]}`, `{"a":{"x":1}}`, `{"a":[2]}`, `{"a":{"x":1}}`},
		"the server's times stand": {`{}`, `{"a":1,"createdAt":1,"deleted_at":1,"updatedAt":1}`, `{"createdAt":2,"updatedAt":2}`, `{"a":1,"createdAt":2,"updatedAt":2}`},
		"numbers stay exact":       {`{"a":1}`, `{"a":1234567890123456789012}`, `{"b":0.10000000000000000001}`, `{"a":1234567890123456789012,"b":0.10000000000000000001}`},
	} {
		got, err := conflict.Decide(t.Context(), &loaders.Write{}, edit(tc[0], tc[1], tc[2]))
		require.NoError(t, err, name)
		require.Equal(t, tc[3], string(got.Record), name)
	}
}

func TestMergeCanClearAField(t *testing.T) {
	t.Parallel()
	got, err := conflict.Decide(t.Context(), &loaders.Write{Conflict: loaders.Merge}, edit(`{"a":1,"b":null}`, `{"a":null,"b":null}`, `{"a":1,"b":2}`))
	require.NoError(t, err)
	require.JSONEq(t, `{"a":null,"b":2}`, string(got.Record))
}

func TestAHookThatAnswersNonsenseIsAnError(t *testing.T) {
	t.Parallel()
	for want, answer := range map[string]struct {
		loaders.Resolution
		err error
	}{
		"not a JSON object": {Resolution: loaders.Resolution{Choice: loaders.AcceptMerged, Record: []byte(`[1]`)}},
		"unknown choice":    {Resolution: loaders.Resolution{Choice: "mine"}},
		"broken":            {err: errors.New("broken")},
	} {
		w := loaders.Write{Conflict: loaders.Manual, Resolve: func(context.Context, loaders.Conflict) (loaders.Resolution, error) {
			return answer.Resolution, answer.err
		}}
		_, err := conflict.Decide(t.Context(), &w, edit(`{}`, `{"a":1}`, `{}`))
		require.ErrorContains(t, err, want)
	}
}

func TestANewVersionAloneIsNoConflict(t *testing.T) {
	t.Parallel()
	w := &loaders.Write{Version: "rev"}
	require.False(t, conflict.Diverged(w, []byte(`{"a":1,"b":null,"rev":1}`), []byte(`{"a":1.0,"rev":2,"updated_at":5}`)))
	require.True(t, conflict.Diverged(w, []byte(`{"a":1,"rev":1}`), []byte(`{"a":2,"rev":2}`)))
	require.True(t, conflict.Applied(w, edit(`{"a":1,"rev":1}`, `{"a":2,"rev":2}`, `{"a":2,"b":1,"rev":9}`)))
	require.False(t, conflict.Applied(w, edit(`{"a":1,"rev":1}`, `{"a":1,"rev":2}`, `{"a":1,"rev":1}`)))
}
