package syncmeta

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// Ref is a ref's row of SyncMeta, as one slot sees it.
type Ref struct {
	ID    string
	State State
	// Hash is that of the record which the entity's own fields last came from;
	// null if the row may differ from it.
	Hash      pgtype.Int8
	SyncedAt  time.Time
	Validator string
}

// Load is a set of answers from one loader.
type Load struct {
	// Slots are those that the loader stamps.
	Slots []int16
	IDs   []string
	// Began holds when the request for each id began, or one time if they share it.
	Began []time.Time
	// Listed says that the list gave them, so that its passes renew them from now on.
	Listed bool
	// PassBegan is set to learn Stamped.Relisted.
	PassBegan time.Time
}

// Stamped is what stamping a Load has found.
type Stamped struct {
	// Refs holds the known ones, by id.
	Refs map[string]*Ref
	// Relisted holds those that the list had already given since Load.PassBegan.
	Relisted []string
	// Lags holds how long each mark had waited that the load has cleared.
	Lags []time.Duration
}

// Stamp locks the known refs of a load, gives them their new sync time unless
// they have a later one, and clears the marks and failures that the answers settle.
func Stamp(ctx context.Context, tx pgx.Tx, t *catalog.Table, l Load) (Stamped, error) {
	began := `($2::timestamptz[])[1]`
	if len(l.Began) > 1 {
		began = `($2::timestamptz[])[array_position($1::text[], id)]`
	}
	sets := make([]string, len(l.Slots))
	for i, slot := range l.Slots {
		sets[i] = fmt.Sprintf("%[1]s = greatest(%[1]s, %s)", timeSQL(slot), began)
	}
	s := Stamped{Refs: map[string]*Ref{}}
	batch := &pgx.Batch{}
	if !l.PassBegan.IsZero() {
		batch.Queue(`SELECT id FROM `+refs(t)+` WHERE id = ANY ($1) AND listed_at >= $2 AND `+lastListed, l.IDs, l.PassBegan).
			Query(func(rows pgx.Rows) (err error) {
				s.Relisted, err = pgx.CollectRows(rows, pgx.RowTo[string])
				return err
			})
	}
	if l.Listed {
		sets = append(sets, `unlisted = CASE WHEN listed_at > `+began+` THEN unlisted END`)
	}
	// A named loader's answer for a ref that is not live is dropped, so it settles nothing.
	only, onlyMarks := "", ""
	if l.Slots[0] != catalog.OwnSlot && t.Slots[catalog.OwnSlot].Active {
		only, onlyMarks = ` AND `+isLive, ` AND (SELECT state FROM `+refs(t)+` WHERE id = marks.id) = `+live
	}
	batch.Queue(fmt.Sprintf(`
		UPDATE %s SET %s WHERE id = ANY ($1)%s
		RETURNING id, state, hash, %s, coalesce(validators ->> '%d', '')`,
		refs(t), strings.Join(sets, ", "), only, timeSQL(l.Slots[0]), l.Slots[0]), l.IDs, l.Began,
	).Query(func(rows pgx.Rows) error {
		var ref Ref
		_, err := pgx.ForEachRow(rows, []any{&ref.ID, (*int16)(&ref.State), &ref.Hash, &ref.SyncedAt, &ref.Validator}, func() error {
			s.Refs[ref.ID] = new(ref)
			return nil
		})
		return err
	})
	batch.Queue(`
		WITH cleared AS (
			DELETE FROM freshet.failures
			WHERE entity_id = $3 AND slot = ANY ($4) AND id = ANY ($1)
			  AND EXISTS (SELECT FROM freshet.failures WHERE entity_id = $3))
		DELETE FROM freshet.marks
		WHERE entity_id = $3 AND slot = ANY ($4) AND id = ANY ($1) AND at < `+began+onlyMarks+`
		  AND EXISTS (SELECT FROM freshet.marks WHERE entity_id = $3)
		RETURNING clock_timestamp() - first_at`, l.IDs, l.Began, t.ID, l.Slots,
	).Query(func(rows pgx.Rows) (err error) {
		s.Lags, err = pgx.CollectRows(rows, pgx.RowTo[time.Duration])
		return err
	})
	err := tx.SendBatch(ctx, batch).Close()
	return s, err
}

// QueueUntroubled asks whether the entity has neither a mark nor a failure, so that new refs need no Stamp.
func QueueUntroubled(batch *pgx.Batch, t *catalog.Table, untroubled *bool) {
	batch.Queue(`
		SELECT NOT EXISTS (SELECT FROM freshet.marks WHERE entity_id = $1)
		   AND NOT EXISTS (SELECT FROM freshet.failures WHERE entity_id = $1)`, t.ID,
	).QueryRow(func(row pgx.Row) error { return row.Scan(untroubled) })
}

