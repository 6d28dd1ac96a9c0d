package syncmeta

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// Summary is how fresh an entity is.
type Summary struct {
	Entity string `json:"entity"`
	Table  string `json:"table"`
	// Refs counts those that are not deleted; in a local source, the rows.
	Refs    int64           `json:"refs"`
	Deleted int64           `json:"deleted"`
	Loaders []LoaderSummary `json:"loaders"`
}

// LoaderSummary divides an entity's refs by the state of one loader's fields.
// A ref counts once: as never synced, else invalidated, else expired, else fresh.
type LoaderSummary struct {
	Loader string `json:"loader"`
	// TTL is the shortest of its fields'. Static says that all of them are static.
	TTL         time.Duration `json:"ttl_ns"`
	Static      bool          `json:"static"`
	Fresh       int64         `json:"fresh"`
	Expired     int64         `json:"expired"`
	Invalidated int64         `json:"invalidated"`
	NeverSynced int64         `json:"never_synced"`
	// Oldest is the earliest sync time; zero if there is none.
	Oldest time.Time `json:"oldest,omitzero"`
}

// Stale returns the number of refs that are not fresh.
func (l LoaderSummary) Stale() int64 { return l.Expired + l.Invalidated + l.NeverSynced }

// Summarize reads the entity's SyncMeta once, whole.
func Summarize(ctx context.Context, pool *pgxpool.Pool, t *catalog.Table) (Summary, error) {
	var sum Summary
	err := db.BulkTx(ctx, pool, func(tx pgx.Tx) error {
		sum = Summary{Entity: t.Entity.Name, Table: t.Source.Name + "." + t.Name, Loaders: []LoaderSummary{}}
		if t.Source.Local {
			return tx.QueryRow(ctx, `SELECT count(*) - count(_deleted_at), count(_deleted_at) FROM `+t.SQL()).Scan(&sum.Refs, &sum.Deleted)
		}
		return summarize(ctx, tx, t, &sum)
	})
	if err != nil {
		return sum, fmt.Errorf("read the freshness of %s: %w", t, err)
	}
	return sum, nil
}

func summarize(ctx context.Context, tx pgx.Tx, t *catalog.Table, sum *Summary) error {
	now, err := db.Now(ctx, tx)
	if err != nil {
		return err
	}
	list, err := List(ctx, tx, t)
	if err != nil {
		return err
	}
	type counts struct {
		synced, fresh, marked, markedFresh int64
		oldest                             *time.Time
	}
	found := make([]counts, len(t.Slots))
	columns := []string{`count(*) FILTER (WHERE ` + notDeleted + `)`, `count(*) FILTER (WHERE ` + isDeleted + `)`}
	targets := []any{&sum.Refs, &sum.Deleted}
	var args []any
	batch := &pgx.Batch{}
	for i, slot := range t.Slots {
		if !slot.Active || slot.Number == catalog.GetSlot {
			continue
		}
		cutoff, c, at := CutoffOf(t, slot.Name, nil, now, false), &found[i], timeSQL(slot.Number)
		// A pass within the TTL renews the refs that the list covers.
		renewed := slot.Number == catalog.OwnSlot && !list.PassedAt.Before(cutoff.Expired)
		fresh := func(since, before int) string {
			return fmt.Sprintf(`%[1]s >= $%d AND (%[1]s >= $%[3]d OR %t AND unlisted IS NULL)`, at, since, before, renewed)
		}
		args = append(args, cutoff.Since, cutoff.Before())
		columns = append(columns, fmt.Sprintf(`
			count(*) FILTER (WHERE `+isLive+` AND %[1]s >= $%d), count(*) FILTER (WHERE `+isLive+` AND %s),
			min(%[1]s) FILTER (WHERE `+isLive+`)`, at, len(args)-1, fresh(len(args)-1, len(args))))
		targets = append(targets, &c.synced, &c.fresh, &c.oldest)
		batch.Queue(fmt.Sprintf(`
			SELECT count(*), count(*) FILTER (WHERE %[3]s)
			FROM freshet.marks m JOIN %[2]s r USING (id)
			WHERE m.entity_id = $1 AND slot = $2 AND `+isLive+` AND %[1]s >= $3 AND at >= %[1]s`, at, refs(t), fresh(3, 4)),
			t.ID, slot.Number, cutoff.Since, cutoff.Before(),
		).QueryRow(func(row pgx.Row) error { return row.Scan(&c.marked, &c.markedFresh) })
	}
	batch.Queue(`SELECT `+strings.Join(columns, ", ")+` FROM `+refs(t), args...).QueryRow(func(row pgx.Row) error { return row.Scan(targets...) })
	if err := tx.SendBatch(ctx, batch).Close(); err != nil {
		return err
	}
	for i, slot := range t.Slots {
		if !slot.Active || slot.Number == catalog.GetSlot {
			continue
		}
		c := found[i]
		ttl, expires := t.TTL(slot.Name, nil)
		l := LoaderSummary{Loader: slot.Name, TTL: ttl, Static: !expires, NeverSynced: sum.Refs - c.synced, Invalidated: c.marked}
		l.Fresh = max(c.fresh-c.markedFresh, 0)
		l.Expired = max(c.synced-l.Fresh-l.Invalidated, 0)
		if c.oldest != nil {
			l.Oldest = *c.oldest
		}
		if slot.Number == catalog.OwnSlot && c.oldest != nil {
			l.Oldest = Latest(l.Oldest, list.PassedAt)
		}
		if slot.Number == catalog.OwnSlot && t.Entity.List == nil {
			if l.Loader = catalog.GetLoader; t.Entity.Get == nil {
				l.Loader = "collection"
			}
		}
		sum.Loaders = append(sum.Loaders, l)
	}
	return nil
}
