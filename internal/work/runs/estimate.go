package runs

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

// Estimate is what a run would do if it began now.
type Estimate struct {
	Source string `json:"source"`
	// Plan holds the planned steps in words. Those of one group run concurrently.
	Plan  [][]string     `json:"plan"`
	Steps []StepEstimate `json:"steps"`
	// Requests is the sum over the steps, and a lower bound unless all are Known.
	Requests int64 `json:"requests"`
	// PerHour is the requests that the TTLs and the schedule imply, and
	// LimitPerHour those that the rate limit allows; zero without one.
	PerHour      float64  `json:"requests_per_hour"`
	LimitPerHour float64  `json:"rate_limit_per_hour"`
	Warnings     []string `json:"warnings,omitempty"`
}

// StepEstimate is the share of one loader of one entity.
type StepEstimate struct {
	// Stage counts from 1. The steps of one stage run concurrently.
	Stage  int    `json:"stage"`
	Entity string `json:"entity"`
	Loader string `json:"loader"`
	// TTL is the shortest of the loader's fields'. Static says that all are static.
	TTL      time.Duration `json:"ttl_ns"`
	Static   bool          `json:"static"`
	Refs     int64         `json:"refs"`
	Stale    int64         `json:"stale"`
	Requests int64         `json:"requests"`
	// Known is false if the requests depend on records that were never listed.
	Known   bool    `json:"known"`
	PerHour float64 `json:"requests_per_hour"`
}

// Estimate plans a run without starting it. It calls no source and changes no
// table. interval is the time between scheduled syncs; zero if there are none.
func (r *Runs) Estimate(ctx context.Context, name string, req ledger.Request, interval time.Duration) (*Estimate, error) {
	if req.Kind == "" {
		req.Kind = ledger.Sync
	}
	if err := validate(req); err != nil {
		return nil, err
	}
	source, describedAt, err := r.catalog.Described(ctx, name)
	if err != nil {
		return nil, err
	}
	now, err := db.Now(ctx, r.pool)
	if err != nil {
		return nil, err
	}
	preview := func(entity string) (*catalog.Table, error) {
		if e := source.Entity(entity); e != nil {
			return r.catalog.Preview(ctx, source, e, now)
		}
		return r.catalog.TableIn(ctx, r.pool, source, entity) // for its error
	}
	run := &ledger.Run{Source: name, Request: req, StartedAt: &now}
	if err := r.plan(source, run, preview); err != nil {
		return nil, err
	}
	estimate := &Estimate{Source: name, Plan: run.Plan, Steps: []StepEstimate{}}
	if source.Discovery != nil && !source.Local && describedAt.IsZero() {
		estimate.Warnings = append(estimate.Warnings, "its entities are known only after the first sync")
	}
	stage := 0
	for i, step := range run.Steps {
		t, err := preview(step.Entity)
		if err != nil {
			return nil, err
		}
		s, err := r.estimateStep(ctx, t, run, step, interval)
		if err != nil {
			return nil, err
		}
		if i == 0 || step.Stage != run.Steps[i-1].Stage {
			stage++
		}
		s.Stage = stage
		estimate.Steps, estimate.Requests, estimate.PerHour = append(estimate.Steps, s), estimate.Requests+s.Requests, estimate.PerHour+s.PerHour
	}
	if rate := source.RateLimit; rate.Requests > 0 {
		estimate.LimitPerHour = float64(rate.Requests) / rate.Per.Hours()
		if estimate.PerHour > estimate.LimitPerHour {
			estimate.Warnings = append(estimate.Warnings, fmt.Sprintf(
				"the TTLs cannot be met: they need %.0f requests an hour and the rate limit allows %.0f; raise a ttl or a batch size",
				estimate.PerHour, estimate.LimitPerHour))
		}
	}
	return estimate, nil
}

func (r *Runs) estimateStep(ctx context.Context, t *catalog.Table, run *ledger.Run, step *ledger.Step, interval time.Duration) (StepEstimate, error) {
	ttl, expires := t.TTL(step.Loader, step.Fields)
	s := StepEstimate{Entity: step.Entity, Loader: step.Loader, TTL: ttl, Static: !expires}
	if t.ID == 0 { // it has no table yet
		if step.Discover || step.ID != "" {
			s.Requests = 1
		}
		return s, nil
	}
	a, err := assess(ctx, r.pool, t, run, step, *run.StartedAt)
	if err != nil {
		return s, err
	}
	step.Pass = a.pass // for the steps after it
	s.Refs, s.Stale, s.Requests, s.Known = a.live, a.stale, a.requests, a.live > 0 || a.list.Pages > 0
	scanned := slices.ContainsFunc(run.Steps, func(other *ledger.Step) bool {
		return other.Entity == step.Entity && other.Pass != nil && other.Pass.Since == nil
	})
	size := int64(t.BatchSize(step.Loader))
	var unlisted int64
	if step.Loader == catalog.GetLoader && t.Entity.List != nil {
		if unlisted, err = syncmeta.CountUnlisted(ctx, r.pool, t); err != nil {
			return s, err
		}
	}
	if step.Loader == catalog.GetLoader && scanned { // the scan serves all but those that the list leaves out
		s.Stale, s.Requests = unlisted, (unlisted+size-1)/size
	}
	period := max(ttl, interval)
	if !expires || period == 0 || step.ID != "" {
		return s, nil
	}
	switch list := t.Entity.List; {
	case step.Loader == catalog.GetLoader && list != nil:
		s.PerHour = float64((unlisted+size-1)/size) / period.Hours()
	case step.Loader != catalog.ListLoader:
		s.PerHour = float64((a.live+size-1)/size) / period.Hours()
	case list.Incremental != nil && t.Source.Mode == loaders.ModeAuto:
		s.PerHour = 1/period.Hours() + float64(a.list.Pages)/fullResync(t.Source).Hours()
	default:
		s.PerHour = float64(max(a.list.Pages, 1)) / period.Hours()
	}
	return s, nil
}
