package replica

import (
	"bytes"
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// ownColumns have the first places among a record's stamps.
var ownColumns = []string{catalog.DeletedAt, catalog.DeletedLocallyAt, catalog.Rescued}

const (
	deletedPlace = 0
	stampSize    = len(uuid.UUID{})
)

// placeOf returns the place of a column's stamp.
func placeOf(f *catalog.Field) int {
	if i := slices.Index(ownColumns, f.Column); i >= 0 {
		return i
	}
	return len(ownColumns) + int(f.Position)
}

// stamps holds, for each field of a record, the id of the change that last wrote it.
type stamps struct {
	ids     []byte
	changed bool
}

// at returns uuid.Nil for a field that no change has written.
func (s *stamps) at(place int) uuid.UUID {
	if (place+1)*stampSize > len(s.ids) {
		return uuid.Nil
	}
	return uuid.UUID(s.ids[place*stampSize:])
}

// raise stamps a field if id wins it, and reports that.
func (s *stamps) raise(place int, id uuid.UUID) bool {
	if !later(id, s.at(place)) {
		return false
	}
	if missing := (place+1)*stampSize - len(s.ids); missing > 0 {
		s.ids = append(s.ids, make([]byte, missing)...)
	}
	copy(s.ids[place*stampSize:], id[:])
	s.changed = true
	return true
}

func later(a, b uuid.UUID) bool { return bytes.Compare(a[:], b[:]) > 0 }

func timeOf(id uuid.UUID) time.Time {
	return time.UnixMilli(int64(binary.BigEndian.Uint64(id[:8]) >> 16)).UTC() //nolint:gosec // 48 bits
}

// tickOf and firstOfEntry undo freshet.tick_id and the adding of an ordinal.
func tickOf(id uuid.UUID) int64 {
	return timeOf(id).UnixMilli()<<12 | int64(binary.BigEndian.Uint16(id[6:])&0xfff)
}

func firstOfEntry(id uuid.UUID) uuid.UUID {
	id[13], id[14], id[15] = id[13]&0xf0, 0, 0
	return id
}

// stampSet holds the stamps of some of an entity's records, or of their members
// in one collection.
type stampSet struct {
	entity     int32
	collection string
	byID       map[string]*stamps
}

// readStamps returns a set that has every id, with no stamps if it is unknown.
func readStamps(ctx context.Context, q db.Querier, entity int32, collection string, ids []string) (stampSet, error) {
	set := stampSet{entity, collection, make(map[string]*stamps, len(ids))}
	slab := make([]stamps, len(ids))
	for i, id := range ids {
		set.byID[id] = &slab[i]
	}
	var id string
	var stored []byte
	rows, _ := q.Query(ctx, `
		SELECT id, stamps FROM freshet.replica_stamps
		WHERE id = ANY ($1) AND entity_id + 0 = $2 AND collection || '' = $3`, ids, entity, collection)
	_, err := pgx.ForEachRow(rows, []any{&id, &stored}, func() error {
		set.byID[id].ids = stored
		return nil
	})
	return set, err
}

func (set stampSet) save(ctx context.Context, q db.Querier) error {
	var ids []string
	var values [][]byte
	for id, s := range set.byID {
		if s.changed {
			ids, values = append(ids, id), append(values, s.ids)
		}
	}
	if len(ids) == 0 {
		return nil
	}
	_, err := q.Exec(ctx, `
		INSERT INTO freshet.replica_stamps (entity_id, collection, id, stamps)
		SELECT $1, $2, * FROM unnest($3::text[], $4::bytea[])
		ON CONFLICT (id, entity_id, collection) DO UPDATE SET stamps = excluded.stamps`, set.entity, set.collection, ids, values)
	return err
}

// mint returns a function that gives rising change ids, up to a million, all
// greater than any id this database has made or seen.
func mint(ctx context.Context, q db.Querier) (func() uuid.UUID, error) {
	var next uuid.UUID
	err := q.QueryRow(ctx, `SELECT freshet.tick_id(freshet.tick())`).Scan(&next)
	return func() uuid.UUID {
		id := next
		binary.BigEndian.PutUint32(next[12:], binary.BigEndian.Uint32(next[12:])+1)
		return id
	}, err
}
