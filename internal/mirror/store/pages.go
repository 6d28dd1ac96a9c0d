package store

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
)

// Page returns a page's last answer, if the mirror still holds exactly that.
func (b *Batch) Page(ctx context.Context, q db.Querier, key []byte) (syncmeta.Page, error) {
	return syncmeta.ReadPage(ctx, q, b.table, key, int64(b.salt), !b.MembersOnly()) //nolint:gosec // only the bits matter
}

// MembersOnly reports whether an unmodified page says nothing about its records
// but that they are members, because they have a list or get of their own.
func (b *Batch) MembersOnly() bool { return b.child && len(b.slots) > 1 }

// SavePage keeps the answer that these records came in, in the transaction that writes them.
func (b *Batch) SavePage(ctx context.Context, tx pgx.Tx, key []byte, page syncmeta.Page) error {
	// The digest is of what the source gave, whether or not it was stored.
	digest := int64(b.salt) //nolint:gosec // only the bits matter
	for _, id := range page.IDs {
		if !b.MembersOnly() {
			digest ^= b.byID[id].hash
		}
	}
	return syncmeta.SavePage(ctx, tx, b.table, key, page, digest)
}
