package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mistake"
)

const (
	// declareIt ends the problem of a change that waits for a column.
	declareIt = "; declare the field"
	// triedWith marks the state of the catalog in which those were last tried.
	triedWith = "inbox tried with"
)

// arrival is a change in the inbox.
type arrival struct {
	record.Change
	key    string // in the inbox
	author uuid.UUID

	// These are set anew by each attempt to merge it.
	id      uuid.UUID
	table   *catalog.Table
	ref     string // the record's id as this database spells it
	problem string // why it has to be kept
}

func refsOf(changes []*arrival) []string {
	refs := make([]string, len(changes))
	for i, c := range changes {
		refs[i] = c.ref
	}
	slices.Sort(refs)
	return slices.Compact(refs)
}

// merge works through the inbox in the order of the ids, and reports what it keeps.
func (x *exchange) merge(ctx context.Context) error {
	entities := []string{}
	for _, e := range x.source.Entities {
		entities = append(entities, e.Name)
	}
	_, err := x.pool.Exec(ctx, `
		UPDATE freshet.replica_inbox SET problem = format('this site has no entity %s; declare it', to_json(entity))
		WHERE source = $1 AND entity <> ALL ($2) AND problem IS NULL`, x.name, entities)
	if err != nil {
		return err
	}
	// A site that declares only some columns may keep a change for every record,
	// and trying those again is of no use until its tables change.
	var catalog string
	var changed bool
	err = x.pool.QueryRow(ctx, `
		SELECT catalog, catalog IS DISTINCT FROM (SELECT value FROM freshet.replica_marks WHERE key = $2 AND source = $1)
		FROM concat((SELECT sum(version) FROM freshet.entities WHERE source = $1), ' ',
		            (SELECT max(schema ->> 'written') FROM freshet.replica_schemas WHERE source = $1 AND $3)) catalog`,
		x.name, triedWith, x.follower).Scan(&catalog, &changed)
	if err != nil {
		return err
	}
	// A later change may meet the constraint that refused one, or replace its misfit.
	const passes = 3
	for pass := range passes {
		merged := x.result.Merged
		kept, err := x.mergePass(ctx, entities, changed && pass == 0)
		if err != nil {
			return err
		}
		if !kept || x.result.Merged == merged {
			break
		}
	}
	if changed {
		if err := (marks{x.pool, x.name}).Set(ctx, map[string]string{triedWith: catalog}); err != nil {
			return err
		}
	}
	return x.reportKept(ctx)
}

// mergePass tries the changes that lack a column only with all.
func (x *exchange) mergePass(ctx context.Context, entities []string, all bool) (kept bool, err error) {
	for after := (*string)(nil); ; {
		changes, err := x.readInbox(ctx, entities, all, after)
		if err != nil || len(changes) == 0 {
			return kept, err
		}
		if err := x.mergeOrSplit(ctx, changes); err != nil {
			return kept, err
		}
		kept = kept || slices.ContainsFunc(changes, func(c *arrival) bool { return c.problem != "" })
		after = &changes[len(changes)-1].key
	}
}

func (x *exchange) readInbox(ctx context.Context, entities []string, all bool, after *string) (changes []*arrival, err error) {
	batch := &pgx.Batch{}
	// The inbox fills faster than its statistics, by which sorting it whole looks cheap.
	batch.Queue(`SELECT set_config('enable_sort', 'off', true), set_config('enable_bitmapscan', 'off', true)`)
	batch.Queue(`
		SELECT id, author, record FROM (
			SELECT *, sum(octet_length(record)) OVER (ORDER BY id) - octet_length(record) AS bytes_before
			FROM (SELECT id, author, record FROM freshet.replica_inbox
			      WHERE id >= coalesce($3, '') AND id IS DISTINCT FROM $3 AND source = $1 AND entity = ANY ($2)
			        AND ($6 OR problem IS NULL OR problem NOT LIKE '%' || $7)
			      ORDER BY id LIMIT $4) next
		) summed WHERE bytes_before < $5 ORDER BY id`, x.name, entities, after, chunkChanges, chunkBytes, all, declareIt,
	).Query(func(rows pgx.Rows) error {
		changes, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (*arrival, error) {
			c := &arrival{}
			var encoded []byte
			err := row.Scan(&c.key, (*[16]byte)(&c.author), &encoded)
			if err == nil {
				c.Change, err = record.Read(bytes.NewReader(encoded))
			}
			return c, err
		})
		return err
	})
	err = x.pool.SendBatch(ctx, batch).Close()
	return changes, err
}

