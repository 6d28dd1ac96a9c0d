package replica

import (
	"context"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

// collect makes outgoing all that this site has changed so far.
func (x *exchange) collect(ctx context.Context) error {
	if err := x.collectLog(ctx); err != nil {
		return err
	}
	if err := x.backfill(ctx); err != nil {
		return err
	}
	return x.collectMembers(ctx)
}

// collectLog stops after the changes that were there when it began, so that
// writers cannot keep it from ending.
func (x *exchange) collectLog(ctx context.Context) error {
	cursor, _, err := changelog.Bookmark(ctx, x.pool, x.name)
	if err != nil {
		return err
	}
	left, _, err := changelog.Backlog(ctx, x.pool, x.name, cursor)
	for more := true; more && left >= 0 && err == nil; {
		var out outgoing
		var page changelog.Page
		err = x.stampTx(ctx, func(tx pgx.Tx) (err error) {
			out = outgoing{}
			if page, err = x.collectPage(ctx, tx, &out); err != nil {
				return err
			}
			return out.save(ctx, tx, x.name)
		})
		x.note(out.tooLarge)
		more, left = page.More, left-int64(len(page.Changes))
	}
	return err
}

// collectPage stamps the next page of the change log, adds this site's own
// changes to out, and releases the page for pruning.
func (x *exchange) collectPage(ctx context.Context, tx pgx.Tx, out *outgoing) (changelog.Page, error) {
	const pageSize = 2 * chunkChanges // so that one page passes what a merge has just logged
	page, err := changelog.ReadBookmarked(ctx, tx, x.name, pageSize)
	if err != nil {
		return page, err
	}
	own := map[string][]*changelog.Logged{}
	for i := range page.Changes {
		if c := &page.Changes[i]; !c.Merged {
			if own[c.Entity] = append(own[c.Entity], c); out.since.IsZero() {
				out.since = c.LoggedAt
			}
		}
	}
	if len(own) > 0 {
		// The catalog has the entities that this process's definition may still lack.
		entities, err := readCatalog(ctx, tx, x.name)
		if err != nil {
			return page, err
		}
		for i := range entities {
			if err := x.collectChanges(ctx, tx, &entities[i], own[entities[i].Name], out); err != nil {
				return page, err
			}
		}
	}
	return page, changelog.SetBookmark(ctx, tx, x.name, page.Next)
}

func (x *exchange) collectChanges(ctx context.Context, tx pgx.Tx, e *entitySchema, changes []*changelog.Logged, out *outgoing) error {
	if len(changes) == 0 {
		return nil
	}
	ids := make([]string, len(changes))
	for i, c := range changes {
		ids[i] = c.ID
	}
	set, err := readStamps(ctx, tx, e.id, "", ids)
	if err != nil {
		return err
	}
	columns := e.replicated()
	index := make(map[string]int, len(columns))
	for i, c := range columns {
		index[c.Name] = i
	}
	values := make([]gjson.Result, len(columns))
	var fields []record.Field
	for _, c := range changes {
		clear(values)
		gjson.ParseBytes(c.Values).ForEach(func(name, value gjson.Result) bool {
			if i, ok := index[name.Str]; ok {
				values[i] = value
			}
			return true
		})
		if err := x.restateDeletion(ctx, tx, c, &values[index[catalog.DeletedAt]], values[index[catalog.DeletedLocallyAt]]); err != nil {
			return err
		}
		stamps := set.byID[c.ID]
		fields = fields[:0]
		for i, column := range columns {
			// An insert also sets what it leaves null, since another site may have the record.
			if values[i].Exists() || c.Insert && column.inEveryInsert(stamps) {
				stamps.raise(column.place, c.UUID)
				fields = append(fields, record.Field{Name: column.Name, Value: toWire(column.Type, values[i])})
			}
		}
		author := c.Author
		if x.follower && c.LoggedAt.Before(x.startedAt) {
			author = relayed
		}
		if len(fields) > 0 {
			out.add(record.Change{ID: c.UUID.String(), Author: author.String(), Entity: e.Name, RecordID: c.ID, Fields: fields})
		}
	}
	return set.save(ctx, tx)
}

// inEveryInsert is false for Freshet's two rare columns, until a record has used them.
func (c columnSchema) inEveryInsert(s *stamps) bool {
	return c.place == deletedPlace || c.place >= len(ownColumns) || s.at(c.place) != uuid.Nil
}

// restateDeletion adds _deleted_at to a change that withdraws a pending delete.
// The delete may have come from another site, where it is a tombstone already.
func (x *exchange) restateDeletion(ctx context.Context, tx pgx.Tx, c *changelog.Logged, deleted *gjson.Result, pending gjson.Result) error {
	if c.Insert || deleted.Exists() || pending.Raw != "null" || x.source.Local || x.source.Entity(c.Entity) == nil {
		return nil
	}
	t, err := x.catalog.TableIn(ctx, tx, x.source, c.Entity)
	if err != nil {
		return err
	}
	rows, err := usertable.Read(ctx, tx, t, []string{c.ID}, usertable.NoLock)
	*deleted = gjson.ParseBytes(rows[c.ID][catalog.DeletedAt])
	return err
}

// fieldOf returns a column of a row as a field of a change.
func fieldOf(name string, t loaders.Type, row usertable.Values) record.Field {
	return record.Field{Name: name, Value: toWire(t, gjson.ParseBytes(row[name]))}
}
