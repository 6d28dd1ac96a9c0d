package outbox

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/loaders"
)

// listed stands for operations where people look: it has the ignored edits too.
const listed = `(
	SELECT seq, id, entity_id, record_id, kind, temporary, changes, before, edited_at, base, base_record, base_validator,
	       state, attempts, failures, round, error, parked_at, server_record, server_validator, server_version, gone, forced,
	       not_before, xact
	FROM freshet.outbox
	UNION ALL
	SELECT seq, id, entity_id, record_id, kind, false, changes, kept, edited_at, NULL, NULL, '',
	       'ignored', attempts, 0, 0, reason, ignored_at, NULL, '', NULL, false, false,
	       '-infinity', NULL
	FROM freshet.ignored_edits WHERE ignored_at IS NOT NULL
) o JOIN freshet.entities e ON e.id = o.entity_id`

// noteIgnored keeps what the source has, or may have, ignored of a sent operation, in place of
// what it ignored of the same columns before.
func (s *settlement) noteIgnored(ctx context.Context, tx pgx.Tx, t *catalog.Table) error {
	op := s.op
	if s.verdict != pushed && s.ignored == nil {
		return nil
	}
	_, err := tx.Exec(ctx, `
		WITH replaced AS (
			DELETE FROM freshet.ignored_edits
			WHERE entity_id = $1 AND record_id = $2 AND CASE kind WHEN 'delete' THEN $4 ELSE $4 AND $5 OR changes - $3::text[] = '{}' END
		)
		UPDATE freshet.ignored_edits SET changes = changes - $3::text[], kept = kept - $3::text[]
		WHERE entity_id = $1 AND record_id = $2 AND changes ?| $3::text[] AND changes - $3::text[] <> '{}'`,
		t.ID, s.id, slices.AppendSeq([]string{}, maps.Keys(op.Changes)), op.Kind == loaders.Delete, s.ignored == nil)
	noted := cmp.Or(s.ignored, s.unseen)
	if err != nil || noted == nil {
		return err
	}
	_, err = tx.Exec(ctx, `
		INSERT INTO freshet.ignored_edits (seq, id, entity_id, record_id, kind, changes, kept, edited_at, attempts, reason, ignored_at)
		VALUES ($1, $2::text::uuid, $3, $4, $5, $6, $7, $8, $9, $10, CASE WHEN $11 THEN clock_timestamp() END)`,
		op.Seq, op.ID, t.ID, s.id, op.Kind, noted.changes, noted.kept, op.EditedAt, op.Attempts, noted.reason, s.ignored != nil)
	return err
}

func forgetIgnored(ctx context.Context, q db.Querier, op *operation) error {
	tag, err := q.Exec(ctx, `DELETE FROM freshet.ignored_edits WHERE id = $1::text::uuid`, op.ID)
	if err == nil && tag.RowsAffected() == 0 {
		return errMoved
	}
	return err
}

// holds reports whether a row has all the values.
func holds(t *catalog.Table, row, values usertable.Values) bool {
	return !slices.ContainsFunc(t.Fields(), func(f catalog.Field) bool {
		return values[f.Column] != nil && !same(f, row[f.Column], values[f.Column])
	})
}

// redo makes an ignored edit again, unless that would overwrite a later change.
func (o *Outbox) redo(ctx context.Context, t *catalog.Table, op *operation) error {
	again := Edit{Kind: loaders.Update, ID: op.RecordID, Values: maps.Clone(op.Changes)}
	if op.Kind == loaders.Delete {
		again.Kind = loaders.Delete
	}
	if senderOf(t.Entity.Write, again.Kind) == nil {
		return &StateError{t.String() + " has no write." + string(again.Kind) + "; add it, or discard the operation"}
	}
	maps.DeleteFunc(again.Values, func(name string, _ json.RawMessage) bool { return t.Column(name) < 0 })
	err := db.Tx(ctx, o.pool, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SET LOCAL lock_timeout = '10s'`); err != nil {
			return err
		}
		rows, err := usertable.Read(ctx, tx, t, []string{op.RecordID}, usertable.EditorLock)
		if err != nil {
			return err
		}
		if row := rows[op.RecordID]; row == nil || isDeleted(row) || !holds(t, row, op.Before) {
			return &StateError{"the row has changed since the source ignored this edit; discard the operation, and edit the row again"}
		}
		if err := forgetIgnored(ctx, tx, op); err != nil {
			return err
		}
		_, err = change(ctx, tx, t, again)
		return err
	})
	if errors.Is(err, errMoved) {
		return &StateError{errMoved.Error()}
	}
	return err
}

// lacksTable reports whether a user's table, or one of its columns, is not there.
func lacksTable(err error) bool {
	return errors.Is(err, catalog.ErrNotApplied) || slices.Contains([]string{"42P01", "42703", "3F000"}, db.Code(err))
}
