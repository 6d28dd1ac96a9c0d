package outbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/events"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	// claimPoll is how often a pusher that waits for answers looks for new operations.
	claimPoll = 50 * time.Millisecond
	// outageStreak is how many operations fail in a row before the fault is
	// taken for the source's, and the others are spared the attempt.
	outageStreak = 8
	// storedAtOnce is how many of a batch's operations use the database at a time.
	// All of them would queue for its connections, ahead of loads and the API.
	storedAtOnce = 2
	// endTimeout bounds the storing of an attempt's end once the worker is stopped.
	endTimeout = 10 * time.Second
)

// pusher is one run of a source's push task, of which the ledger allows one at a time.
type pusher struct {
	*Outbox
	source *loaders.Source
	stop   context.Context //nolint:containedctx // the worker's lifetime, beside each call's own context

	streak atomic.Int32
	// halt is what ends the round early: an outage, the rate limit or the database.
	halt atomic.Pointer[error]
}

// Push sends a source's operations until none is due. It begins no request once
// stop has ended. What it leaves is for a later task, which Watch adds.
func (o *Outbox) Push(ctx, stop context.Context, name string) error {
	source, err := o.catalog.Source(ctx, name)
	if err != nil {
		return err
	}
	if err := applyLimits(ctx, o.pool, source); err != nil {
		return err
	}
	_, err = o.pool.Exec(ctx, `
		WITH known AS (INSERT INTO freshet.pushes (source) VALUES ($1) ON CONFLICT DO NOTHING)
		UPDATE freshet.outbox SET sending = false WHERE source = $1 AND state = 'pending' AND sending`, name)
	if err != nil {
		return err
	}
	p := &pusher{Outbox: o, source: source, stop: stop}
	p.dispatch(ctx)
	if halt := p.halt.Load(); halt != nil {
		err = p.pause(ctx, *halt)
	}
	o.runs.AdvanceAll(ctx, name) // a sync may be waiting to pull
	return err
}

// dispatch keeps as many requests going as a worker may, each on another record.
func (p *pusher) dispatch(ctx context.Context) {
	ended := make(chan struct{}, p.concurrency)
	for busy := 0; ; {
		if free := p.concurrency - busy; free > 0 && p.halt.Load() == nil && p.stop.Err() == nil {
			groups, err := p.claim(ctx, free)
			if err != nil {
				p.halt.CompareAndSwap(nil, &err)
			}
			for _, group := range groups {
				busy++
				go func() {
					p.runGroup(ctx, group)
					ended <- struct{}{}
				}()
			}
		}
		if busy == 0 {
			return
		}
		select {
		case <-ended:
			for busy--; len(ended) > 0; busy-- {
				<-ended
			}
		case <-time.After(claimPoll):
		}
	}
}

// claim starts attempts at the operations that are due, in at most the given
// number of groups. A group is one operation, or a batch.
func (p *pusher) claim(ctx context.Context, free int) (groups [][]*attempt, err error) {
	var singly []string
	take := func(entities []string, size int) error {
		attempts, err := p.take(ctx, entities, (free-len(groups))*size)
		groups = slices.AppendSeq(groups, slices.Chunk(attempts, size))
		return err
	}
	for _, name := range writable(p.source) {
		// During a change of base_url, the edits of the new account's rows are for the workers that have it.
		if t, err := p.catalog.TableIn(ctx, p.pool, p.source, name); err == nil && t.OtherAccount() {
			continue
		}
		if write := p.source.Entity(name).Write; write.Batch == nil {
			singly = append(singly, name)
		} else if err := take([]string{name}, write.BatchSize); err != nil {
			return groups, err
		}
	}
	err = take(singly, 1)
	return groups, err
}

