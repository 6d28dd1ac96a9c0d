// Package ledger keeps what is owed in PostgreSQL: runs, their steps, the
// unfinished tasks with their checkpoints, and the workers that hold them.
package ledger

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/tally"
	"github.com/freshet-sync/freshet/loaders"
)

// The kinds of run.
const (
	Sync = "sync"
	Heal = "heal"
	// Refresh loads only invalidated fields. The engine starts it for marks
	// that are made in bulk or that call for a list to be paged again.
	Refresh = "refresh"
)

// The statuses of a run, and of a step.
const (
	Queued     = "queued"
	Running    = "running"
	Complete   = "complete"
	Incomplete = "incomplete"
	Cancelled  = "cancelled"
)

// Request says what a run is for.
type Request struct {
	// Kind is Sync if empty.
	Kind string `json:"kind"`
	// Entity limits the run to one entity, and ID to one of its refs.
	Entity string       `json:"entity,omitempty"`
	ID     string       `json:"id,omitempty"`
	Mode   loaders.Mode `json:"mode,omitempty"`
	// Clear rebuilds the tables: a full sync that rewrites every field and then
	// removes the rows that the source does not have.
	Clear bool `json:"clear,omitempty"`
	// Scheduled runs leave alone the refs that are backing off after failures.
	Scheduled bool `json:"scheduled,omitempty"`
	// Urgent runs take the queue and the rate budget that a backfill leaves free.
	Urgent bool `json:"urgent,omitempty"`
	// Definition identifies the configuration that the run was planned from.
	Definition string `json:"definition,omitempty"`
}

// Report is what a task, step or run has to say.
type Report struct {
	Counts   tally.Counts `json:"counts"`
	Errors   tally.Notes  `json:"errors,omitempty"`
	Warnings tally.Notes  `json:"warnings,omitempty"`
}

// Add adds another report to r.
func (r *Report) Add(other Report) {
	r.Counts, r.Errors, r.Warnings = r.Counts.Plus(other.Counts), r.Errors.With(other.Errors...), r.Warnings.With(other.Warnings...)
}

// Run is a row of freshet.runs, with its steps.
type Run struct {
	ID      string
	Source  string
	Lane    string
	Status  string
	Request Request
	Progress
	CreatedAt          time.Time
	StartedAt, EndedAt *time.Time
	Steps              []*Step

	saved [][]byte // each step as it is stored
}

// Progress is the part of a run that changes.
type Progress struct {
	// Report holds what belongs to no step.
	Report
	// Plan holds the planned steps in words, group by group.
	Plan [][]string `json:"plan,omitempty"`
	// Pulling says that whatever has to come before the first step is done.
	Pulling bool `json:"pulling,omitempty"`
	// Round is where the latest of the steps start that follow up on the refs
	// which the run has found.
	Round int `json:"round,omitempty"`
	// Joined says that a request has joined since the marks were last looked at.
	Joined bool `json:"joined,omitempty"`
	// Waiting says what holds the run up, since WaitingSince.
	Waiting      string    `json:"waiting,omitempty"`
	WaitingSince time.Time `json:"waiting_since,omitzero"`
	// Stalls counts the moves in a row that the database has refused.
	Stalls int `json:"stalls,omitempty"`
}

// Step is the work of one loader of one entity in a run.
type Step struct {
	// Stage orders the steps. Those of one stage run concurrently.
	Stage  int    `json:"stage"`
	Entity string `json:"entity"`
	Loader string `json:"loader"`
	// ID limits the step to one ref, and Fields to the staleness of some columns.
	ID     string   `json:"id,omitempty"`
	Fields []string `json:"fields,omitempty"`
	// Discover has a list paged for new records, not only for the known ones.
	Discover bool `json:"discover,omitempty"`
	// Only narrows what counts as stale.
	Only Only `json:"only,omitempty"`

	// Generation is that of the entity's table when the step began.
	Generation int32 `json:"generation,omitempty"`

	Status    string    `json:"status"`
	StartedAt time.Time `json:"started_at,omitzero"`
	EndedAt   time.Time `json:"ended_at,omitzero"`
	// Total is the refs to load or, for a list, the records expected; zero if unknown.
	Total int64 `json:"total,omitempty"`
	Report

	// Need selects the refs of a step that loads by ref; Pass is a list's state.
	Need syncmeta.Need `json:"need,omitzero"`
	Pass *Pass         `json:"pass,omitempty"`
	// After is the last id that has been put into a task. Exhausted says that no more follow.
	After     string `json:"after,omitempty"`
	Exhausted bool   `json:"exhausted,omitempty"`
	// Aborted says that the source is at fault, so that the other refs are not tried.
	Aborted bool `json:"aborted,omitempty"`
	// NewFailures counts the refs that used up their attempts for the first time.
	NewFailures int `json:"new_failures,omitempty"`
	// FailedTasks holds some of the tasks that ended in asynq's archive.
	FailedTasks []int64 `json:"failed_tasks,omitempty"`
}

// Only is a narrower meaning of stale.
type Only string

// The values of Step.Only.
const (
	OnlyMarked      Only = "marked"
	OnlyNeverSynced Only = "never_synced"
	OnlyMissed      Only = "missed" // marked or never synced
)

// Ended reports whether the step has ended.
func (s *Step) Ended() bool { return s.Status != Queued && s.Status != Running }

// Restart makes the step one that has not begun. Its requests still count.
func (s *Step) Restart() {
	*s = Step{
		Stage: s.Stage, Entity: s.Entity, Loader: s.Loader, ID: s.ID, Fields: s.Fields, Discover: s.Discover, Only: s.Only,
		Status: Queued, Report: Report{Counts: tally.Counts{Requests: s.Counts.Requests}, Warnings: s.Warnings},
	}
}

