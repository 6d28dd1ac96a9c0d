package outbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/changes/conflict"
	"github.com/freshet-sync/freshet/internal/changes/feed"
	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/loaders"
)

// Edit is a local edit that is not made in SQL.
type Edit struct {
	Kind loaders.OperationKind
	// ID is empty in a create, whose Values may hold the key.
	ID string
	// Values are by column or field name.
	Values usertable.Values
	// MergePatch has objects merged into json columns as in RFC 7396, not replace them.
	MergePatch bool
}

// ErrNotWritable is wrapped by the error for an edit that could never reach the source.
var ErrNotWritable = errors.New("cannot be edited")

// Edit makes the edit as plain SQL would, so the triggers treat both alike. It
// returns the record's id and what has changed.
func (o *Outbox) Edit(ctx context.Context, t *catalog.Table, e Edit) (id string, updates feed.Updates, err error) {
	if !t.Source.Local && senderOf(t.Entity.Write, e.Kind) == nil {
		return "", nil, fmt.Errorf("%s %w this way: its definition has no write.%s", t, ErrNotWritable, e.Kind)
	}
	if e.Kind != loaders.Create {
		if e.ID, err = t.ParseID(e.ID); err != nil {
			return "", nil, err
		}
	}
	if e.Values, err = parseValues(t, e.Values, e.ID); err != nil {
		return "", nil, err
	}
	err = db.Tx(ctx, o.pool, func(tx pgx.Tx) (err error) {
		if _, err := tx.Exec(ctx, `SET LOCAL lock_timeout = '10s'`); err != nil {
			return err
		}
		if e.Kind == loaders.Create {
			id, err = insert(ctx, tx, t, e.Values)
		} else {
			id, err = change(ctx, tx, t, e)
		}
		if err == nil {
			updates, err = feed.OfTransaction(ctx, tx, t.Source.Name)
		}
		return err
	})
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		switch class := refusal.Code[:2]; {
		case refusal.Code == "23505":
			err = &StateError{fmt.Sprintf("%s already has such a record: %s", t, refusal.Detail)}
		case refusal.Code == "55P03":
			err = &StateError{"another transaction holds the record; try again"}
		case class == "22" || class == "23" || class == "54" || class == "P0":
			err = &mistake.InputError{Problem: refusal.Message}
		}
	}
	return id, updates, err
}

// parameters returns the quoted names of the columns, the expressions for their
// values, and args with those values appended.
func parameters(t *catalog.Table, values usertable.Values, args []any) (names, expressions []string, _ []any) {
	for _, name := range slices.Sorted(maps.Keys(values)) {
		as := cmp.Or(t.Columns[t.Column(name)].Type, loaders.Text)
		var text *string
		if string(values[name]) != "null" {
			text = new(string(column.AppendText(nil, as, values[name])))
		}
		args = append(args, text)
		names, expressions = append(names, db.Quote(name)), append(expressions, fmt.Sprintf("$%d::text::%s", len(args), column.SQLType(as)))
	}
	return names, expressions, args
}

func insert(ctx context.Context, tx pgx.Tx, t *catalog.Table, values usertable.Values) (id string, err error) {
	names, expressions, args := parameters(t, values, nil)
	rest := "DEFAULT VALUES"
	if len(names) > 0 {
		rest = "(" + strings.Join(names, ", ") + ") VALUES (" + strings.Join(expressions, ", ") + ")"
	}
	err = tx.QueryRow(ctx, `INSERT INTO `+t.SQL()+` AS t `+rest+` RETURNING `+t.IDSQL("t"), args...).Scan(&id)
	return id, err
}

