package engine

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/changes/replica"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/schedule"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/verify"
	"github.com/freshet-sync/freshet/loaders"
)

// shownProblems is how many failing refs, and set-aside records, a status lists per entity.
const shownProblems = 10

// SourceStatus is how fresh a source is, and what has been done about it.
type SourceStatus struct {
	Source   string         `json:"source"`
	Entities []EntityStatus `json:"entities"`
	// Runs holds the latest few, newest first.
	Runs []*Run `json:"runs"`
	// Verified holds each entity's latest verification, and those under way.
	Verified []verify.Result `json:"verified"`
	// Replication is nil until the source's first exchange.
	Replication *replica.Status `json:"replication,omitempty"`
}

// EntityStatus is empty but for its name while the entity has no table.
type EntityStatus struct {
	syncmeta.Summary
	// Failures and SetAside hold the latest few of FailingRefs and SetAsideRecords.
	FailingRefs     int64               `json:"failing_refs"`
	Failures        []syncmeta.Failure  `json:"failures,omitempty"`
	SetAsideRecords int64               `json:"set_aside_records"`
	SetAside        []syncmeta.SetAside `json:"set_aside,omitempty"`
	// Doubts are the standing reasons why the table may not equal its source.
	Doubts []syncmeta.Doubt `json:"doubts"`
}

// Status reads all of a source's SyncMeta once, so a caller that polls should keep
// the answer for a while. It changes nothing.
func (e *Engine) Status(ctx context.Context, name string) (*SourceStatus, error) {
	const shownRuns = 5
	source, err := e.Catalog.Source(ctx, name)
	if err != nil {
		return nil, err
	}
	status := &SourceStatus{Source: name, Entities: make([]EntityStatus, len(source.Entities))}
	doubts, err := syncmeta.Doubts(ctx, e.Pool, source)
	if err != nil {
		return nil, err
	}
	for i, entity := range source.Entities {
		if status.Entities[i], err = e.entityStatus(ctx, source, entity.Name); err != nil {
			return nil, err
		}
		status.Entities[i].Doubts = slices.DeleteFunc(append([]syncmeta.Doubt{}, doubts...), func(d syncmeta.Doubt) bool { return d.Entity != entity.Name })
	}
	if status.Verified, err = e.Verifier.Standing(ctx, name); err != nil {
		return nil, err
	}
	if status.Replication, err = e.replication(ctx, name); err != nil {
		return nil, err
	}
	status.Runs, err = e.Runs.Recent(ctx, name, shownRuns)
	return status, err
}

func (e *Engine) entityStatus(ctx context.Context, source *loaders.Source, entity string) (s EntityStatus, err error) {
	t, err := e.Catalog.TableIn(ctx, e.Pool, source, entity)
	if errors.Is(err, catalog.ErrNotApplied) {
		return EntityStatus{Summary: syncmeta.Summary{Entity: entity, Loaders: []syncmeta.LoaderSummary{}}}, nil
	} else if err != nil {
		return s, err
	}
	if s.Summary, err = syncmeta.Summarize(ctx, e.Pool, t); err != nil {
		return s, err
	}
	if s.Failures, s.FailingRefs, err = syncmeta.Failures(ctx, e.Pool, t, "", shownProblems); err != nil {
		return s, err
	}
	s.SetAside, s.SetAsideRecords, err = syncmeta.SetAsideRecords(ctx, e.Pool, t, shownProblems)
	return s, err
}

// Estimate plans a run without starting it. It calls no source and changes no table.
func (e *Engine) Estimate(ctx context.Context, name string, req Request) (*Estimate, error) {
	source, err := e.Catalog.Source(ctx, name)
	if err != nil {
		return nil, err
	}
	when, err := schedule.Parse(source.Schedule)
	if err != nil {
		return nil, &loaders.DefinitionError{Path: []string{"schedule"}, Problem: err.Error()}
	}
	interval := when.Interval()
	if interval == 0 && !when.Off() {
		const samples = 100 // a cron expression's runs need not be evenly spaced
		first := when.Next(time.Now())
		last := first
		for range samples {
			last = when.Next(last)
		}
		interval = max(last.Sub(first)/samples, 0)
	}
	return e.Runs.Estimate(ctx, name, req, interval)
}

// CheckSource makes one request to show that a source can be reached with its
// credentials. checked is false if it has no request that needs no id.
func (e *Engine) CheckSource(ctx context.Context, name string) (checked bool, err error) {
	source, err := e.Catalog.Source(ctx, name)
	if err != nil {
		return false, err
	}
	check := source.Check
	if i := slices.IndexFunc(source.Entities, func(e loaders.Entity) bool { return e.List != nil }); check == nil && i >= 0 {
		check = func(ctx context.Context) error {
			_, err := source.Entities[i].List.Page(ctx, loaders.PageRequest{Mode: loaders.ModeInitial})
			return err
		}
	}
	if check == nil && source.Discovery != nil && source.Discovery.Fetch != nil {
		check = func(ctx context.Context) error {
			_, err := source.Discovery.Fetch(ctx)
			return err
		}
	}
	if check == nil || source.Local {
		return false, nil
	}
	_, err = e.Caller.Do(ctx, caller.Call{Source: source, Loader: "check", Urgent: true, MaxWait: 5 * time.Second}, check)
	return true, err
}
