package syncmeta

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// The first byte of a page's key says what it is of, and so when it is no longer needed.
const (
	scanPage = iota
	collectionPage
	incrementalPage
)

// PageKey names one page of a list or of a parent's collection.
func PageKey(loader, parent, cursor string, incremental bool) []byte {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q", loader, parent, cursor))
	switch {
	case parent != "":
		sum[0] = collectionPage
	case incremental:
		sum[0] = incrementalPage
	default:
		sum[0] = scanPage
	}
	return sum[:16]
}

// queueForgetIncremental drops the pages of incremental passes before the one that began at the given time.
func queueForgetIncremental(batch *pgx.Batch, t *catalog.Table, began time.Time) {
	batch.Queue(`DELETE FROM freshet.pages WHERE entity_id = $1 AND key >= $3 AND used_at < $2`, t.ID, began, []byte{incrementalPage})
}

// ForgetPages drops all validators of an entity's pages.
func ForgetPages(ctx context.Context, q db.Querier, entity int32) error {
	_, err := q.Exec(ctx, `DELETE FROM freshet.pages WHERE entity_id = $1`, entity)
	return err
}

// HasPages reports whether any validator of a page of the entity's records is stored.
func HasPages(ctx context.Context, q db.Querier, t *catalog.Table) (found bool, err error) {
	err = q.QueryRow(ctx, `SELECT EXISTS (SELECT FROM freshet.pages WHERE entity_id = $1)`, t.ID).Scan(&found)
	return found, err
}

// Page is the last answer to the request for one page.
type Page struct {
	Validator string
	IDs       []string
}

// ReadPage returns a page's last answer, if the mirror still holds exactly that:
// if its digest is salt combined with the hashes of its records, or, without
// hashed, salt alone.
func ReadPage(ctx context.Context, q db.Querier, t *catalog.Table, key []byte, salt int64, hashed bool) (p Page, err error) {
	digest := `0`
	if hashed { // NULL if a record may differ from what the source gave
		digest = `(SELECT CASE WHEN count(hash) = cardinality(p.ids) THEN coalesce(bit_xor(hash), 0) END
			FROM ` + refs(t) + ` WHERE id = ANY (p.ids))`
	}
	err = q.QueryRow(ctx, `
		SELECT validator, ids FROM freshet.pages p
		WHERE entity_id = $1 AND key = $2 AND digest = $3::bigint # `+digest, t.ID, key, salt).Scan(&p.Validator, &p.IDs)
	if errors.Is(err, pgx.ErrNoRows) {
		err = nil
	}
	return p, err
}

// SavePage keeps a page's answer, in the transaction that writes its records.
func SavePage(ctx context.Context, tx pgx.Tx, t *catalog.Table, key []byte, p Page, digest int64) error {
	_, err := tx.Exec(ctx, `
		INSERT INTO freshet.pages VALUES ($1, $2, $3, $4, $5, clock_timestamp())
		ON CONFLICT (entity_id, key) DO UPDATE SET validator = $3, ids = $4, digest = $5, used_at = excluded.used_at`,
		t.ID, key, db.Text(p.Validator), p.IDs, digest)
	return err
}

// TouchPage notes that a page was not modified, and keeps its new validator if it has one.
func TouchPage(ctx context.Context, tx pgx.Tx, t *catalog.Table, key []byte, validator string) error {
	_, err := tx.Exec(ctx, `
		UPDATE freshet.pages SET used_at = clock_timestamp(), validator = coalesce(nullif($3, ''), validator)
		WHERE entity_id = $1 AND key = $2`, t.ID, key, db.Text(validator))
	return err
}
