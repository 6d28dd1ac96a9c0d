package dashboard

import (
	"context"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/changes/replica"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/schedule"
	"github.com/freshet-sync/freshet/internal/server/census"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/internal/work/queue"
	"github.com/freshet-sync/freshet/internal/work/verify"
)

const (
	countPatience = 150 * time.Millisecond
	redisTimeout  = time.Second
	shownRuns     = 10
)

// Overview is the whole page but for the outbox. types.d.ts repeats its shape.
type Overview struct {
	Now      time.Time `json:"now"`
	SignedIn bool      `json:"signed_in"`
	// Problems say which parts could not be read.
	Problems []string        `json:"problems"`
	Sources  []source        `json:"sources"`
	Workers  []ledger.Worker `json:"workers"`
	Queues   []queue.Depth   `json:"queues"`
}

type source struct {
	Name        string                `json:"name"`
	Local       bool                  `json:"local"`
	Schedule    string                `json:"schedule"`
	Interval    time.Duration         `json:"interval_ns"`
	Budget      *budget               `json:"budget"`
	CountedAt   time.Time             `json:"counted_at,omitzero"`
	Entities    []engine.EntityStatus `json:"entities"`
	Hours       []census.Hour         `json:"hours"`
	Runs        []*engine.Run         `json:"runs"`
	Verified    []verify.Result       `json:"verified"`
	Replication *replica.Status       `json:"replication"`
}

type budget struct {
	Rate           int           `json:"rate"`
	Per            time.Duration `json:"per_ns"`
	Used           int           `json:"used"`
	MaxConcurrency int           `json:"max_concurrency"`
	InFlight       int           `json:"in_flight"`
	PausedUntil    time.Time     `json:"paused_until,omitzero"`
}

// Overview takes no longer for more refs: their counts are the census's latest.
func (d Dashboard) Overview(ctx context.Context) (*Overview, error) {
	e := d.Engine
	counts := d.Census.Counts(countPatience)
	o := &Overview{SignedIn: e.Config.APIToken != "", Problems: []string{}, Sources: []source{}, Queues: []queue.Depth{}}
	exchanges, err := replica.Statuses(ctx, e.Pool)
	if err != nil {
		return nil, err
	}
	for _, cfg := range e.Config.Sources {
		count := counts[cfg.Name]
		if count.Err != nil {
			o.Problems = append(o.Problems, "The counts of "+cfg.Name+" are out of date: "+count.Err.Error())
		}
		when, _ := schedule.Parse(cfg.Schedule) // a mistake is the scheduler's to report
		s := source{
			Name: cfg.Name, Local: cfg.Local, Schedule: cfg.Schedule, Interval: when.Interval(), CountedAt: count.At,
			Entities: append([]engine.EntityStatus{}, count.Entities...), Hours: append([]census.Hour{}, count.Hours...),
		}
		if s.Runs, err = d.runs(ctx, cfg.Name); err != nil {
			return nil, err
		}
		if s.Verified, err = e.Verifier.Standing(ctx, cfg.Name); err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(exchanges, func(x replica.Status) bool { return x.Source == cfg.Name }); i >= 0 && cfg.Replicate != nil {
			s.Replication = &exchanges[i]
		}
		o.Sources = append(o.Sources, s)
	}
	if d.readRedis(ctx, o) != nil {
		o.Problems = append(o.Problems, "Redis cannot be reached, so no task is delivered. Nothing is lost: the work resumes when it is back.")
	}
	if o.Workers, err = ledger.Workers(ctx, e.Pool); err != nil {
		return nil, err
	}
	o.Now, err = db.Now(ctx, e.Pool)
	return o, err
}

// runs returns a source's latest runs and, however old, those that have not ended.
func (d Dashboard) runs(ctx context.Context, source string) ([]*engine.Run, error) {
	open, err := ledger.OpenRuns(ctx, d.Engine.Pool, source)
	if err != nil {
		return nil, err
	}
	runs, err := d.Engine.Runs.Recent(ctx, source, shownRuns)
	if err != nil {
		return nil, err
	}
	for _, run := range open[:min(len(open), shownRuns)] {
		if !slices.ContainsFunc(runs, func(r *engine.Run) bool { return r.ID == run.ID }) {
			view, err := d.Engine.Run(ctx, run.ID)
			if err != nil {
				return nil, err
			}
			runs = append(runs, view)
		}
	}
	return runs, nil
}

func (d Dashboard) readRedis(ctx context.Context, o *Overview) error {
	ctx, cancel := context.WithTimeout(ctx, redisTimeout)
	defer cancel()
	depths, err := d.Engine.Queues.Depths(ctx)
	if err != nil {
		return err
	}
	o.Queues = depths
	for i := range o.Sources {
		if o.Sources[i].Budget, err = d.budget(ctx, &d.Engine.Config.Sources[i]); err != nil {
			return err
		}
	}
	return nil
}

func (d Dashboard) budget(ctx context.Context, cfg *config.Source) (*budget, error) {
	usage, err := d.Engine.Limiter.Usage(ctx, cfg.Name, cfg.RateLimit)
	if err != nil {
		return nil, err
	}
	return &budget{
		Rate: cfg.RateLimit.Requests, Per: cfg.RateLimit.Per, Used: usage.Requests,
		MaxConcurrency: cfg.MaxConcurrency, InFlight: usage.InFlight, PausedUntil: usage.PausedUntil,
	}, nil
}