// InsertRefs adds refs that SyncMeta lacks. COPY would take longer: for rows
// this narrow it sets up a thousand buffers, at a cost that grows with their square.
func InsertRefs(ctx context.Context, tx pgx.Tx, t *catalog.Table, slots []int16, added []Ref) error {
	if len(added) == 0 {
		return nil
	}
	ids, hashes := make([]string, len(added)), make([]pgtype.Int8, len(added))
	// Each of these ends at the last one that is out of the ordinary.
	var states []int16
	var validators []string
	began := []time.Time{added[0].SyncedAt}
	for i, ref := range added {
		ids[i], hashes[i] = ref.ID, ref.Hash
		if ref.State != Live {
			states = putAt(states, i, int16(ref.State), int16(Live))
		}
		if ref.Validator != "" {
			validators = putAt(validators, i, db.Text(ref.Validator), "")
		}
		if !ref.SyncedAt.Equal(began[0]) {
			began = putAt(began, i, ref.SyncedAt, began[0])
		}
	}
	columns, times := make([]string, len(slots)), make([]string, len(slots))
	for i, slot := range slots {
		columns[i], times[i] = timeSQL(slot), `coalesce(began, ($5::timestamptz[])[1])`
	}
	_, err := tx.Exec(ctx, fmt.Sprintf(`
		INSERT INTO %s (id, state, hash, validators, %s)
		SELECT id, coalesce(state, `+live+`), hash, CASE WHEN validator <> '' THEN jsonb_build_object('%d', validator) END, %s
		FROM (SELECT unnest($1::text[]) AS id, unnest($2::smallint[]) AS state, unnest($3::bigint[]) AS hash,
		             unnest($4::text[]) AS validator, unnest($5::timestamptz[]) AS began) u`,
		refs(t), strings.Join(columns, ", "), slots[0], strings.Join(times, ", ")),
		ids, states, hashes, validators, began)
	return err
}

// putAt appends value as the i-th element, after as many of ordinary as that takes.
func putAt[T any](list []T, i int, value, ordinary T) []T {
	for len(list) < i {
		list = append(list, ordinary)
	}
	return append(list, value)
}

// LostRace reports whether err of InsertRefs says that another transaction added one of the refs first.
func LostRace(t *catalog.Table, err error) bool {
	return db.Violated(err) == fmt.Sprintf("refs_%d_pkey", t.ID)
}

// UpdateRefs saves the state, hash and validator of refs that Stamp has locked.
// A deleted ref loses its named loaders' times, since its marks for them are
// dropped: if it comes back, they are loaded again. One that the list brings back
// loses get's time too, which was that of a 404.
func UpdateRefs(ctx context.Context, tx pgx.Tx, t *catalog.Table, slot int16, changed []Ref) error {
	if len(changed) == 0 {
		return nil
	}
	ids, validators := make([]string, len(changed)), make([]string, len(changed))
	states, hashes := make([]int16, len(changed)), make([]pgtype.Int8, len(changed))
	for i, ref := range changed {
		ids[i], states[i], hashes[i], validators[i] = ref.ID, int16(ref.State), ref.Hash, ref.Validator
	}
	_, err := tx.Exec(ctx, `
		WITH forgotten AS (
			DELETE FROM freshet.failures
			WHERE entity_id = $6 AND id = ANY (ARRAY(SELECT id FROM unnest($1::text[], $2::smallint[]) u(id, state) WHERE `+isDeleted+`))
			  AND `+deleted+` = ANY ($2))
		UPDATE `+refs(t)+` r
		SET state = u.state, hash = u.hash,
		    synced = CASE WHEN u.`+isDeleted+` THEN ARRAY[synced[1]]
		                  WHEN r.`+isDeleted+` AND synced[1] < listed_at THEN NULL ELSE synced END,
		    validators = CASE WHEN u.validator = '' THEN nullif(validators - $5, '{}')
		                      ELSE coalesce(validators, '{}') || jsonb_build_object($5::text, u.validator) END
		FROM unnest($1::text[], $2::smallint[], $3::bigint[], $4::text[]) u(id, state, hash, validator)
		WHERE r.id = u.id`, ids, states, hashes, validators, strconv.Itoa(int(slot)), t.ID)
	return err
}

// QueueLiveCount adds to the number of live refs.
func QueueLiveCount(batch *pgx.Batch, t *catalog.Table, change int64) {
	batch.Queue(`
		INSERT INTO freshet.live_counts AS c VALUES ($1, pg_backend_pid() % 64, $2)
		ON CONFLICT (entity_id, shard) DO UPDATE SET refs = c.refs + $2`, t.ID, change)
}

// LiveCount returns the number of refs that are stored and not deleted.
func LiveCount(ctx context.Context, q db.Querier, t *catalog.Table) (count int64, err error) {
	err = q.QueryRow(ctx, `SELECT coalesce(sum(refs), 0) FROM freshet.live_counts WHERE entity_id = $1`, t.ID).Scan(&count)
	return count, err
}
