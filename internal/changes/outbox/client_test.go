package outbox_test

import (
	"encoding/json"
	"maps"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet"
	"github.com/freshet-sync/freshet/internal/changes/feed"
)

// client applies the feed.
type client struct {
	s       *site
	cursor  string
	records freshet.Records
}

func (s *site) follow() *client {
	c := &client{s: s, records: freshet.Records{}}
	c.catchUp()
	return c
}

func (c *client) catchUp() {
	for more := true; more; {
		page, err := feed.New(c.s.e.Pool).Read(c.s.t.Context(), "app", c.cursor, 3)
		require.NoError(c.s.t, err)
		var updates freshet.Updates
		text, _ := json.Marshal(page.Updates)
		require.NoError(c.s.t, json.Unmarshal(text, &updates))
		c.records.Merge(updates)
		c.cursor, more = page.Cursor, page.More
	}
}

// equalsTables compares the notes that are not deleted, without their nulls.
func (c *client) equalsTables() {
	c.s.t.Helper()
	c.catchUp()
	live := map[string]map[string]any{}
	for id, r := range c.records["notes"] {
		if r["_deleted_at"] == nil {
			live[id] = maps.Clone(r)
			maps.DeleteFunc(live[id], func(name string, value any) bool { return value == nil || name == "_id" })
		}
	}
	got, _ := json.Marshal(live)
	require.JSONEq(c.s.t, c.s.text(`
		SELECT coalesce(jsonb_object_agg(id, jsonb_strip_nulls(to_jsonb(n))), '{}') FROM app.notes n WHERE _deleted_at IS NULL`), string(got))
}
