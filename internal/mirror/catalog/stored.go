package catalog

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/loaders"
)

// entityLock is the class of the advisory lock that writers of an entity share
// and that a change to its catalog takes alone.
const entityLock = 0x46524553

// Read returns a new snapshot. It reads the version first, so that one torn by a
// concurrent change carries the older version and is replaced at its next use.
func Read(ctx context.Context, q db.Querier, source *loaders.Source, def *loaders.Entity) (*Table, error) {
	t := &Table{Source: source, Entity: def}
	var fields []Field
	const entity = `(SELECT id FROM freshet.entities WHERE source = $1 AND name = $2)`
	batch := &pgx.Batch{}
	batch.Queue(`
		SELECT id, version, generation, table_name, definition, applied_at, reading
		FROM freshet.entities WHERE source = $1 AND name = $2`, source.Name, def.Name,
	).Query(func(rows pgx.Rows) error {
		_, err := pgx.ForEachRow(rows, []any{&t.ID, &t.Version, &t.Generation, &t.Name, &t.Definition, &t.AppliedAt, &t.Reading}, func() error { return nil })
		return err
	})
	batch.Queue(`
		SELECT slot, name, active, revision, ttl, since, coalesce(members_table, '')
		FROM freshet.loaders WHERE entity_id = `+entity+` ORDER BY slot`, source.Name, def.Name,
	).Query(func(rows pgx.Rows) (err error) {
		t.Slots, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Slot])
		return err
	})
	batch.Queue(`
		SELECT position, name, column_name, path, type, fixed_type, declared, key_part,
		       coalesce(slot, -1), ttl, static, coalesce(ref_entity, ''), since, in_list, in_get
		FROM freshet.fields WHERE entity_id = `+entity+` ORDER BY position`, source.Name, def.Name,
	).Query(func(rows pgx.Rows) (err error) {
		fields, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Field])
		return err
	})
	if err := q.SendBatch(ctx, batch).Close(); err != nil {
		return nil, fmt.Errorf("read the catalog of %s: %w", t, err)
	}
	if t.ID == 0 {
		return nil, fmt.Errorf("%s %w", t, ErrNotApplied)
	}
	t.Current = t.Definition == Digest(source, def)
	t.index(fields)
	return t, nil
}

// Save stores the next version of a table that tx has locked.
func Save(ctx context.Context, tx pgx.Tx, t *Table, slots []Slot, fields []Field, definition string, reading *Reading) error {
	batch := &pgx.Batch{}
	batch.Queue(`
		UPDATE freshet.entities
		SET version = version + 1, definition = $2, reading = $3,
		    applied_at = CASE WHEN definition = $2 THEN applied_at ELSE clock_timestamp() END
		WHERE id = $1`, t.ID, definition, reading)
	for _, s := range slots {
		batch.Queue(`
			INSERT INTO freshet.loaders (entity_id, slot, name, active, revision, ttl, since, members_table)
			VALUES ($1, $2, $3, $4, $5, $6, $7, nullif($8, ''))
			ON CONFLICT (entity_id, slot) DO UPDATE
			SET active = $4, revision = $5, ttl = $6, since = $7, members_table = nullif($8, '')`,
			t.ID, s.Number, s.Name, s.Active, s.Revision, s.TTL, s.Since, s.Members)
	}
	stored := t.AllFields()
	for i, f := range fields {
		if i < len(stored) && stored[i] == f {
			continue
		}
		batch.Queue(`
			INSERT INTO freshet.fields (entity_id, position, name, column_name, path, type, fixed_type, declared,
			                            key_part, slot, ttl, static, ref_entity, since)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, nullif($10, -1), $11, $12, nullif($13, ''), $14)
			ON CONFLICT (entity_id, position) DO UPDATE
			SET name = $3, path = $5, type = $6, fixed_type = $7, declared = $8, key_part = $9,
			    slot = excluded.slot, ttl = $11, static = $12, ref_entity = excluded.ref_entity, since = $14`,
			t.ID, f.Position, f.Name, f.Column, f.Path, string(f.Type), f.Fixed, f.Declared,
			f.KeyPart, f.Slot, f.TTL, f.Static, f.Ref, f.Since)
	}
	return tx.SendBatch(ctx, batch).Close()
}

// NextGeneration voids the checkpoints of an entity that tx has locked.
func NextGeneration(ctx context.Context, tx pgx.Tx, t *Table) error {
	_, err := tx.Exec(ctx, `UPDATE freshet.entities SET version = version + 1, generation = generation + 1 WHERE id = $1`, t.ID)
	return err
}

// Outdate makes the loads of one loader before now count for nothing, and voids its entity's checkpoints.
func Outdate(ctx context.Context, tx pgx.Tx, source *loaders.Source, entity, loader string, now time.Time) error {
	_, err := tx.Exec(ctx, `
		WITH e AS (
			UPDATE freshet.entities SET version = version + 1, generation = generation + 1 WHERE source = $1 AND name = $2 RETURNING id)
		UPDATE freshet.loaders SET since = $4 FROM e WHERE entity_id = e.id AND name = $3`, source.Name, entity, loader, now)
	return err
}

// Generations returns each Table.Generation of a source, by entity.
func Generations(ctx context.Context, q db.Querier, source string) (byEntity map[string]int32, err error) {
	err = q.QueryRow(ctx, `SELECT json_object_agg(name, generation) FROM freshet.entities WHERE source = $1`, source).Scan(&byEntity)
	return byEntity, err
}

// QueueSeen notes that the list, or else get, supplies the fields at the given
// positions. Only then does it mean anything that one of its records lacks them.
func QueueSeen(batch *pgx.Batch, t *Table, positions []int32, inList bool) {
	batch.Queue(`UPDATE freshet.entities SET version = version + 1 WHERE id = $1`, t.ID)
	batch.Queue(`UPDATE freshet.fields SET in_list = in_list OR $3, in_get = in_get OR NOT $3 WHERE entity_id = $1 AND position = ANY ($2)`,
		t.ID, positions, inList)
}

// Lock keeps the entity's writers out until tx ends, and returns its table.
func Lock(ctx context.Context, tx pgx.Tx, source *loaders.Source, e *loaders.Entity) (*Table, error) {
	_, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock($1, id) FROM freshet.entities WHERE source = $2 AND name = $3`,
		entityLock, source.Name, e.Name)
	if err != nil {
		return nil, err
	}
	return Read(ctx, tx, source, e)
}

// ErrChanged says that a Table is no longer the current snapshot.
var ErrChanged = errors.New("the entity's columns have changed")

// Pin keeps the entity's columns as they are until tx ends, or returns
// ErrChanged if they are no longer those of t.
func (t *Table) Pin(ctx context.Context, tx pgx.Tx) error { return t.PinWith(ctx, tx, &pgx.Batch{}) }

// PinWith is Pin, in one round trip with the statements in batch.
func (t *Table) PinWith(ctx context.Context, tx pgx.Tx, batch *pgx.Batch) error {
	var version int32
	batch.Queue(`SELECT pg_advisory_xact_lock_shared($1, $2)`, entityLock, t.ID)
	batch.Queue(`SELECT version FROM freshet.entities WHERE id = $1`, t.ID).QueryRow(func(row pgx.Row) error { return row.Scan(&version) })
	if err := tx.SendBatch(ctx, batch).Close(); err != nil {
		return err
	}
	if version != t.Version {
		return ErrChanged
	}
	return nil
}
