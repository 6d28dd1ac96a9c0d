package outbox

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/tasks"
)

const (
	// channel is notified by the triggers, and by whatever else makes an operation due.
	channel = "freshet_outbox"
	// Operations are looked for this often without a notification, and at most this often.
	slowPoll = time.Second
	fastPoll = 50 * time.Millisecond
	// replacedIDRetention is how long a temporary id still leads to the real one.
	replacedIDRetention = 7 * 24 * time.Hour
)

// Watch adds a source's push task whenever one of its operations is due, until
// ctx ends. With forSyncs it does so only for a sync that waits to pull.
func (o *Outbox) Watch(ctx context.Context, forSyncs bool) {
	var listening sync.WaitGroup
	defer listening.Wait()
	wake := make(chan struct{}, 1)
	listen := sync.OnceFunc(func() { listening.Go(func() { o.listen(ctx, wake) }) })
	var lastError string
	limited := map[string]*loaders.Source{} // the definitions whose limits the database has been given
	for prune := time.Now().Add(time.Minute); ; {
		next := slowPoll
		for _, name := range o.catalog.SourceNames() {
			source, err := o.catalog.Source(ctx, name)
			if err == nil && len(writable(source)) > 0 && limited[name] != source {
				if err = applyLimits(ctx, o.pool, source); err == nil {
					limited[name] = source
				}
			}
			if err == nil && len(writable(source)) > 0 {
				listen()
				var wait time.Duration
				wait, err = o.startIfDue(ctx, source, forSyncs)
				next = min(next, wait)
			}
			if err != nil && ctx.Err() == nil && err.Error() != lastError {
				lastError = err.Error()
				o.log.Warn("could not start a push", "source", name, "error", err)
			}
		}
		if time.Now().After(prune) {
			prune = time.Now().Add(time.Minute)
			o.reviewAll(ctx)
			_, _ = o.pool.Exec(ctx, `DELETE FROM freshet.temporary_ids WHERE replaced_at < now() - $1::interval`, replacedIDRetention)
		}
		if !sleep(ctx, fastPoll/5) {
			return
		}
		select {
		case <-wake:
		case <-time.After(max(next, fastPoll)):
		case <-ctx.Done():
			return
		}
	}
}

// listen only shortens the wait, so where it cannot work nothing is lost.
func (o *Outbox) listen(ctx context.Context, wake chan<- struct{}) {
	for {
		db.Listen(ctx, o.pool, channel, func() {
			select {
			case wake <- struct{}{}:
			default:
			}
		})
		if !sleep(ctx, slowPoll) {
			return
		}
	}
}

// startIfDue returns how long it is until the source should be looked at again.
func (o *Outbox) startIfDue(ctx context.Context, source *loaders.Source, forSyncs bool) (time.Duration, error) {
	var wait time.Duration
	var owed bool
	// A new edit ends the pause after an outage, which may have been the fault of other records.
	err := o.byDueTime(ctx, func(rows pgx.Rows) error {
		_, err := pgx.ForEachRow(rows, []any{&wait, &owed}, func() error { return nil })
		return err
	}, `
		WITH first AS (
			SELECT o.not_before FROM `+operations+` WHERE `+ready+` ORDER BY o.not_before, o.seq LIMIT 1
		), pause AS (
			SELECT CASE WHEN not_before > statement_timestamp() AND paused_at < (
			                SELECT o.edited_at FROM `+operations+` WHERE `+ready+` AND o.not_before = '-infinity' ORDER BY o.seq DESC LIMIT 1)
			            THEN least(not_before, paused_at + interval '1 s') ELSE not_before END AS until
			FROM freshet.pushes WHERE source = $1
		)
		SELECT coalesce((
		           SELECT greatest(not_before, (SELECT until FROM pause), statement_timestamp()) - statement_timestamp() FROM first
		           WHERE NOT $3 OR EXISTS (
		               SELECT FROM freshet.runs
		               WHERE source = $1 AND status = 'running' AND progress ->> 'pulling' IS NULL)), $4),
		       EXISTS (SELECT FROM freshet.tasks WHERE source = $1 AND type = 'freshet:push')`,
		source.Name, writable(source), forSyncs, slowPoll)
	if err != nil {
		return slowPoll, err
	}
	if wait > 0 || owed {
		return wait, nil
	}
	task := &ledger.Task{Type: tasks.TypePush, Queue: o.queues.Urgent, Source: source.Name}
	if err := ledger.AddTasks(ctx, o.pool, task); err != nil || task.ID == 0 {
		return fastPoll, err
	}
	return fastPoll, o.queues.Enqueue(ctx, task)
}

