package store

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/internal/mistake"
)

// Edit is a change to a row that does not come from the source.
type Edit struct {
	ID string
	// Values has no need of the key. A row that does not exist is inserted.
	Values usertable.Values
}

// ApplyEdits writes values that already fit their columns, one Edit per id, in a
// transaction of Store.Tx. It returns what really changed, for the caller to
// log, and has the source's next answer compared with the rows themselves.
func ApplyEdits(ctx context.Context, tx pgx.Tx, t *catalog.Table, edits []Edit) ([]changelog.Change, error) {
	rows, ids := make([]*usertable.Row, len(edits)), make([]string, len(edits))
	for n, edit := range edits {
		if !t.FitsKey(edit.ID) {
			return nil, &mistake.InputError{Problem: fmt.Sprintf("%.80q is not an id of %s", edit.ID, t)}
		}
		rows[n], ids[n] = &usertable.Row{ID: edit.ID, Values: make([][]byte, len(t.Columns))}, edit.ID
		for name, value := range edit.Values {
			i, ok := t.ColumnNamed(name)
			if !ok {
				return nil, &mistake.UnknownError{Kind: "field", Name: name}
			}
			rows[n].Values[i] = value
		}
		for part, value := range t.SplitID(edit.ID) {
			rows[n].Values[t.Key[part]] = catalog.AppendKey(nil, t.Columns[t.Key[part]].Type, value)
		}
	}
	if err := syncmeta.Distrust(ctx, tx, t, ids); err != nil {
		return nil, err
	}
	old, err := usertable.ReadColumns(ctx, tx, t, ids, usertable.ColumnsOf(t, rows), usertable.WriterLock)
	if err != nil {
		return nil, err
	}
	for _, r := range rows {
		r.Old = old[r.ID]
	}
	return usertable.Save(ctx, tx, t, rows)
}
