package members

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

// Targets returns what a loader with these needs has to know about each ref,
// or why the ref cannot be loaded.
func (c *Collections) Targets(ctx context.Context, t *catalog.Table, ids, needs []string) ([]loaders.Target, map[string]error, error) {
	fields := make(map[string]map[string]string, len(ids))
	for _, id := range ids {
		fields[id] = map[string]string{}
	}
	for _, need := range needs {
		values, err := c.fieldTexts(ctx, t, ids, need)
		if err != nil {
			return nil, nil, err
		}
		for id, value := range values {
			fields[id][need] = value
		}
	}
	var targets []loaders.Target
	lacking := map[string]error{}
	for _, id := range ids {
		if i := slices.IndexFunc(needs, func(need string) bool { _, ok := fields[id][need]; return !ok }); i >= 0 {
			lacking[id] = loaders.Permanent(fmt.Errorf("the request needs the field %s, for which this record has no value", needs[i]))
		} else {
			targets = append(targets, loaders.Target{ID: id, Key: t.SplitID(id), Fields: fields[id]})
		}
	}
	return targets, lacking, nil
}

// fieldTexts returns a field of each ref as text, where it is not NULL. The
// name may lead into a json column, or with "parent." to the ref's parent.
func (c *Collections) fieldTexts(ctx context.Context, t *catalog.Table, ids []string, name string) (map[string]string, error) {
	head, below, _ := strings.Cut(name, ".")
	i := t.Column(name)
	if i >= 0 {
		below = ""
	} else if head == "parent" && below != "" {
		values, err := c.parentTexts(ctx, t, ids, below)
		if err != nil || len(values) > 0 {
			return values, err
		}
		if t.Column(head) < 0 {
			return c.fieldTexts(ctx, t, ids, below) // in a collection's path, the parent is the ref itself
		}
	}
	if i < 0 {
		if i = t.Column(head); i < 0 {
			return nil, nil
		}
	}
	rows, err := usertable.ReadColumns(ctx, c.pool, t, ids, []int{i}, usertable.NoLock)
	values := make(map[string]string, len(rows))
	for id, row := range rows {
		value, as := row[i], t.Columns[i].Type
		if below != "" {
			value = []byte(jsonscan.Lookup(jsonscan.String(value), below))
		}
		if len(value) > 0 && value[0] == '"' {
			as = loaders.Text
		}
		if len(value) > 0 && !column.IsNull(value) {
			values[id] = string(column.AppendText(nil, as, value))
		}
	}
	return values, err
}

func (c *Collections) parentTexts(ctx context.Context, t *catalog.Table, ids []string, name string) (map[string]string, error) {
	values := map[string]string{}
	err := c.eachParent(ctx, c.pool, t, func(parent *catalog.Table, _ string, m Table) error {
		pairs, err := db.Collect[[]string](ctx, c.pool, fmt.Sprintf(`
			SELECT ARRAY[child_id::text, min(parent_id)::text] FROM %s WHERE child_id = ANY ($1::text[]::%s[]) GROUP BY child_id`,
			m.table, m.childType), castable(ids, m.childType))
		if err != nil || len(pairs) == 0 {
			return err
		}
		parents := make([]string, len(pairs))
		for i, pair := range pairs {
			parents[i] = pair[1]
		}
		found, err := c.fieldTexts(ctx, parent, parents, name)
		for _, pair := range pairs {
			if value, ok := found[pair[1]]; ok {
				values[pair[0]] = value
			}
		}
		return err
	})
	return values, err
}
