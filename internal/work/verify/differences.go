package verify

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
)

const (
	differenceColumns = `loader, parent, id, entity, kind, verdict, cause, explanation, fields, found_at`
	blamed            = `verdict IN ('wrong', 'behind')`
)

// difference is a row of freshet.verify_differences: how one loader's answer differs from one record of the mirror.
type difference struct {
	Loader      string    `json:"loader"`
	Parent      string    `json:"parent"`
	ID          string    `json:"id"`
	Entity      string    `json:"entity"`
	Kind        string    `json:"kind"`
	Verdict     string    `json:"verdict"`
	Cause       cause     `json:"cause"`
	Explanation string    `json:"explanation"`
	Fields      []field   `json:"fields"`
	FoundAt     time.Time `json:"found_at"`
	Earlier     bool      `json:"earlier"`

	record []byte // the source's, if it gave one
	hasRow bool
	second bool // found by a second reading
}

// field is a value that differs, with a digest of the source's by which a later look knows it.
type field struct {
	Value
	Digest string `json:"digest"`
}

func newField(name string, mirror, source []byte) field {
	show := func(value []byte) string {
		const longest = 120
		text := fmt.Sprintf("%.*s", longest, value)
		if len(text) < len(value) {
			text += "…"
		}
		return db.Text(text)
	}
	return field{Value{db.Text(name), show(mirror), show(source)}, fmt.Sprintf("%x", xxhash.Sum64(source))}
}

func (l *look) newDifference(id, kind string) *difference {
	return &difference{Loader: l.loader(), Parent: l.parent, ID: id, Entity: l.records.Entity.Name, Kind: kind, Fields: []field{}}
}

func (d *difference) blame(verdict string, why cause, format string, args ...any) {
	d.Verdict, d.Cause, d.Explanation = verdict, why, db.Text(fmt.Sprintf(format, args...))
}

// shared returns the fields of d that the source gave the same value at another
// look, and whether the two looks agree on anything.
func (d *difference) shared(other *difference) (fields []field, agree bool) {
	if other == nil || other.Kind != d.Kind {
		return nil, false
	}
	fields = slices.DeleteFunc(slices.Clone(d.Fields), func(f field) bool {
		return !slices.ContainsFunc(other.Fields, func(g field) bool { return f.Field == g.Field && f.Digest == g.Digest })
	})
	return fields, len(fields) > 0 || d.Kind != Different
}

// keep stores what a look at the ids has found. A record that was looked at
// before is blamed only for what both looks agree on: the rest has changed in
// between, at the source or by a sync. It returns the ids that are blamed on a first look.
func (l *look) keep(ctx context.Context, tx pgx.Tx, ids []string, found []*difference) (fresh map[string]bool, err error) {
	stored, err := db.Collect[difference](ctx, tx, `
		SELECT to_json(d) FROM unnest($4::text[]) u (id), (VALUES (false), (true)) e (earlier),
		     LATERAL (SELECT * FROM freshet.verify_differences
		              WHERE check_id = $1 AND earlier = e.earlier AND loader = $2 AND parent = $3 AND id = u.id OFFSET 0) d`, l.id, l.loader(), l.parent, ids)
	if err != nil {
		return nil, err
	}
	first, earlier := map[string]*difference{}, map[string]*difference{}
	for i, d := range stored {
		if d.Earlier {
			earlier[d.ID] = &stored[i]
		} else {
			first[d.ID] = &stored[i]
		}
	}
	var changed, unexplained []*difference
	fresh = map[string]bool{}
	for _, d := range found {
		before := first[d.ID]
		delete(first, d.ID)
		switch fields, agree := d.shared(before); {
		case d.Cause == causeCollision && d.second && before != nil && before.Cause == causeCollision:
			d.Verdict, d.Cause = Wrong, causeSharedID
		case before != nil && before.Cause.ofIdentity() && d.Cause != causeSharedID:
			continue
		case d.Verdict != "":
		case before == nil:
			fresh[d.ID], unexplained = true, append(unexplained, d)
		case agree && before.Verdict != changing:
			d.Fields, unexplained = fields, append(unexplained, d)
		default:
			d.Verdict = changing
		}
		changed = append(changed, d)
	}
	for _, d := range first { // it agrees now
		if !d.Cause.ofIdentity() && d.Verdict != changing {
			d.Verdict, changed = changing, append(changed, d)
		}
	}
	if len(changed) == 0 {
		return nil, nil
	}
	if err := l.explain(ctx, tx, unexplained, earlier); err != nil {
		return nil, err
	}
	for _, d := range unexplained {
		if d.Verdict == changing {
			delete(fresh, d.ID)
		}
	}
	_, err = tx.Exec(ctx, `
		INSERT INTO freshet.verify_differences
		SELECT $1, false, `+differenceColumns+` FROM json_populate_recordset(NULL::freshet.verify_differences, $2)
		ON CONFLICT (check_id, earlier, loader, parent, id) DO UPDATE
		SET kind = excluded.kind, verdict = excluded.verdict, cause = excluded.cause, explanation = excluded.explanation,
		    fields = excluded.fields, found_at = excluded.found_at`, l.id, changed)
	return fresh, err
}

