package outbox

import (
	"context"
	"fmt"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/loaders"
)

// applyLimits gives the database a source's confirm_over, by which it holds
// edits as they are made, and holds those that were made before it knew.
func applyLimits(ctx context.Context, q db.Querier, source *loaders.Source) error {
	entities, limits := []string{}, []int{}
	for _, e := range source.Entities {
		if e.Write != nil && e.Write.ConfirmOver != nil {
			entities, limits = append(entities, e.Name), append(limits, *e.Write.ConfirmOver)
		}
	}
	_, err := q.Exec(ctx, `
		WITH lifted AS (DELETE FROM freshet.edit_limits WHERE source = $1 AND entity <> ALL ($2))
		INSERT INTO freshet.edit_limits
		(SELECT $1, * FROM unnest($2::text[], $3::bigint[]) EXCEPT SELECT * FROM freshet.edit_limits) ORDER BY 2
		ON CONFLICT (source, entity) DO UPDATE SET confirm_over = excluded.confirm_over`, source.Name, entities, limits)
	if err == nil && len(entities) > 0 {
		_, err = q.Exec(ctx, `
			SELECT freshet.hold_edits(made.xact, l)
			FROM (SELECT e.name, o.xact, count(DISTINCT o.record_id) AS edited FROM `+operations+`
			      WHERE o.source = $1 AND o.state = 'pending' AND o.attempts = 0 AND o.xact IS NOT NULL GROUP BY 1, 2) made
			JOIN freshet.edit_limits l ON l.source = $1 AND l.entity = made.name AND made.edited > l.confirm_over`, source.Name)
	}
	if err != nil {
		return fmt.Errorf("apply confirm_over of %s: %w", source.Name, err)
	}
	return nil
}

// Confirm lets one held operation go to its source.
func (o *Outbox) Confirm(ctx context.Context, id string) error {
	op, err := o.find(ctx, id)
	if err != nil {
		return err
	}
	confirmed, err := o.confirm(ctx, `o.seq = $1`, op.Seq)
	if err == nil && len(confirmed) == 0 {
		return &StateError{"the operation is not held, so there is nothing to confirm; it can be retried or discarded"}
	}
	return err
}

// ConfirmAll lets the held operations that the filter selects go, all at once, and returns their ids.
func (o *Outbox) ConfirmAll(ctx context.Context, filter Filter) ([]string, error) {
	if err := o.check(ctx, filter); err != nil {
		return nil, err
	}
	return o.confirm(ctx, selected, filter.args()...)
}

func (o *Outbox) confirm(ctx context.Context, condition string, args ...any) ([]string, error) {
	return db.Collect[string](ctx, o.pool, `
		WITH confirmed AS (
			UPDATE freshet.outbox o SET state = 'pending', xact = NULL, error = '', parked_at = NULL
			FROM freshet.entities e WHERE e.id = o.entity_id AND o.state = 'held' AND `+condition+`
			RETURNING o.seq, o.id, pg_notify('`+channel+`', o.source)
		)
		SELECT id::text FROM confirmed ORDER BY seq`, args...)
}

// countHeld fills in how many operations are held with each held one.
func (o *Outbox) countHeld(ctx context.Context, list []Operation) error {
	counts := map[string]int{}
	for i, op := range list {
		if op.State != Held {
			continue
		}
		n, known := counts[op.Transaction]
		if !known {
			err := o.pool.QueryRow(ctx, `SELECT count(*) FROM freshet.outbox WHERE xact = $1 AND state = 'held'`, op.Transaction).Scan(&n)
			if err != nil {
				return err
			}
		}
		counts[op.Transaction], list[i].HeldTogether = n, n
	}
	return nil
}