func change(ctx context.Context, tx pgx.Tx, t *catalog.Table, e Edit) (id string, err error) {
	// The lock waits out a push that is replacing this very id.
	var row usertable.Values
	for id = e.ID; row == nil; {
		rows, err := usertable.Read(ctx, tx, t, []string{id}, usertable.EditorLock)
		if err != nil {
			return "", err
		}
		if row = rows[id]; row == nil {
			tried := id
			if id, _, err = Locate(ctx, tx, t, e.ID); err != nil || id == tried {
				return "", cmp.Or[error](err, &mistake.UnknownError{Kind: "record", Name: e.ID})
			}
		}
	}
	deleted := isDeleted(row)
	switch {
	case deleted && e.Kind == loaders.Update:
		return "", &mistake.UnknownError{Kind: "record", Name: e.ID}
	case deleted || e.Kind == loaders.Update && len(e.Values) == 0:
		return id, nil
	case e.Kind == loaders.Delete:
		_, err = tx.Exec(ctx, `DELETE FROM `+t.SQL()+` WHERE `+keyEquals(t, 1, " AND "), t.SplitID(id))
		return id, err
	}
	values := maps.Clone(e.Values)
	for name, value := range values {
		if e.MergePatch {
			values[name] = mergePatch(row[name], value)
		}
	}
	sets, expressions, args := parameters(t, values, []any{t.SplitID(id)})
	for i := range sets {
		sets[i] += " = " + expressions[i]
	}
	_, err = tx.Exec(ctx, `UPDATE `+t.SQL()+` SET `+strings.Join(sets, ", ")+` WHERE `+keyEquals(t, 1, " AND "), args...)
	return id, err
}

func isDeleted(row usertable.Values) bool {
	return string(row[catalog.DeletedAt]) != "null" || string(row[catalog.DeletedLocallyAt]) != "null"
}

func mergePatch(old, patch []byte) []byte {
	if !gjson.ParseBytes(patch).IsObject() {
		return patch
	}
	merged := conflict.Parse(old)
	for key, value := range conflict.Parse(patch) {
		if merged[key] = mergePatch(merged[key], value); string(value) == "null" {
			delete(merged, key)
		}
	}
	return merged.JSON()
}

// parseValues returns given values by column, in their canonical form. For the
// record with a given id it leaves out the key, which may only be repeated.
func parseValues(t *catalog.Table, given usertable.Values, id string) (usertable.Values, error) {
	values := usertable.Values{}
	for _, name := range slices.Sorted(maps.Keys(given)) {
		i, raw := t.Column(name), string(given[name])
		if i < 0 && name == "_id" && len(t.Key) == 1 {
			i = t.Key[0]
		}
		if i >= len(t.Fields()) && raw == "null" {
			continue // a record that was read can be sent back
		}
		if i < 0 || i >= len(t.Fields()) {
			unknown := &mistake.UnknownError{Kind: "field", Name: name}
			for _, f := range t.Fields() {
				unknown.Known = append(unknown.Known, f.Column)
			}
			return nil, &mistake.InputError{Problem: unknown.Error()}
		}
		f := t.Columns[i]
		as := cmp.Or(f.Type, loaders.Text)
		value, fit := column.AppendJSON(nil, as, raw, true)
		switch {
		case fit == column.Misfit || string(value) == "null" && raw != "null" || as == loaders.Text && (raw[0] == '{' || raw[0] == '['):
			return nil, &mistake.InputError{Problem: fmt.Sprintf("%s is of type %s, which %.80s is not", f.Column, as, db.Text(raw))}
		case fit == column.Repaired:
			return nil, &mistake.InputError{Problem: f.Column + " holds NUL or invalid Unicode, which PostgreSQL cannot store"}
		case values[f.Column] != nil && !same(f, values[f.Column], value):
			return nil, &mistake.InputError{Problem: f.Column + " is given twice, under two names"}
		case f.KeyPart == 0 || id == "":
			values[f.Column] = value
		case string(value) == "null" || string(column.AppendText(nil, as, value)) != t.SplitID(id)[f.KeyPart-1]:
			return nil, &mistake.InputError{Problem: f.Column + " is the record's id, which cannot be changed"}
		}
	}
	return values, nil
}
