package schema

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
)

// patience is how long an alteration waits for a lock.
const patience = 5 * time.Second

// held reports whether err says that another transaction kept a lock for too long.
func held(err error) bool { return db.Code(err) == "55P03" }

// exclusive takes the lock that ALTER TABLE needs. While that is waited for, every
// reader waits too, so it is asked for a moment at a time, with pauses in between.
func (a *alteration) exclusive(ctx context.Context, table string, wait time.Duration) error {
	const pause = 150 * time.Millisecond
	for deadline := time.Now().Add(wait); ; {
		// The first lock holds up no reader, and autovacuum gives way to it after a second.
		err := pgx.BeginFunc(ctx, a.tx, func(tx pgx.Tx) error {
			_, err := tx.Exec(ctx, fmt.Sprintf(`
				SET LOCAL lock_timeout = '2s'; LOCK %[1]s IN SHARE UPDATE EXCLUSIVE MODE;
				SET LOCAL lock_timeout = '100ms'; LOCK %[1]s IN ACCESS EXCLUSIVE MODE;
				SET LOCAL lock_timeout = %d`, table, patience.Milliseconds()))
			return err
		})
		if !held(err) {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("%s cannot be altered until the transactions that use it have ended; see pg_stat_activity: %w", table, err)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// alterTable runs ALTER TABLE without holding up readers.
func (a *alteration) alterTable(ctx context.Context, table, changes string) error {
	if err := a.exclusive(ctx, table, patience); err != nil {
		return err
	}
	return a.exec(ctx, `ALTER TABLE `+table+` `+changes)
}