// Total adds up the run's report and those of its steps.
func (r *Run) Total() Report {
	total := r.Report
	for _, s := range r.Steps {
		total.Add(Report{Counts: s.Counts, Warnings: s.Warnings})
		for _, message := range s.Errors {
			total.Errors = total.Errors.With(fmt.Sprintf("%s.%s.%s: %s", r.Source, s.Entity, s.Loader, message))
		}
	}
	return total
}

const runColumns = `id::text, source, lane, status, request, progress, created_at, started_at, ended_at`

func scanRun(row pgx.CollectableRow) (*Run, error) {
	r := &Run{}
	return r, row.Scan(&r.ID, &r.Source, &r.Lane, &r.Status, &r.Request, &r.Progress, &r.CreatedAt, &r.StartedAt, &r.EndedAt)
}

// GetRun returns a run with its steps. With lock, nothing else can change the
// run or end one of its tasks until the transaction ends.
func GetRun(ctx context.Context, q db.Querier, id string, lock bool) (*Run, error) {
	unknown := &mistake.UnknownError{Kind: "run", Name: id}
	parsed, err := uuid.Parse(id)
	if err != nil {
		return nil, unknown
	}
	sql := `SELECT ` + runColumns + ` FROM freshet.runs WHERE id = $1`
	if lock {
		sql += ` FOR NO KEY UPDATE`
	}
	var run *Run
	batch := &pgx.Batch{}
	batch.Queue(sql, parsed).Query(func(rows pgx.Rows) (err error) {
		if run, err = pgx.CollectOneRow(rows, scanRun); errors.Is(err, pgx.ErrNoRows) {
			run, err = nil, nil
		}
		return err
	})
	batch.Queue(`SELECT step FROM freshet.steps WHERE run_id = $1 ORDER BY position`, parsed).Query(func(rows pgx.Rows) error {
		var stored []byte
		_, err := pgx.ForEachRow(rows, []any{&stored}, func() error {
			step := &Step{}
			if run != nil {
				run.Steps, run.saved = append(run.Steps, step), append(run.saved, bytes.Clone(stored))
			}
			return json.Unmarshal(stored, step)
		})
		return err
	})
	if err := q.SendBatch(ctx, batch).Close(); err != nil {
		return nil, err
	}
	if run == nil {
		return nil, unknown
	}
	return run, nil
}

// Save stores a new or changed run and those of its steps that have changed.
func (r *Run) Save(ctx context.Context, q db.Querier) error {
	batch := &pgx.Batch{}
	batch.Queue(`
		INSERT INTO freshet.runs (id, source, lane, status, request, progress, started_at, ended_at)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8)
		ON CONFLICT (id) DO UPDATE SET status = $4, progress = $6, started_at = $7, ended_at = $8`,
		r.ID, r.Source, r.Lane, r.Status, r.Request, r.Progress, r.StartedAt, r.EndedAt)
	for i, step := range r.Steps {
		encoded, err := json.Marshal(step)
		if err != nil {
			return err
		}
		if i >= len(r.saved) || !bytes.Equal(encoded, r.saved[i]) {
			batch.Queue(`INSERT INTO freshet.steps VALUES ($1, $2, $3) ON CONFLICT (run_id, position) DO UPDATE SET step = $3`, r.ID, i, encoded)
		}
	}
	return q.SendBatch(ctx, batch).Close()
}

// OpenRuns returns, oldest first and without their steps, the runs that have
// not ended: all, or those of a source.
func OpenRuns(ctx context.Context, q db.Querier, source string) ([]*Run, error) {
	rows, _ := q.Query(ctx, `SELECT `+runColumns+` FROM freshet.runs WHERE ended_at IS NULL AND $1 IN ('', source) ORDER BY created_at`, source)
	return pgx.CollectRows(rows, scanRun)
}

// RecentRuns returns a source's latest runs, of one lane if that is not nil,
// newest first and without their steps.
func RecentRuns(ctx context.Context, q db.Querier, source string, lane *string, limit int) ([]*Run, error) {
	rows, _ := q.Query(ctx, `
		SELECT `+runColumns+` FROM freshet.runs
		WHERE source = $1 AND lane = coalesce($2, lane)
		ORDER BY created_at DESC LIMIT $3`, source, lane, limit)
	return pgx.CollectRows(rows, scanRun)
}

// Paging reports whether another run is paging through the entity's list. It
// keeps any other from deciding the same until tx ends.
func Paging(ctx context.Context, tx pgx.Tx, run *Run, entity string) (busy bool, err error) {
	batch := &pgx.Batch{}
	batch.Queue(`SELECT pg_advisory_xact_lock(hashtextextended('freshet.list ' || $1 || ' ' || $2, 0))`, run.Source, entity)
	batch.Queue(`
		SELECT EXISTS (
			SELECT FROM freshet.tasks WHERE source = $1 AND entity = $2 AND loader = 'list' AND run_id <> $3)`,
		run.Source, entity, run.ID).QueryRow(func(row pgx.Row) error { return row.Scan(&busy) })
	err = tx.SendBatch(ctx, batch).Close()
	return busy, err
}

// Prune deletes the runs that ended longer ago than retention, but never a
// source's latest few.
func Prune(ctx context.Context, q db.Querier, retention time.Duration) error {
	_, err := q.Exec(ctx, `
		DELETE FROM freshet.runs WHERE id = ANY (ARRAY(
			SELECT id FROM freshet.runs r
			WHERE ended_at < statement_timestamp() - $1::interval
			  AND created_at < (SELECT created_at FROM freshet.runs WHERE source = r.source ORDER BY created_at DESC OFFSET 4 LIMIT 1)
			LIMIT 10000))`, retention)
	return err
}