// summarize counts the check's differences, and groups them into findings.
func (c *check) summarize(ctx context.Context, tx pgx.Tx) error {
	const examples, fieldsOfExample, fieldsOfFinding = 3, 5, 20
	err := tx.QueryRow(ctx, `
		SELECT count(*) FILTER (WHERE kinds = '{different}'), count(*) FILTER (WHERE 'missing' = ANY (kinds)),
		       count(*) FILTER (WHERE 'extra' = ANY (kinds)),
		       count(*) FILTER (WHERE wrong), count(*) FILTER (WHERE kinds IS NOT NULL AND NOT wrong),
		       count(*) FILTER (WHERE kinds IS NULL AND NOT edited), count(*) FILTER (WHERE kinds IS NULL AND edited)
		FROM (
			SELECT array_agg(DISTINCT kind) FILTER (WHERE `+blamed+`) AS kinds,
			       bool_or(verdict = 'wrong') AS wrong, bool_or(verdict = 'edited') AS edited
			FROM freshet.verify_differences WHERE check_id = $1 AND NOT earlier GROUP BY entity, id) records`,
		c.id).Scan(&c.Different, &c.Missing, &c.Extra, &c.Wrong, &c.Behind, &c.Changing, &c.Edited)
	if err != nil {
		return err
	}
	const same = `d.check_id = $1 AND NOT d.earlier AND (d.loader, d.kind, d.verdict, d.cause) = (g.loader, g.kind, g.verdict, g.cause)`
	rows, _ := tx.Query(ctx, `
		SELECT g.entity, g.loader, g.kind, g.verdict,
		       (SELECT explanation FROM freshet.verify_differences d WHERE `+same+` ORDER BY parent, id LIMIT 1),
		       g.records,
		       ARRAY(SELECT f ->> 'field' FROM freshet.verify_differences d, jsonb_array_elements(d.fields) f
		             WHERE `+same+` AND g.kind = 'different' GROUP BY 1 ORDER BY count(*) DESC, 1 LIMIT $3),
		       (SELECT json_agg(e) FROM (
		            SELECT id, parent, fields AS "values" FROM freshet.verify_differences d WHERE `+same+` ORDER BY parent, id LIMIT $2) e)
		FROM (
			SELECT entity, loader, kind, verdict, cause, count(*) AS records FROM freshet.verify_differences
			WHERE check_id = $1 AND NOT earlier AND `+blamed+` GROUP BY entity, loader, kind, verdict, cause) g
		ORDER BY g.verdict DESC, g.records DESC, g.loader, g.kind`, c.id, examples, fieldsOfFinding)
	c.Findings, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Finding])
	for _, f := range c.Findings {
		for i, e := range f.Examples {
			f.Examples[i].Values = e.Values[:min(len(e.Values), fieldsOfExample)]
		}
	}
	return err
}
