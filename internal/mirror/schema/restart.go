package schema

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/members"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
)

// outdate makes the loads before now count for nothing where a table has lost what they stored.
func (s *survey) outdate(slots []catalog.Slot, fields []catalog.Field, now time.Time) {
	for i := range slots {
		if s.cause != "" || s.emptied {
			slots[i].Since = &now
		}
	}
	for i, f := range fields {
		if f.Type != catalog.CollectionType && slices.Contains(s.columns, f.Column) {
			fields[i].Since = &now
		}
	}
}

// restart gives up what was known of a table that has been repaired, and has everyone downstream follow.
func (a *alteration) restart(ctx context.Context, t *catalog.Table, s *survey, newKey bool, now time.Time) error {
	if s.cause == "" && len(s.columns) == 0 && !s.emptied {
		return nil
	}
	if err := a.outdateParents(ctx, t, now); err != nil {
		return err
	}
	if err := catalog.NextGeneration(ctx, a.tx, t); err != nil || s.cause == "" && len(s.columns) == 0 {
		return err
	}
	if err := a.exec(ctx, `LOCK `+t.SQL()+` IN SHARE ROW EXCLUSIVE MODE`); err != nil {
		return err
	}
	var err error
	if s.cause == "" {
		a.tell(t, "has had its column "+strings.Join(s.columns, ", ")+" altered")
		err = syncmeta.DistrustColumns(ctx, a.tx, t, s.columns)
	} else {
		if !newKey {
			a.tell(t, s.cause)
		}
		err = syncmeta.StartOver(ctx, a.tx, t, syncmeta.Loss{
			Key: newKey, Orphans: members.NeedsParent(t), Tombstones: slices.Contains(s.columns, catalog.DeletedAt),
		})
	}
	if err != nil {
		return err
	}
	return changelog.Expire(ctx, a.tx, a.source.Name)
}

func (a *alteration) tell(t *catalog.Table, cause string) {
	result := "so it is set up and loaded again"
	if a.source.Local {
		result = "so it is set up again"
	}
	a.warnings = append(a.warnings, fmt.Sprintf("the table of %s %s, %s", t, cause, result))
}

// outdateParents has the collections loaded again that may be all that supplies t's records.
func (a *alteration) outdateParents(ctx context.Context, t *catalog.Table, now time.Time) error {
	for _, e := range a.source.Entities {
		for _, c := range e.Collections {
			if c.Entity != t.Entity.Name {
				continue
			}
			if err := catalog.Outdate(ctx, a.tx, a.source, e.Name, c.Name, now); err != nil {
				return err
			}
		}
	}
	return nil
}

// changeAccount leaves to a person the edits that were made on the rows of the
// account before, and has the triggers do the same until a row is loaded again.
func (a *alteration) changeAccount(ctx context.Context, t *catalog.Table, now time.Time) error {
	a.warnings = append(a.warnings, fmt.Sprintf("%s was filled from %s and now comes from %s, so all of it is loaded again; "+
		"if that is another account, run sync --clear to remove the first one's rows", t, t.Reading.Account, a.source.Account))
	// An edit that is under way has to be among them.
	if t.Entity.Write != nil {
		if err := a.exec(ctx, `LOCK `+t.SQL()+` IN SHARE ROW EXCLUSIVE MODE`); err != nil {
			return err
		}
	}
	err := a.exec(ctx, `
		WITH noted AS (UPDATE freshet.watched SET account_since = $2 WHERE entity_id = $1)
		UPDATE freshet.outbox SET state = 'rejected', error = freshet.other_account(), parked_at = $2, sending = false
		WHERE entity_id = $1 AND state NOT IN ('conflict', 'rejected')`, t.ID, now)
	if err != nil {
		return err
	}
	return catalog.NextGeneration(ctx, a.tx, t)
}
