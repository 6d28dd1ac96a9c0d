package feed

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
)

// A client without a cursor is sent the tables, a page at a time, and then all
// changes since before the first page. Some of those are in its rows already,
// but applying them again, in order, ends in the same state.

// stateBytes ends a page of the current state early.
const stateBytes = 4 << 20

const stateSeparator = "."

// stateCursor is a place in the current state.
type stateCursor struct {
	log    changelog.Cursor
	Entity string   `json:"e"`
	Key    []string `json:"k"` // of the entity's last row that was sent
}

func (c stateCursor) String() string {
	place, _ := json.Marshal(c) // strings only
	return c.log.String() + stateSeparator + base64.RawURLEncoding.EncodeToString(place)
}

func parseStateCursor(text string) (c stateCursor, err error) {
	log, encoded, _ := strings.Cut(text, stateSeparator)
	place, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil || json.Unmarshal(place, &c) != nil {
		return c, changelog.ErrBadCursor
	}
	c.log, err = changelog.ParseCursor(log)
	return c, err
}

type table struct {
	Entity, Name string
	Columns, Key []string
}

// readTables returns a source's tables in the byte order of their entities.
func readTables(ctx context.Context, q db.Querier, source string) ([]table, error) {
	rows, _ := q.Query(ctx, `
		SELECT e.name, e.table_name,
		       array_agg(a.attname::text ORDER BY f.position),
		       array_agg(a.attname::text ORDER BY f.key_part) FILTER (WHERE f.key_part > 0)
		FROM freshet.entities e
		JOIN freshet.fields f ON f.entity_id = e.id
		JOIN pg_attribute a ON a.attrelid = to_regclass(format('%I.%I', e.source, e.table_name)) AND a.attname = f.column_name::name
		WHERE e.source = $1
		GROUP BY e.id
		HAVING bool_or(f.key_part > 0)
		ORDER BY e.name COLLATE "C"`, source)
	tables, err := pgx.CollectRows(rows, pgx.RowToStructByPos[table])
	if err != nil {
		return nil, fmt.Errorf("read the tables of %s: %w", source, err)
	}
	return tables, nil
}

// statePage is a page of the current state while it is filled.
type statePage struct {
	updates     Updates
	at          stateCursor
	room, bytes int
}

func (p *statePage) full() bool { return p.room == 0 || p.bytes >= stateBytes }

func (f *Feed) readState(ctx context.Context, source string, at stateCursor, limit int) (Page, error) {
	tables, err := readTables(ctx, f.pool, source)
	if err != nil {
		return Page{}, err
	}
	p := statePage{at: at, room: limit}
	for _, t := range tables {
		if t.Entity < p.at.Entity {
			continue
		}
		if t.Entity > p.at.Entity {
			p.at.Entity, p.at.Key = t.Entity, nil
		}
		// Rows are fetched in growing steps, in case they are large.
		for step, more := 32, true; more && !p.full(); step *= 2 {
			if more, err = p.addRows(ctx, f.pool, source, t, min(step, p.room)); err != nil {
				return Page{}, err
			}
		}
		if p.full() {
			return Page{Updates: p.updates, Cursor: p.at.String(), More: true}, nil
		}
	}
	if p.updates == nil { // so that only a client that has caught up gets an empty page
		return f.Read(ctx, source, at.log.String(), limit)
	}
	_, changed, err := changelog.Skip(ctx, f.pool, source, at.log)
	return Page{Updates: p.updates, Cursor: at.log.String(), More: changed}, err
}

// addRows adds up to n rows of t, and reports whether it may have more.
func (p *statePage) addRows(ctx context.Context, q db.Querier, source string, t table, n int) (more bool, err error) {
	var key, keyText, after []string
	args := []any{pgx.QueryExecModeExec, n} // untyped, so that PostgreSQL reads each as its column's type
	for _, name := range t.Key {
		key = append(key, "t."+db.Quote(name))
		keyText = append(keyText, fmt.Sprintf("to_jsonb(t.%s) #>> '{}'", db.Quote(name)))
	}
	for i, part := range p.at.Key {
		after, args = append(after, fmt.Sprintf("$%d", i+2)), append(args, part)
	}
	where := "true"
	if after != nil {
		where = fmt.Sprintf("(%s) > (%s)", strings.Join(key, ", "), strings.Join(after, ", "))
	}
	rows, _ := q.Query(ctx, fmt.Sprintf(`
		SELECT ARRAY[%s], row_to_json(t.*)::text FROM %s t WHERE %s ORDER BY %s LIMIT $1`,
		strings.Join(keyText, ", "), db.Quote(source, t.Name), where, strings.Join(key, ", ")), args...)
	defer rows.Close()
	for ; !p.full() && rows.Next(); n-- {
		var row string
		if err := rows.Scan(&p.at.Key, &row); err != nil {
			return false, err
		}
		if p.updates == nil {
			p.updates = Updates{}
		}
		p.updates[t.Entity] = append(p.updates[t.Entity], rowDocument(p.at.Key, row, t.Columns))
		p.room, p.bytes = p.room-1, p.bytes+len(row)
	}
	if code := db.Code(rows.Err()); after != nil && (strings.HasPrefix(code, "22") || code == "42601") {
		return false, changelog.ErrExpired // the key no longer has the cursor's shape
	}
	if rows.Err() != nil {
		return false, fmt.Errorf("read %s.%s: %w", source, t.Name, rows.Err())
	}
	return n == 0, nil
}

// stateColumns are Freshet's own columns, which a row's document has if set.
var stateColumns = []string{catalog.DeletedAt, catalog.DeletedLocallyAt, catalog.Rescued}

// rowDocument leaves out columns that users added, whose changes are not logged.
func rowDocument(key []string, row string, columns []string) []byte {
	dst := beginDocument(catalog.JoinID(key))
	gjson.Parse(row).ForEach(func(name, value gjson.Result) bool {
		if slices.Contains(columns, name.Str) || (value.Type != gjson.Null && slices.Contains(stateColumns, name.Str)) {
			dst = append(appendKey(dst, name.Str), value.Raw...)
		}
		return true
	})
	return append(dst, '}')
}
