package syncmeta

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/loaders"
)

// DoubtKind says what a doubt is about, and so what ends it.
type DoubtKind string

// The kinds. While one of the first three stands, every sync scans the entity's whole list.
const (
	// DoubtPass is a pass that did not give every record.
	DoubtPass DoubtKind = "incomplete_list"
	// DoubtDeletions is records or values whose loss may be a loss of access.
	DoubtDeletions DoubtKind = "deletions"
	// DoubtEmptied is a small table that was emptied, which may be a loss of access too.
	DoubtEmptied DoubtKind = "emptied"
	// DoubtBound is an incremental list whose bound does not work.
	DoubtBound DoubtKind = "incremental"
	// DoubtAbsent is a key that records no longer have, whose value is kept.
	DoubtAbsent DoubtKind = "absent_key"
	// DoubtIdentity is children of different parents that share an id.
	DoubtIdentity DoubtKind = "shared_id"
	// DoubtColumns is values that wait in _rescued, because a long transaction keeps their table from being altered.
	DoubtColumns DoubtKind = "columns"
)

// DoubtKinds holds all the kinds.
var DoubtKinds = []DoubtKind{DoubtPass, DoubtDeletions, DoubtEmptied, DoubtBound, DoubtAbsent, DoubtIdentity, DoubtColumns}

// Doubt is a standing reason why the mirror may not equal its source.
type Doubt struct {
	Entity string    `json:"entity"`
	Loader string    `json:"loader"`
	Kind   DoubtKind `json:"kind"`
	// Message says what was seen and which key settles it.
	Message string    `json:"message"`
	Since   time.Time `json:"since"`
}

// QueueDoubt raises a doubt, or renews its message. The list and get share their doubts.
func QueueDoubt(batch *pgx.Batch, t *catalog.Table, loader string, kind DoubtKind, message string) {
	slot, _ := t.Slot(loader)
	batch.Queue(`
		INSERT INTO freshet.doubts AS d (entity_id, loader, kind, message) VALUES ($1, $2, $3, $4)
		ON CONFLICT (entity_id, loader, kind) DO UPDATE SET message = $4 WHERE d.message <> $4`, t.ID, slot.Name, string(kind), db.Text(message))
}

// RaiseDoubt is QueueDoubt by itself.
func RaiseDoubt(ctx context.Context, q db.Querier, t *catalog.Table, loader string, kind DoubtKind, message string) error {
	batch := &pgx.Batch{}
	QueueDoubt(batch, t, loader, kind, message)
	return q.SendBatch(ctx, batch).Close()
}

// SettleDoubts ends a loader's doubts of the given kinds; with no loader, those of all.
func SettleDoubts(ctx context.Context, q db.Querier, t *catalog.Table, loader string, kinds ...DoubtKind) error {
	slot, _ := t.Slot(loader)
	_, err := q.Exec(ctx, `DELETE FROM freshet.doubts WHERE entity_id = $1 AND $2 IN ('', loader) AND kind = ANY ($3)`, t.ID, slot.Name, kinds)
	return err
}

// Doubts returns the doubts that stand about a source's entities, oldest first.
func Doubts(ctx context.Context, q db.Querier, source *loaders.Source) ([]Doubt, error) {
	rows, _ := q.Query(ctx, `
		SELECT e.name, d.loader, d.kind, d.message, d.since
		FROM freshet.doubts d
		JOIN freshet.entities e ON e.id = d.entity_id
		JOIN freshet.loaders l ON l.entity_id = d.entity_id AND l.name = d.loader AND l.active
		WHERE e.source = $1 ORDER BY d.since`, source.Name)
	doubts, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Doubt])
	return slices.DeleteFunc(doubts, func(d Doubt) bool { return source.Entity(d.Entity) == nil }), err
}

// DeletionBase returns how many refs were live when the present run of deletions
// began, given how many are now, and whether deletions are in doubt. A run ends
// with a full scan, or after an hour without a deletion. While they are in doubt,
// new refs do not count: they may be another account's.
func DeletionBase(ctx context.Context, q db.Querier, t *catalog.Table, now int64) (base int64, doubted bool, err error) {
	err = q.QueryRow(ctx, `
		WITH doubt AS (SELECT EXISTS (SELECT FROM freshet.doubts WHERE entity_id = $1 AND loader = $3 AND kind = $4) AS stands)
		INSERT INTO freshet.deletion_bases AS b VALUES ($1, $2, clock_timestamp())
		ON CONFLICT (entity_id) DO UPDATE
		SET used_at = excluded.used_at,
		    refs = CASE WHEN (SELECT stands FROM doubt) THEN b.refs
		                WHEN b.used_at > excluded.used_at - interval '1 hour' THEN greatest(b.refs, $2)
		                ELSE $2 END
		RETURNING refs, (SELECT stands FROM doubt)`, t.ID, now, catalog.ListLoader, string(DoubtDeletions)).Scan(&base, &doubted)
	return base, doubted, err
}
