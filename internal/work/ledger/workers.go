package ledger

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
)

const (
	// HeartbeatInterval is how often a worker says that it and its tasks are alive.
	HeartbeatInterval = time.Second
	// Silence is how long without a heartbeat makes a worker or a task dead.
	Silence = 10 * time.Second
	// briefSilence is enough for a worker that has no session left either. That
	// says nothing of one behind a pooler, which has none between transactions.
	briefSilence = 3 * time.Second
)

// Worker is a row of freshet.workers.
type Worker struct {
	ID          string    `json:"id"`
	Host        string    `json:"host"`
	PID         int       `json:"pid"`
	Concurrency int       `json:"concurrency"`
	Definitions []string  `json:"-"`
	Tasks       int       `json:"tasks"`
	StartedAt   time.Time `json:"started_at"`
	HeartbeatAt time.Time `json:"heartbeat_at"`
}

// Heartbeat renews a worker and its attempts, given as claims by task id. It
// returns the tasks whose attempts have been superseded.
func Heartbeat(ctx context.Context, q db.Querier, w Worker, claims map[int64]int) (lost []int64, err error) {
	var ids []int64
	var numbers []int
	for id, claim := range claims {
		ids, numbers = append(ids, id), append(numbers, claim)
	}
	batch := &pgx.Batch{}
	batch.Queue(`SELECT set_config('synchronous_commit', 'off', true)`)
	batch.Queue(`
		INSERT INTO freshet.workers (id, host, pid, concurrency, definitions, tasks, pooled)
		VALUES ($1, $2, $3, $4, coalesce($5, '{}'::text[]), $6, `+db.PooledSQL+`)
		ON CONFLICT (id) DO UPDATE SET definitions = excluded.definitions, tasks = $6, heartbeat_at = clock_timestamp()`,
		w.ID, w.Host, w.PID, w.Concurrency, w.Definitions, len(claims))
	// A task whose row is locked is committing, which renews it too.
	batch.Queue(`
		WITH held AS (
			SELECT * FROM unnest($1::bigint[], $2::integer[]) h(id, claim)
		), renewed AS (
			UPDATE freshet.tasks SET touched_at = clock_timestamp()
			WHERE id = ANY (ARRAY(
				SELECT id FROM freshet.tasks JOIN held USING (id, claim) WHERE running FOR NO KEY UPDATE OF tasks SKIP LOCKED))
		)
		SELECT id FROM held WHERE NOT EXISTS (SELECT FROM freshet.tasks t WHERE t.id = held.id AND t.claim = held.claim AND running)`,
		ids, numbers,
	).Query(func(rows pgx.Rows) (err error) {
		lost, err = pgx.CollectRows(rows, pgx.RowTo[int64])
		return err
	})
	err = q.SendBatch(ctx, batch).Close()
	return lost, err
}

// RemoveWorker takes a worker that has stopped off the list.
func RemoveWorker(ctx context.Context, q db.Querier, id string) error {
	_, err := q.Exec(ctx, `DELETE FROM freshet.workers WHERE id = $1`, id)
	return err
}

// Workers returns the workers that are alive.
func Workers(ctx context.Context, q db.Querier) ([]Worker, error) {
	rows, _ := q.Query(ctx, `
		SELECT id, host, pid, concurrency, definitions, tasks, started_at, heartbeat_at FROM freshet.workers
		WHERE heartbeat_at > statement_timestamp() - $1::interval ORDER BY started_at`, Silence)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[Worker])
}

// Reclaim takes back the tasks of dead workers and returns them for the caller
// to enqueue. It first ends those workers' sessions: one that is frozen in a
// transaction holds locks that the next attempt needs.
func Reclaim(ctx context.Context, q db.Querier) ([]*Task, error) {
	// After a restart of the database every worker looks dead until its next heartbeat.
	var restarted bool
	err := q.QueryRow(ctx, `SELECT statement_timestamp() - pg_postmaster_start_time() BETWEEN '0' AND $1::interval
		AND EXISTS (SELECT FROM freshet.workers WHERE heartbeat_at < pg_postmaster_start_time())`, briefSilence).Scan(&restarted)
	if err != nil || restarted {
		return nil, err
	}
	_, err = q.Exec(ctx, `
		WITH dead AS (
			DELETE FROM freshet.workers w
			WHERE heartbeat_at < statement_timestamp() - $1::interval
			   OR heartbeat_at < statement_timestamp() - $2::interval
			      AND NOT pooled AND NOT EXISTS (SELECT FROM pg_stat_activity WHERE application_name = w.id)
			RETURNING id)
		SELECT pg_terminate_backend(pid) FROM pg_stat_activity a JOIN dead ON dead.id = a.application_name
		WHERE datname = current_database() AND usename = current_user AND state <> 'idle' AND pid <> pg_backend_pid()`,
		Silence, briefSilence)
	if err != nil {
		return nil, err
	}
	return queryTasks(ctx, q, `
		UPDATE freshet.tasks
		SET running = false, worker = NULL, delivery = delivery + 1, not_before = NULL, touched_at = clock_timestamp()
		WHERE id = ANY (ARRAY(
			SELECT id FROM freshet.tasks t
			WHERE running AND touched_at < statement_timestamp() - CASE
				WHEN EXISTS (SELECT FROM freshet.workers WHERE id = t.worker) THEN $1::interval ELSE $2::interval END
			FOR NO KEY UPDATE SKIP LOCKED))
		RETURNING `+taskColumns, Silence, briefSilence)
}

// TakeTurn reports whether the caller is the first in the fleet to ask in the given interval.
func TakeTurn(ctx context.Context, q db.Querier, interval time.Duration) (bool, error) {
	tag, err := q.Exec(ctx, `
		UPDATE freshet.installation SET reconciled_at = clock_timestamp()
		WHERE reconciled_at NOT BETWEEN statement_timestamp() - $1::interval AND statement_timestamp() + $1::interval
		  AND set_config('synchronous_commit', 'off', true) = 'off'`, interval)
	return tag.RowsAffected() > 0, err
}