func (p *pusher) take(ctx context.Context, entities []string, limit int) ([]*attempt, error) {
	if len(entities) == 0 || limit == 0 {
		return nil, nil
	}
	var ops []*operation
	err := p.byDueTime(ctx, func(rows pgx.Rows) (err error) {
		ops, err = pgx.CollectRows(rows, pgx.RowToAddrOfStructByPos[operation])
		return err
	}, `
		UPDATE freshet.outbox o SET sending = true, attempts = attempts + 1
		FROM freshet.entities e
		WHERE e.id = o.entity_id AND o.seq = ANY (ARRAY(
			SELECT o.seq FROM `+operations+`
			WHERE `+ready+` AND NOT o.sending AND o.not_before <= statement_timestamp()
			ORDER BY o.not_before, o.seq LIMIT $3
			FOR UPDATE OF o SKIP LOCKED))
		RETURNING `+operationColumns, p.source.Name, entities, limit)
	if err != nil || len(ops) == 0 {
		return nil, err
	}
	began, err := db.Now(ctx, p.pool)
	if err != nil {
		return nil, err
	}
	slices.SortFunc(ops, func(a, b *operation) int { return int(a.Seq - b.Seq) })
	attempts := make([]*attempt, len(ops))
	for i, op := range ops {
		a := &attempt{pusher: p, op: op, write: p.source.Entity(op.Entity).Write, began: began}
		if i > 0 && ops[i-1].Entity == op.Entity {
			a.table = attempts[i-1].table
		} else if a.table, err = p.catalog.TableIn(ctx, p.pool, p.source, op.Entity); err != nil {
			return nil, err
		}
		attempts[i] = a
	}
	return attempts, nil
}

func (p *pusher) runGroup(ctx context.Context, group []*attempt) {
	storing := make(chan struct{}, storedAtOnce)
	group = slices.DeleteFunc(group, func(a *attempt) bool {
		a.storing = storing
		err := a.prepare(ctx)
		if err != nil {
			a.end(ctx, outcome{}, err)
		}
		return err != nil
	})
	sendBatch(ctx, group)
	var running sync.WaitGroup
	for _, a := range group {
		running.Go(func() {
			end, err := a.run(ctx)
			a.end(ctx, end, err)
		})
	}
	running.Wait()
}

// end records how an attempt went, even if the worker is being stopped: the
// source's answer may be the only word that it has the edit.
func (a *attempt) end(ctx context.Context, end outcome, cause error) {
	if cause != nil && ctx.Err() != nil {
		cause = caller.ErrStopped
	}
	ending, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(endTimeout, cancel) })()
	var answeredAt time.Time
	for {
		var err error
		a.storing <- struct{}{}
		if answeredAt.IsZero() {
			answeredAt, err = a.count(ending, end, cause)
		}
		if err == nil && cause != nil {
			err = a.fail(ending, cause)
		} else if err == nil {
			err = a.finish(ending, end, answeredAt)
		}
		<-a.storing
		if err != nil && cause == nil && unstorable(err) {
			cause = loaders.Permanent(fmt.Errorf("the source's answer cannot be stored, though the edit may have arrived: %w", err))
			continue
		}
		if err == nil || errors.Is(err, errMoved) {
			return
		}
		a.log.Warn("could not record the end of a push", "source", a.op.Source, "operation", a.op.ID, "error", err)
		if !sleep(ending, time.Second) {
			return
		}
	}
}

// count adds the attempt to its source's figures, and returns the database's time.
func (a *attempt) count(ctx context.Context, end outcome, cause error) (now time.Time, err error) {
	answered := cause == nil || isRejection(cause)
	if answered {
		a.streak.Store(0)
	}
	err = a.pool.QueryRow(ctx, `
		UPDATE freshet.pushes
		SET requests = requests + $2, pushed = pushed + $3::boolean::integer,
		    outages = CASE WHEN $4 THEN 0 ELSE outages END, exhausted = exhausted AND NOT $4,
		    not_before = CASE WHEN $4 THEN '-infinity' ELSE not_before END
		WHERE source = $1 AND set_config('synchronous_commit', 'off', true) = 'off'
		RETURNING clock_timestamp()`,
		a.op.Source, a.requests, cause == nil && end.verdict == pushed && end.ignored == nil, answered).Scan(&now)
	return now, err
}

