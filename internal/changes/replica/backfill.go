package replica

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
)

// backfill publishes from the tables what the change log cannot supply: at the
// first exchange the values whose changes were pruned, and after the storage has
// lost files every value, under the id that it already has.
func (x *exchange) backfill(ctx context.Context) error {
	var want string
	var before int64
	// A value without a stamp is older than everything in the log.
	err := x.pool.QueryRow(ctx, `
		SELECT backfill, (coalesce((SELECT min(tick) FROM freshet.change_log WHERE source = $1::text), freshet.tick()) >> 12) - 1
		FROM freshet.replicas WHERE source = $1::text`, x.name).Scan(&want, &before)
	if err != nil || want == "" {
		return err
	}
	for _, e := range x.source.Entities {
		t, err := x.catalog.TableIn(ctx, x.pool, x.source, e.Name)
		if errors.Is(err, catalog.ErrNotApplied) {
			continue
		} else if err != nil {
			return err
		}
		b := backfill{exchange: x, table: t, all: want == "all", before: before}
		err = x.eachPage(ctx, t, b.all, func(tx pgx.Tx, ids []string, out *outgoing) error { return b.page(ctx, tx, ids, out) })
		if err != nil {
			return err
		}
	}
	if err := x.watchMembers(ctx, want == "all"); err != nil {
		return err
	}
	_, err = x.pool.Exec(ctx, `UPDATE freshet.replicas SET backfill = '' WHERE source = $1`, x.name)
	return err
}

type backfill struct {
	*exchange
	table  *catalog.Table
	all    bool
	before int64 // Unix milliseconds
	// authors are those of a page's entries of the change log, by their first ids.
	authors map[uuid.UUID]uuid.UUID
}

// eachPage passes the ids of a table's records to fill, a few in each
// transaction, and makes outgoing what that adds. With gone, it also passes
// those that have stamps and no ref, as after a TRUNCATE.
func (x *exchange) eachPage(ctx context.Context, t *catalog.Table, gone bool, fill func(pgx.Tx, []string, *outgoing) error) error {
	const pageSize = 500
	for after := ""; ; {
		ids, err := syncmeta.NextIDs(ctx, x.pool, t, after, pageSize)
		if err == nil && gone {
			ids, err = db.Collect[string](ctx, x.pool, `
				SELECT unnest($4::text[]) COLLATE "C" AS id UNION (
					SELECT id FROM freshet.replica_stamps WHERE id > $1 AND entity_id + 0 = $3 ORDER BY id LIMIT $2
				) ORDER BY id LIMIT $2`, after, pageSize, t.ID, ids)
		}
		if err != nil || len(ids) == 0 {
			return err
		}
		after = ids[len(ids)-1]
		var out outgoing
		err = x.stampTx(ctx, func(tx pgx.Tx) error {
			out = outgoing{}
			if err := fill(tx, ids, &out); err != nil {
				return err
			}
			return out.save(ctx, tx, x.name)
		})
		if err != nil {
			return err
		}
		x.note(out.tooLarge)
	}
}

// page needs no row locks. A row that is newer than its stamps is published
// with a value that the change log's own entry then overrides.
func (b backfill) page(ctx context.Context, tx pgx.Tx, ids []string, out *outgoing) error {
	set, err := readStamps(ctx, tx, b.table.ID, "", ids)
	if err != nil {
		return err
	}
	columns := replicatedColumns(b.table)
	if !b.all {
		ids = slices.DeleteFunc(slices.Clone(ids), func(id string) bool {
			s := set.byID[id]
			return !slices.ContainsFunc(columns, func(c columnSchema) bool { return c.inEveryInsert(s) && s.at(c.place) == uuid.Nil })
		})
	}
	rows, err := usertable.Read(ctx, tx, b.table, ids, usertable.NoLock)
	if err != nil {
		return err
	}
	if b.all && b.source.Local {
		if b.authors, err = b.loggedAuthors(ctx, tx, set); err != nil {
			return err
		}
	}
	for _, id := range ids {
		b.restate(id, rows[id], set.byID[id], columns, out)
	}
	return set.save(ctx, tx)
}

// loggedAuthors finds the stamps that are this site's own edits, as far as the
// change log still has them. The site that owns the API may not have seen them.
func (b backfill) loggedAuthors(ctx context.Context, tx pgx.Tx, set stampSet) (map[uuid.UUID]uuid.UUID, error) {
	ticks := map[int64]bool{}
	for _, s := range set.byID {
		for place := range len(s.ids) / stampSize {
			ticks[tickOf(s.at(place))] = true
		}
	}
	authors := map[uuid.UUID]uuid.UUID{}
	var first, author uuid.UUID
	rows, _ := tx.Query(ctx, `
		SELECT first_id, author FROM freshet.change_log WHERE source = $1 AND tick = ANY ($2) AND (NOT $3 OR logged_at >= $4)`,
		b.name, slices.Collect(maps.Keys(ticks)), b.follower, b.startedAt)
	_, err := pgx.ForEachRow(rows, []any{&first, &author}, func() error {
		authors[first] = author
		return nil
	})
	return authors, err
}

// restate adds one change for each stamp among the record's fields.
func (b backfill) restate(id string, row usertable.Values, s *stamps, columns []columnSchema, out *outgoing) {
	if row == nil {
		if !b.all || s.at(deletedPlace) == uuid.Nil {
			return
		}
		row = usertable.Values{catalog.DeletedAt: timestamp(timeOf(s.at(deletedPlace)))}
	}
	unknown, oldID := len(s.ids) == 0, b.oldID()
	var order []uuid.UUID
	fields := map[uuid.UUID][]record.Field{}
	for _, c := range columns {
		stamp := s.at(c.place)
		switch {
		case row[c.Name] == nil:
			continue
		case stamp == uuid.Nil && (!isNull(row[c.Name]) || unknown && c.inEveryInsert(s)):
			stamp = oldID
			s.raise(c.place, stamp)
		case stamp == uuid.Nil || !b.all:
			continue
		}
		if fields[stamp] == nil {
			order = append(order, stamp)
		}
		fields[stamp] = append(fields[stamp], fieldOf(c.Name, c.Type, row))
	}
	for _, stamp := range order {
		author := b.author
		if stamp != oldID && b.source.Local || b.follower {
			author = cmp.Or(b.authors[firstOfEntry(stamp)], relayed)
		}
		out.add(record.Change{ID: stamp.String(), Author: author.String(), Entity: b.table.Entity.Name, RecordID: id, Fields: fields[stamp]})
	}
}

var relayed = uuid.MustParse(record.Relayed)

func (b backfill) oldID() uuid.UUID {
	id := uuid.New()
	binary.BigEndian.PutUint64(id[:8], uint64(b.before)<<16|0x7000) //nolint:gosec // a time after 1970
	return id
}
