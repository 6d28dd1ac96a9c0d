package verify

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
)

func (l *look) membersTable() string {
	slot, _ := l.table.Slot(l.Step)
	return db.Quote(l.table.Source.Name, slot.Members)
}

// compareMembers adds the children that the parent lacks in the mirror to found,
// in place of what was found about their rows.
func (l *look) compareMembers(ctx context.Context, tx pgx.Tx, ids []string, found []*difference) ([]*difference, error) {
	lacking, err := db.Collect[string](ctx, tx, `
		SELECT unnest($2::text[])
		EXCEPT
		SELECT child_id::text FROM `+l.membersTable()+` WHERE parent_id = $1`, l.parent, ids)
	set := setOf(lacking)
	found = slices.DeleteFunc(found, func(d *difference) bool { return set[d.ID] })
	for _, id := range lacking {
		found = append(found, l.newDifference(id, Missing))
	}
	return found, err
}

// unseenMembersSQL selects the parent's members that its pages have not given. It takes memberArgs.
func (l *look) unseenMembersSQL() string {
	return `
		SELECT child_id::text FROM ` + l.membersTable() + ` m
		WHERE parent_id = $4 AND NOT EXISTS (
			SELECT FROM freshet.verify_seen s WHERE s.check_id = $1 AND s.loader = $2 AND s.parent = $3 AND s.id = m.child_id::text OFFSET 0)`
}

// memberArgs has the parent twice: as text, and in the type of its column.
func (l *look) memberArgs() []any { return []any{l.id, l.loader(), l.parent, l.parent} }

// keepExtraMembers records the members that a whole reading, which began at the given time, has not given.
func (l *look) keepExtraMembers(ctx context.Context, tx pgx.Tx, began time.Time) error {
	const stride = 1000
	l.readingBegan = began
	for after := ""; ; {
		ids, err := db.Collect[string](ctx, tx, `SELECT id FROM (`+l.unseenMembersSQL()+`) u (id) WHERE id > $5 ORDER BY id LIMIT $6`,
			append(l.memberArgs(), after, stride)...)
		if err != nil || len(ids) == 0 {
			return err
		}
		found := make([]*difference, len(ids))
		for i, id := range ids {
			found[i] = l.newDifference(id, Extra)
		}
		if _, err := l.keep(ctx, tx, ids, found); err != nil || len(ids) < stride {
			return err
		}
		after = ids[len(ids)-1]
	}
}
