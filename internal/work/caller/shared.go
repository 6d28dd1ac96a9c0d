package caller

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// shared implements loaders.Session's method of that name.
func (c *Caller) shared(ctx context.Context, source, key string, update func([]byte) ([]byte, error)) ([]byte, error) {
	var value []byte
	err := pgx.BeginFunc(ctx, c.pool, func(tx pgx.Tx) error {
		err := tx.QueryRow(ctx, `
			INSERT INTO freshet.shared_values AS v (source, key) VALUES ($1, $2)
			ON CONFLICT (source, key) DO UPDATE SET value = v.value
			RETURNING value`, source, key).Scan(&value)
		if err != nil {
			return err
		}
		if value, err = update(value); err != nil {
			return err
		}
		// The new value may be the only copy of a rotated token, so it is
		// committed even if the caller has given up.
		keep := context.WithoutCancel(ctx)
		_, err = tx.Exec(keep, `UPDATE freshet.shared_values SET value = $3 WHERE source = $1 AND key = $2`, source, key, value)
		if err == nil {
			_, err = tx.Exec(keep, `COMMIT AND CHAIN`)
		}
		return err
	})
	return value, err
}
