package verify

import (
	"context"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/tally"
)

// The statuses of a verification and of its entities.
const (
	Equal = "equal"
	// Incomplete says that no difference was found, but something could not be read.
	Incomplete = "incomplete"
	// Different is also a kind of finding.
	Different = "different"
	Running   = "running"
)

// The other kinds of finding.
const (
	Missing = "missing" // only at the source
	Extra   = "extra"   // only in the mirror
)

// The verdicts on a difference. The last two blame nothing.
const (
	// Wrong is what no ordinary sync is known to mend.
	Wrong = "wrong"
	// Behind is what a sync that is yet to come should bring.
	Behind   = "behind"
	changing = "changing"
	edited   = "edited"
)

// Worse returns the one of two statuses that stands for both.
func Worse(a, b string) string {
	order := []string{Equal, Incomplete, Different, Running}
	return order[max(slices.Index(order, a), slices.Index(order, b), 0)]
}

// Counts are of records, however many loaders each has.
type Counts struct {
	Checked   int64 `json:"checked"`
	Different int64 `json:"different"`
	Missing   int64 `json:"missing"`
	Extra     int64 `json:"extra"`
	// Wrong and Behind divide the records of those three by their verdict.
	Wrong  int64 `json:"wrong"`
	Behind int64 `json:"behind"`
	// Changing and Edited differ and are not blamed: they changed meanwhile, or have a pending local edit.
	Changing int64 `json:"changing"`
	Edited   int64 `json:"edited"`
	Repaired int64 `json:"repaired"`
	Requests int64 `json:"requests"`
}

// Plus returns the sum of c and d.
func (c Counts) Plus(d Counts) Counts {
	return Counts{
		c.Checked + d.Checked, c.Different + d.Different, c.Missing + d.Missing, c.Extra + d.Extra, c.Wrong + d.Wrong,
		c.Behind + d.Behind, c.Changing + d.Changing, c.Edited + d.Edited, c.Repaired + d.Repaired, c.Requests + d.Requests,
	}
}

// Report is a verification as far as it has got.
type Report struct {
	ID     string `json:"id"`
	Source string `json:"source"`
	Request
	Status string `json:"status"`
	Counts
	CreatedAt time.Time  `json:"created_at"`
	EndedAt   *time.Time `json:"ended_at,omitempty"`
	Entities  []Result   `json:"entities"`
}

// Result is what the check of one entity has come to. Differences are counted when it ends.
type Result struct {
	Entity string `json:"entity"`
	Status string `json:"status"`
	Counts
	// Sampled says that some records were left out on purpose.
	Sampled bool `json:"sampled"`
	// Findings is what differs now, and BeforeRepair what did before a repair.
	Findings     []Finding `json:"findings,omitempty"`
	BeforeRepair []Finding `json:"before_repair,omitempty"`
	// Errors say what could not be read, and Notes what the result does not show.
	Errors tally.Notes `json:"errors,omitempty"`
	Notes  tally.Notes `json:"notes,omitempty"`

	// Step is what a running check is at, with its progress. Total is zero if it is not known.
	Step    string     `json:"step,omitempty"`
	Done    int64      `json:"done,omitempty"`
	Total   int64      `json:"total,omitempty"`
	Waiting string     `json:"waiting,omitempty"`
	EndedAt *time.Time `json:"ended_at,omitempty"`
}

// Finding is the records that one loader shows to differ for one reason.
type Finding struct {
	// Entity is the records', which for a collection is the children's.
	Entity  string `json:"entity"`
	Loader  string `json:"loader"`
	Kind    string `json:"kind"`
	Verdict string `json:"verdict"`
	// Cause is the likely one, in the words that fit the first example.
	Cause    string    `json:"cause"`
	Records  int64     `json:"records"`
	Fields   []string  `json:"fields"`
	Examples []Example `json:"examples"`
}

// Example is one record of a finding.
type Example struct {
	ID     string  `json:"id"`
	Parent string  `json:"parent,omitempty"`
	Values []Value `json:"values"`
}

// Value is a field on both sides, as JSON text that may be cut short. It is empty where there is no such key.
type Value struct {
	Field  string `json:"field"`
	Mirror string `json:"mirror"`
	Source string `json:"source"`
}

