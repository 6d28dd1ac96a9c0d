package verify

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/members"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
)

const (
	// gauges is how many records of the list are also read by get, to learn where the two disagree.
	gauges = 3
	// spreadPages is the most pages that a sample reads of a long list without get.
	spreadPages = 20
)

// fill records what the step has to ask for, and reports whether there is anything.
// The queries here have the check's id as $1.
func (c *check) fill(ctx context.Context, tx pgx.Tx) (bool, error) {
	t := c.table
	var queries []string
	sample := c.request.Sample
	switch {
	case c.Step == catalog.ListLoader:
		return c.fillList(ctx, tx)
	case c.Step == stepAbsent:
		if !c.Whole {
			return false, nil
		}
		_, err := c.owe(ctx, tx, c.unlistedSQL(), 0)
		return c.Total > 0, err
	case c.Step == stepGauge:
		if c.Listed || c.Repair.Done {
			return false, nil
		}
		_, err := c.owe(ctx, tx, `
			SELECT id FROM freshet.verify_seen WHERE check_id = $1 AND loader = 'list'
			EXCEPT
			SELECT id FROM freshet.verify_differences WHERE check_id = $1 AND NOT earlier`, min(gauges, c.request.Sample/10+1))
		return c.Total > 0, err
	case c.Repair.Done:
	case c.Step != catalog.GetLoader:
		// A record that the source lacks has no further fields to ask for.
		queries = []string{syncmeta.LiveIDsSQL(t) + `
			EXCEPT
			SELECT id FROM freshet.verify_differences WHERE check_id = $1 AND NOT earlier AND parent = '' AND kind = 'extra'`}
	case members.NeedsParent(t):
		queries = []string{syncmeta.LiveIDsSQL(t)}
	case t.Entity.List == nil:
		// With no list to give it again, only get shows a row that was deleted by mistake.
		queries = []string{`SELECT ` + t.IDSQL("t") + ` FROM ` + t.SQL() + ` t UNION ` + syncmeta.All(t).SQL}
	default:
		queries = []string{c.unlistedSQL()}
		if !c.Listed && sample == 0 {
			sample = DefaultSample // a list that has failed is no reason for a request for each of its records
		}
		if c.Listed && slices.ContainsFunc(t.Fields(), func(f catalog.Field) bool { return f.GetOnly() }) {
			queries = append(queries, syncmeta.GottenIDsSQL(t))
		}
	}
	for _, query := range queries {
		cut, err := c.owe(ctx, tx, query, sample)
		if err != nil {
			return false, err
		}
		if cut {
			c.Sampled = true
			c.note("%s was asked about %d records drawn at random. %s", c.Step, sample, blindSpot(sample))
		}
	}
	// What was found before is looked at again, so that a sample does not lose sight of it.
	limit := sample
	if c.Repair.Done {
		limit = 0
	}
	subject, live, shownBy := `id`, ``, []string{c.Step}
	if t.Collection(c.Step) != nil {
		subject = `parent`
	}
	if c.Step != catalog.GetLoader {
		live = ` AND ` + syncmeta.IsLiveSQL(t, `d.`+subject)
	} else if !c.Listed {
		shownBy = append(shownBy, catalog.ListLoader)
	}
	_, err := c.owe(ctx, tx, `
		SELECT DISTINCT `+subject+` FROM freshet.verify_differences d
		WHERE check_id = $1 AND earlier AND loader = ANY ($3) AND cause <> $4`+live, limit, shownBy, string(causeNoID))
	return c.Total > 0, err
}

// blindSpot says how rare a difference has to be for a sample to miss it one time in twenty.
func blindSpot(sample int) string {
	const ruleOfThree = 300
	if sample < 10 {
		return "That shows next to nothing of the others"
	}
	return fmt.Sprintf("That is likely to show a fault of over %.2g%% of the records, but not a rarer one", ruleOfThree/float64(sample))
}

// unlistedSQL selects the records that the mirror has, or ought to have, and that the list has not given.
func (c *check) unlistedSQL() string {
	t := c.table
	return `
		SELECT id FROM (
			SELECT ` + t.IDSQL("t") + ` COLLATE "C" AS id FROM ` + t.SQL() + ` t WHERE _deleted_at IS NULL
			UNION ` + syncmeta.LiveIDsSQL(t) + `) known
		WHERE NOT EXISTS (
			SELECT FROM freshet.verify_seen s WHERE s.check_id = $1 AND s.loader = 'list' AND s.parent = '' AND s.id = known.id OFFSET 0)`
}

// owe adds the ids that a query selects to the step; with a limit, a sample of
// them, and cut says that there were more. All steps of a check draw in the same order.
func (c *check) owe(ctx context.Context, tx pgx.Tx, query string, limit int, args ...any) (cut bool, err error) {
	order := ``
	if limit > 0 {
		order = `ORDER BY hashtextextended(id, $1)`
	}
	var added int64
	err = tx.QueryRow(ctx, `
		WITH drawn AS (
			SELECT id FROM (`+query+`) q (id) `+order+` LIMIT nullif($2::bigint, 0) + 1
		), added AS (
			INSERT INTO freshet.verify_owed (check_id, id)
			SELECT $1::bigint, id FROM drawn WHERE id <> '' LIMIT nullif($2::bigint, 0)
			ON CONFLICT DO NOTHING RETURNING id
		)
		SELECT (SELECT count(*) FROM added), $2 > 0 AND (SELECT count(*) FROM drawn) > $2`,
		append([]any{c.id, int64(min(limit, 1<<31-1))}, args...)...).Scan(&added, &cut)
	c.Total += added
	return cut, err
}

// fillList decides how much of the list is read. A sample reads all of it if
// that takes no more requests than the sample itself would.
func (c *check) fillList(ctx context.Context, tx pgx.Tx) (bool, error) {
	t := c.table
	if c.Repair.Done && !c.Repair.List {
		return false, nil
	}
	list, err := syncmeta.List(ctx, tx, t)
	if err != nil {
		return false, err
	}
	var at place
	if sample, size := int64(c.request.Sample), int64(t.BatchSize(catalog.GetLoader)); sample > 0 {
		affordable := (sample-1)/size + 1
		switch {
		case list.Pages <= affordable:
			at.MaxPages = max(affordable, list.Pages+1) // it may have grown
		case t.Entity.Get != nil:
			at.MaxPages = 1
		default:
			at.MaxPages = min(sample, max(spreadPages, sample*list.Pages/max(list.Records, 1)))
			at.MaxSplit = int(min(at.MaxPages, spreadPages) - 1)
		}
	}
	if at.MaxPages == 0 || at.MaxPages >= list.Pages {
		c.Total = list.Records
	}
	_, err = tx.Exec(ctx, `INSERT INTO freshet.verify_owed VALUES ($1, '', $2)`, c.id, at)
	return true, err
}
