package worker

import (
	"context"
	"encoding/json"
	"strings"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

// newestOf returns the later of c and the places of the records. Of records with
// the same time the last one counts, as in a list that is ordered.
func newestOf(t *catalog.Table, c *syncmeta.Cursor, records []json.RawMessage) *syncmeta.Cursor {
	var newest syncmeta.Cursor
	if c != nil {
		newest = *c
	}
	var holder []byte
	for _, record := range records {
		for path := range strings.SplitSeq(t.Entity.List.Incremental.Field, "|") {
			raw := jsonscan.Lookup(jsonscan.String(record), path)
			if at, ok := column.Time(raw); ok {
				if !at.Before(newest.Time) {
					newest.Time, newest.Raw, holder = at, json.RawMessage(raw), record
				}
				break
			}
		}
	}
	if holder == nil {
		return c
	}
	id, _ := t.RecordID(holder)
	newest.ID = strings.Clone(id)
	return &newest
}

// storedValues implements loaders.PageRequest.Stored.
func storedValues(ctx context.Context, q db.Querier, t *catalog.Table, field string, ids []string) (map[string]json.RawMessage, error) {
	i := t.Column(field)
	if i < 0 {
		return nil, loaders.Permanent(catalog.UnknownField(field, t.Fields()))
	}
	intact, err := syncmeta.Intact(ctx, q, t, ids)
	if err != nil {
		return nil, err
	}
	rows, err := usertable.ReadColumns(ctx, q, t, intact, []int{i}, usertable.NoLock)
	values := make(map[string]json.RawMessage, len(rows))
	for id, row := range rows {
		values[id] = row[i]
	}
	return values, err
}
