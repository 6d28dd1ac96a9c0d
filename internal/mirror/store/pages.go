package store

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
)

// PageKey names one page of a list or of a parent's collection. Its first byte
// is zero only for a page of a full scan.
func PageKey(loader, parent, cursor string, incremental bool) []byte {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q", loader, parent, cursor))
	if sum[0] = 0; incremental || parent != "" {
		sum[0] = 1
	}
	return sum[:16]
}

// HasPages reports whether any validator of a page of the entity's records is stored.
func (t *Table) HasPages(ctx context.Context, q db.Querier) (found bool, err error) {
	err = q.QueryRow(ctx, `SELECT EXISTS (SELECT FROM freshet.pages WHERE entity_id = $1)`, t.ID).Scan(&found)
	return found, err
}

// Page returns the validator and ids of the page's last answer, if the mirror
// still holds exactly that answer.
func (b *Batch) Page(ctx context.Context, q db.Querier, key []byte) (validator string, ids []string, err error) {
	err = q.QueryRow(ctx, `
		SELECT validator, ids FROM freshet.pages p
		WHERE entity_id = $1 AND key = $2 AND digest = $3::bigint # `+b.digestSQL("p.ids"), b.table.ID, key, int64(b.salt)).Scan(&validator, &ids) //nolint:gosec // only the bits matter
	if errors.Is(err, pgx.ErrNoRows) {
		err = nil
	}
	return validator, ids, err
}

// MembersOnly reports whether an unmodified page says nothing about its records
// but that they are members, because they have a list or get of their own.
func (b *Batch) MembersOnly() bool { return b.child && len(b.slots) > 1 }

// digestSQL sums up the stored records with the given ids, and is NULL if one
// of them may differ from what the source gave.
func (b *Batch) digestSQL(ids string) string {
	if b.MembersOnly() {
		return `0`
	}
	return `(SELECT CASE WHEN count(hash) = cardinality(` + ids + `) THEN coalesce(bit_xor(hash), 0) END
		FROM ` + b.table.RefsSQL() + ` WHERE id = ANY (` + ids + `))`
}

// SavePage keeps the validator of a page that had these records, in the
// transaction that writes them.
func (b *Batch) SavePage(ctx context.Context, tx pgx.Tx, key []byte, validator string, ids []string) error {
	// The digest is of what the source gave, whether or not it was stored.
	digest := int64(b.salt) //nolint:gosec // only the bits matter
	for _, id := range ids {
		if !b.MembersOnly() {
			digest ^= b.byID[id].hash
		}
	}
	_, err := tx.Exec(ctx, `
		INSERT INTO freshet.pages VALUES ($1, $2, $3, $4, $5, clock_timestamp())
		ON CONFLICT (entity_id, key) DO UPDATE SET validator = $3, ids = $4, digest = $5, used_at = excluded.used_at`,
		b.table.ID, key, db.Text(validator), ids, digest)
	return err
}

// TouchPage notes that a page was not modified, and keeps its new validator if it has one.
func (b *Batch) TouchPage(ctx context.Context, tx pgx.Tx, key []byte, validator string) error {
	_, err := tx.Exec(ctx, `
		UPDATE freshet.pages SET used_at = clock_timestamp(), validator = coalesce(nullif($3, ''), validator)
		WHERE entity_id = $1 AND key = $2`, b.table.ID, key, db.Text(validator))
	return err
}