// mergeOrSplit merges changes in one transaction. If the database refuses one of
// them it halves them until it has that one alone, and keeps it.
func (x *exchange) mergeOrSplit(ctx context.Context, changes []*arrival) error {
	err := x.mergeChunk(ctx, changes)
	if !isRefusal(err) {
		return err
	}
	if len(changes) == 1 {
		changes[0].problem = "the database refused it: " + err.Error()
		return x.settle(ctx, x.pool, changes)
	}
	half := len(changes) / 2
	if err := x.mergeOrSplit(ctx, changes[:half]); err != nil {
		return err
	}
	return x.mergeOrSplit(ctx, changes[half:])
}

// isRefusal reports whether err is about a change, not the database's state.
func isRefusal(err error) bool {
	if _, ok := errors.AsType[*mistake.InputError](err); ok {
		return true
	}
	// Data exception, integrity violation, program limit, and a user's trigger raising.
	code := db.Code(err)
	return code != "" && slices.Contains([]string{"22", "23", "54", "P0"}, code[:2])
}

// settle removes from the inbox the changes that have no problem.
func (x *exchange) settle(ctx context.Context, q db.Querier, changes []*arrival) error {
	var done []string
	newest := map[uuid.UUID]uuid.UUID{}
	batch := &pgx.Batch{}
	for _, c := range changes {
		if c.problem != "" {
			batch.Queue(`UPDATE freshet.replica_inbox SET problem = $3 WHERE id = $1 AND source = $2 AND problem IS DISTINCT FROM $3`,
				c.key, x.name, db.Text(c.problem))
		} else if done = append(done, c.key); c.author != relayed && later(c.id, newest[c.author]) {
			newest[c.author] = c.id
		}
	}
	batch.Queue(`DELETE FROM freshet.replica_inbox WHERE id = ANY ($1) AND source || '' = $2`, done, x.name)
	for author, id := range newest {
		batch.Queue(`
			INSERT INTO freshet.replica_sites AS s VALUES ($1, $2, $3)
			ON CONFLICT (source, author) DO UPDATE SET newest = greatest(s.newest, excluded.newest)`, x.name, author, id)
	}
	return q.SendBatch(ctx, batch).Close()
}

func (x *exchange) reportKept(ctx context.Context) error {
	const shown = 5
	var id, entity, recordID, problem string
	var alike int64
	rows, _ := x.pool.Query(ctx, `
		SELECT i.id, entity, record_id, k.problem, alike, total
		FROM (SELECT problem, min(id) AS id, count(*) AS alike, (sum(count(*)) OVER ())::bigint AS total
		      FROM freshet.replica_inbox WHERE source = $1 AND problem IS NOT NULL
		      GROUP BY problem ORDER BY alike DESC, id LIMIT $2) k
		JOIN freshet.replica_inbox i ON i.id = k.id AND i.source = $1
		ORDER BY alike DESC, i.id`, x.name, shown)
	_, err := pgx.ForEachRow(rows, []any{&id, &entity, &recordID, &problem, &alike, &x.result.Kept}, func() error {
		others := ""
		if alike > 1 {
			others = fmt.Sprintf(" (and %d like it)", alike-1)
		}
		x.note(fmt.Errorf("the change %q to %q %q%s is kept in freshet.replica_inbox and will be retried: %s", id, entity, recordID, others, problem))
		return nil
	})
	return err
}
