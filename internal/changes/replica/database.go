package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
)

// Work is done in chunks of at most this many changes, or about this many bytes.
const (
	chunkChanges = 2000
	chunkBytes   = 4 << 20
)

// database is this site's end of an exchange, a layout.Log. It takes changes
// into the inbox and delivers the outgoing ones.
type database struct {
	pool   *pgxpool.Pool
	source string
	counts *Counts
}

// Append adds all of the changes or none, and advances the clock past their ids.
func (d *database) Append(ctx context.Context, changes record.Changes) error {
	var count int64
	err := pgx.BeginFunc(ctx, d.pool, func(tx pgx.Tx) error {
		var chunk arrivals
		for c, err := range changes {
			if err != nil {
				return err
			}
			count++
			if chunk.add(c); len(chunk.ids) == chunkChanges || chunk.bytes >= chunkBytes {
				if err := chunk.save(ctx, tx, d.source); err != nil {
					return err
				}
			}
		}
		return chunk.save(ctx, tx, d.source)
	})
	if err == nil {
		d.counts.Pulled += count
	}
	return err
}

type arrivals struct {
	ids, entities, recordIDs []string
	authors                  [][16]byte
	records                  [][]byte
	bytes                    int
	newest                   uuid.UUID
}

func (a *arrivals) add(c record.Change) {
	key := label(c.ID)
	if id, err := changeID(c.ID); err == nil {
		if key = id.String(); later(id, a.newest) {
			a.newest = id
		}
	}
	author := authorID(c.Author)
	if author == relayed {
		key += "/relayed" // after the original, which the source may have to hear of
	}
	encoded := record.Append(make([]byte, 0, 256), c)
	a.ids, a.entities, a.recordIDs = append(a.ids, key), append(a.entities, label(c.Entity)), append(a.recordIDs, label(c.RecordID))
	a.authors, a.records = append(a.authors, author), append(a.records, encoded)
	a.bytes += len(encoded)
}

func (a *arrivals) save(ctx context.Context, tx pgx.Tx, source string) error {
	const (
		insert  = `INSERT INTO freshet.replica_inbox (source, id, author, entity, record_id, record) `
		arrived = ` FROM unnest($2::text[], $3::uuid[], $4::text[], $5::text[], $6::bytea[]) a (id, author, entity, record_id, record) `
	)
	args := []any{source, a.ids, a.authors, a.entities, a.recordIDs, a.records}
	added, err := tx.Exec(ctx, insert+`SELECT $1, *`+arrived+`ON CONFLICT DO NOTHING`, args...)
	if err == nil && added.RowsAffected() < int64(len(a.ids)) {
		// A copy that a site has published again has only the fields that the site knows.
		_, err = tx.Exec(ctx, insert+`
			SELECT $1, id || '/' || left(encode(sha256(record), 'hex'), 16), author, entity, record_id, record`+arrived+`
			WHERE record <> (SELECT i.record FROM freshet.replica_inbox i WHERE i.id = a.id AND i.source = $1)
			ON CONFLICT DO NOTHING`, args...)
	}
	if err == nil && a.newest != uuid.Nil {
		err = changelog.Observe(ctx, tx, a.newest)
	}
	*a = arrivals{}
	return err
}

// label makes text from storage fit for a column that people read.
func label(s string) string {
	const longest = 200
	return db.Text(s[:min(len(s), longest)])
}

func changeID(text string) (uuid.UUID, error) {
	id, err := uuid.Parse(text)
	if err != nil {
		return id, errors.New("its id is not a UUID")
	}
	return id, changelog.CheckID(id)
}

// authorID gives an author that is not a UUID one, the same at every site.
func authorID(text string) uuid.UUID {
	if id, err := uuid.Parse(text); err == nil {
		return id
	}
	return uuid.NewSHA1(uuid.Nil, []byte(text))
}

// Deliver passes all outgoing changes as one group, so that a push of any size
// rewrites the manifest once.
func (d *database) Deliver(ctx context.Context, accept func(context.Context, record.Changes) error) error {
	var rows []int64
	var count int64
	err := d.pool.QueryRow(ctx, `
		SELECT array_agg(seq ORDER BY seq), coalesce(sum(size), 0) FROM freshet.replica_outgoing WHERE source = $1`,
		d.source).Scan(&rows, &count)
	if err != nil || count == 0 {
		return err
	}
	err = accept(ctx, func(yield func(record.Change, error) bool) {
		for _, seq := range rows {
			var batch []byte
			if err := d.pool.QueryRow(ctx, `SELECT records FROM freshet.replica_outgoing WHERE seq = $1`, seq).Scan(&batch); err != nil {
				yield(record.Change{}, err)
				return
			}
			for c, err := range record.ReadBatch(bytes.NewReader(batch)) {
				if !yield(c, err) {
					return
				}
			}
		}
	})
	if err != nil {
		return err
	}
	d.counts.Pushed += count
	_, err = d.pool.Exec(ctx, `DELETE FROM freshet.replica_outgoing WHERE seq = ANY ($1)`, rows)
	return err
}

// outgoing gathers changes for the next push.
type outgoing struct {
	records []byte
	count   int
	// since is when the oldest was made; zero means now.
	since time.Time
	// tooLarge describes the changes that no site could read, and that were left out.
	tooLarge error
}

func (o *outgoing) add(c record.Change) {
	start := len(o.records)
	if o.records = record.Append(o.records, c); len(o.records)-start <= record.MaxSize {
		o.count++
		return
	}
	o.records = o.records[:start]
	o.tooLarge = errors.Join(o.tooLarge, fmt.Errorf("a change to %s %.80q is over the limit of %d bytes and was not published; make the value smaller",
		c.Entity, c.RecordID, record.MaxSize))
}

func (o *outgoing) save(ctx context.Context, q db.Querier, source string) error {
	if o.count == 0 {
		return nil
	}
	_, err := q.Exec(ctx, `
		INSERT INTO freshet.replica_outgoing (source, size, since, records) VALUES ($1, $2, coalesce($3, now()), $4)`,
		source, o.count, timeOrNil(o.since), append(record.AppendBatchHeader(nil, o.count), o.records...))
	return err
}

func timeOrNil(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return &t
}