// View returns a verification.
func (v *Verifier) View(ctx context.Context, id string) (*Report, error) {
	if uuid.Validate(id) == nil {
		if reports, err := v.reports(ctx, `c.verification = $1`, id); err != nil {
			return nil, err
		} else if len(reports) > 0 {
			return reports[0], nil
		}
	}
	return nil, &mistake.UnknownError{Kind: "verification", Name: id}
}

// Wait returns a verification once it has ended. It hands each state before that to seen, if that is set.
func (v *Verifier) Wait(ctx context.Context, id string, seen func(*Report)) (*Report, error) {
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		report, err := v.View(ctx, id)
		switch {
		case err == nil && report.Status != Running:
			return report, nil
		case err == nil && seen != nil:
			seen(report)
		case err != nil && !passing(err):
			return nil, err
		}
		if err := sleep(ctx, pause); err != nil {
			return nil, err
		}
	}
}

// Recent returns a source's latest verifications, newest first.
func (v *Verifier) Recent(ctx context.Context, source string, limit int) ([]*Report, error) {
	return v.reports(ctx, `c.verification IN (
		SELECT verification FROM freshet.verify_checks WHERE source = $1 GROUP BY verification ORDER BY max(id) DESC LIMIT $2)`, source, limit)
}

// Standing returns the latest result of each of a source's entities that has one, and the checks under way.
func (v *Verifier) Standing(ctx context.Context, name string) ([]Result, error) {
	source, err := v.cfg.Catalog.Source(ctx, name)
	if err != nil {
		return nil, err
	}
	var entities []string
	for _, e := range source.Entities {
		entities = append(entities, e.Name)
	}
	reports, err := v.reports(ctx, `c.id IN (
		SELECT (SELECT max(id) FROM freshet.verify_checks WHERE source = $1 AND entity = e AND concluded) FROM unnest($2::text[]) e
		UNION ALL
		SELECT o.id FROM freshet.verify_checks o JOIN freshet.tasks ON tasks.id = o.task_id WHERE o.source = $1 AND o.ended_at IS NULL)`, name, entities)
	results := []Result{}
	for _, report := range reports {
		results = append(results, report.Entities...)
	}
	return results, err
}

func (v *Verifier) reports(ctx context.Context, condition string, args ...any) ([]*Report, error) {
	rows, _ := v.cfg.Pool.Query(ctx, `
		SELECT c.verification::text, c.source, c.request, c.created_at, c.entity, c.state -> 'result', c.concluded,
		       coalesce(c.ended_at, CASE WHEN t.id IS NULL THEN statement_timestamp() END), coalesce(t.waiting, '')
		FROM freshet.verify_checks c LEFT JOIN freshet.tasks t ON t.id = c.task_id
		WHERE `+condition+` ORDER BY c.created_at DESC, c.verification, c.id`, args...)
	parts, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (*Report, error) {
		var p Report
		var r Result
		var entity, waiting string
		var concluded bool
		err := row.Scan(&p.ID, &p.Source, &p.Request, &p.CreatedAt, &entity, &r, &concluded, &p.EndedAt, &waiting)
		r.Entity, r.Waiting, r.EndedAt = entity, waiting, p.EndedAt
		if r.EndedAt != nil && !concluded {
			r.Errors = append(r.Errors, "the verification was cancelled, or given up by its worker, whose log then has the cause")
		}
		r.Status = r.status()
		p.Status, p.Counts, p.Entities = r.Status, r.Counts, []Result{r}
		return &p, err
	})
	reports := []*Report{}
	for _, p := range parts {
		if len(reports) == 0 || reports[len(reports)-1].ID != p.ID {
			reports = append(reports, p)
			continue
		}
		r := reports[len(reports)-1]
		r.Status, r.Counts, r.Entities = Worse(r.Status, p.Status), r.Plus(p.Counts), append(r.Entities, p.Entities...)
		if r.Status == Running {
			r.EndedAt = nil
		} else if p.EndedAt.After(*r.EndedAt) {
			r.EndedAt = p.EndedAt
		}
	}
	return reports, err
}

func (r Result) status() string {
	switch {
	case r.EndedAt == nil:
		return Running
	case r.Wrong+r.Behind > 0:
		return Different
	case len(r.Errors) > 0:
		return Incomplete
	}
	return Equal
}