func isRejection(err error) bool {
	return errors.Is(err, loaders.ErrPermanent) && !caller.SourceAtFault(err)
}

// fail parks an operation that the source rejects, and leaves any other for a later attempt.
func (a *attempt) fail(ctx context.Context, cause error) error {
	_, limited := errors.AsType[*loaders.RateLimitError](cause)
	putOff := limited || errors.Is(cause, caller.ErrStopped)
	var wait time.Duration
	var err error
	switch {
	case isRejection(cause):
		err = a.park(ctx, a.pool, Rejected, cause.Error(), false)
	case putOff || caller.SourceAtFault(cause):
		a.halt.CompareAndSwap(nil, &cause)
		err = a.release(ctx, cause, putOff, 0)
	default:
		if a.streak.Add(1) >= outageStreak {
			a.halt.CompareAndSwap(nil, &cause)
		}
		wait = caller.Backoff(a.source.Retry, a.op.Failures+1)
		err = a.release(ctx, cause, false, wait)
	}
	if err == nil && !putOff {
		a.log.Warn("an edit could not be pushed", "source", a.op.Source, "entity", a.op.Entity, "id", a.op.RecordID,
			"operation", a.op.ID, "rejected", isRejection(cause), "error", cause)
		a.events.Publish(events.OperationFailed{Operation: a.op.event(), Error: cause.Error(), Rejected: isRejection(cause)})
	}
	return err
}

// release leaves the operation pending. With a wait, the failure counts as its own.
func (a *attempt) release(ctx context.Context, cause error, putOff bool, wait time.Duration) error {
	_, err := a.pool.Exec(ctx, `
		UPDATE freshet.outbox
		SET sending = false, attempts = attempts - ($3 AND $4)::integer, error = CASE WHEN $3 THEN error ELSE $5 END,
		    failures = failures + ($6 > interval '0')::integer,
		    not_before = CASE WHEN $6 > interval '0' THEN clock_timestamp() + $6 ELSE not_before END
		WHERE seq = $1 AND attempts = $2`, a.op.Seq, a.op.Attempts, putOff, a.requests == 0 && a.op.Attempts > 0, db.Text(cause.Error()), wait)
	return err
}

// pause keeps the source's next task from starting before it could do better.
func (p *pusher) pause(ctx context.Context, cause error) error {
	if errors.Is(cause, caller.ErrStopped) {
		return nil
	}
	if limited, ok := errors.AsType[*loaders.RateLimitError](cause); ok {
		_, err := p.pool.Exec(ctx, `
			UPDATE freshet.pushes SET not_before = clock_timestamp() + $2, paused_at = 'infinity' WHERE source = $1`,
			p.source.Name, time.Until(limited.Until)-maxFirstWait/2)
		return err
	}
	var outages int
	if err := p.pool.QueryRow(ctx, `SELECT outages + 1 FROM freshet.pushes WHERE source = $1`, p.source.Name).Scan(&outages); err != nil {
		return err
	}
	// A round that a new edit brought forward does not lengthen the wait.
	_, err := p.pool.Exec(ctx, `
		UPDATE freshet.pushes
		SET paused_at = clock_timestamp(), error = $5,
		    outages = CASE WHEN not_before > statement_timestamp() THEN outages ELSE $2 END,
		    exhausted = CASE WHEN not_before > statement_timestamp() THEN exhausted ELSE $3 END,
		    not_before = CASE WHEN not_before > statement_timestamp() THEN not_before ELSE clock_timestamp() + $4 END
		WHERE source = $1`,
		p.source.Name, outages, outages >= caller.MaxAttempts(p.source.Retry, cause, false),
		caller.Backoff(p.source.Retry, outages), db.Text(cause.Error()))
	return err
}
