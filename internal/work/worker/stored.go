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
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// seeTimes notes the newest time of change among a page's records. Of records
// with the same time the last one counts, as in a list that is ordered.
func seeTimes(t *catalog.Table, seen *ledger.Seen, records []json.RawMessage) {
	var newest syncmeta.Cursor
	if seen.Newest != nil {
		newest = *seen.Newest
	}
	var holder []byte
	var key string
	for _, record := range records {
		for path := range strings.SplitSeq(t.Entity.List.Incremental.Field, "|") {
			raw := jsonscan.Lookup(jsonscan.String(record), path)
			at, ok := column.Time(column.InZone(raw, path, t.Source.Timezone))
			if !ok && seen.Unreadable == "" && isValue(raw) {
				seen.Unreadable = db.Text(strings.Clone(raw[:min(len(raw), 60)]))
			}
			if ok && !at.Before(newest.Time) {
				newest.Time, newest.Raw, holder, key = at, json.RawMessage(raw), record, path
			}
			if ok {
				break
			}
		}
	}
	if holder != nil {
		id, _ := t.RecordID(holder)
		newest.ID, newest.Zoneless = strings.Clone(id), t.Source.Timezone == nil && column.Zoneless(string(newest.Raw), key)
		seen.Newest = &newest
	}
}

// isValue reports whether JSON is something other than a way to say that there is no time.
func isValue(raw string) bool {
	if raw == "" || raw == "null" || raw == "0" || raw == "false" {
		return false
	}
	value, fit := column.AppendJSON(nil, loaders.Timestamp, raw, true)
	return fit == column.Misfit || !column.IsNull(value)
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