// pushing is what a sync says while it waits for the outbox.
const pushing = "pushing local edits"

// BeforePull holds a sync until the edits made before it began are pushed, or
// have failed as often as a load may. They stay in the outbox either way.
func BeforePull(ctx context.Context, tx pgx.Tx, source *loaders.Source, run *ledger.Run) (waiting string, err error) {
	if source.Local {
		return "", nil
	}
	if run.Waiting != pushing {
		if len(writable(source)) > 0 {
			if err := applyLimits(ctx, tx, source); err != nil {
				return "", err
			}
			if err := review(ctx, tx, source); err != nil {
				return "", err
			}
		}
		var queued bool
		err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM `+listed+` WHERE e.source = $1)`, source.Name).Scan(&queued)
		if err != nil || !queued {
			return "", err
		}
		// Whoever asks for a sync wants the edits tried now, whatever their backoff.
		_, err = tx.Exec(ctx, `
			WITH due AS (
				UPDATE freshet.outbox SET failures = 0, not_before = least(not_before, statement_timestamp())
				WHERE seq = ANY (ARRAY(
					SELECT o.seq FROM `+operations+` WHERE e.source = $1 AND o.failures > 0 AND o.state = 'pending' FOR UPDATE OF o SKIP LOCKED))
			)
			INSERT INTO freshet.pushes (source) VALUES ($1)
			ON CONFLICT (source) DO UPDATE SET not_before = DEFAULT, outages = 0, exhausted = false, requests = 0, pushed = 0
			RETURNING pg_notify('`+channel+`', $1)`, source.Name)
		if err != nil {
			return "", err
		}
	}
	// The counts move to the run as they come, so that an interrupted sync shows them too.
	var busy bool
	var report ledger.Report
	err = tx.QueryRow(ctx, `
		UPDATE freshet.pushes p SET requests = 0, pushed = 0
		FROM (SELECT requests, pushed, exhausted FROM freshet.pushes WHERE source = $1 FOR UPDATE) seen
		WHERE p.source = $1
		RETURNING seen.requests, seen.pushed, NOT seen.exhausted AND EXISTS (
			SELECT FROM `+operations+` WHERE `+ready+` AND o.edited_at <= $3 AND o.failures < $4)`,
		source.Name, writable(source), run.StartedAt, caller.MaxAttempts(source.Retry, nil, true),
	).Scan(&report.Counts.Requests, &report.Counts.Pushed, &busy)
	if err != nil || busy {
		waiting = pushing
	} else {
		err = reportLeft(ctx, tx, source, *run.StartedAt, &report)
	}
	run.Add(report)
	return waiting, err
}

// reportLeft describes the operations that a sync leaves in the outbox. Those
// that were already waiting for a person are not its failure.
func reportLeft(ctx context.Context, tx pgx.Tx, source *loaders.Source, began time.Time, report *ledger.Report) error {
	rows, _ := tx.Query(ctx, `
		SELECT e.name, o.state, o.state = 'pending' OR o.parked_at >= $2, count(*), max(o.error)
		FROM `+listed+`
		WHERE e.source = $1 AND o.edited_at <= $2 AND (o.state = 'held' OR o.not_before < 'infinity' AND NOT `+awaitsTarget+`)
		GROUP BY 1, 2, 3 ORDER BY 1, 2`, source.Name, began)
	var entity, state, reason string
	var recent bool
	var count int64
	_, err := pgx.ForEachRow(rows, []any{&entity, &state, &recent, &count, &reason}, func() error {
		what := map[string]string{Pending: "not pushed yet", Conflict: "in conflict", Rejected: "rejected", Held: "held until confirmed", Ignored: "ignored"}[state]
		if source.Entity(entity) == nil {
			recent, reason = false, "the entity is no longer in the configuration"
		} else if !slices.Contains(writable(source), entity) {
			recent, reason = false, "the entity no longer has write"
		}
		if count == 1 {
			what = "1 local edit is " + what
		} else {
			what = fmt.Sprintf("%d local edits are %s", count, what)
		}
		if reason != "" {
			what += " (" + reason + ")"
		}
		note := fmt.Sprintf("%s.%s: %s; see freshet outbox list", source.Name, entity, what)
		if recent {
			report.Counts.Failed, report.Errors = report.Counts.Failed+count, report.Errors.With(note)
		} else {
			report.Warnings = report.Warnings.With(note)
		}
		return nil
	})
	return err
}
