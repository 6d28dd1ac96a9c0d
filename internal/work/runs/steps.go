package runs

import (
	"fmt"
	"slices"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mistake"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/planner"
)

// tables looks up an entity's catalog.
type tables func(entity string) (*catalog.Table, error)

// The order of an entity's loaders within one group of a plan.
const (
	listPhase = iota
	getPhase
	loaderPhase
	dependentPhase // loaders whose requests need stored fields
	collectionPhase
	phases
)

// plan completes a run's request, and gives the run its lane and steps.
func (r *Runs) plan(source *loaders.Source, run *ledger.Run, table tables) error {
	req := &run.Request
	req.Definition = definition(source)
	if req.Clear {
		req.Mode = loaders.ModeFull
	}
	if req.Kind == ledger.Sync && req.Mode == loaders.ModeAuto && req.ID == "" {
		req.Mode = source.Mode
	}
	var entities []string
	if req.Entity != "" {
		t, err := table(req.Entity)
		if err != nil {
			return err
		}
		if entities = []string{req.Entity}; req.ID != "" {
			if req.ID, err = t.ParseID(req.ID); err != nil {
				return err
			}
		}
	}
	plan, own := r.plans[source.Name]
	switch {
	case source.Local:
		plan = nil
	case req.ID != "":
		plan = planner.Plan{{planner.ForOne(req.Entity, req.ID).LoadFields()}}
		run.Lane, req.Urgent = fmt.Sprintf("ref %q %q", req.Entity, req.ID), true
	case req.Kind == ledger.Refresh:
		plan, run.Lane = planner.Plan{{planner.Heal(req.Entity)}}, RefreshLane(req.Entity, req.Urgent)
	case req.Kind == ledger.Heal:
		plan = planner.DeriveHeal(source, entities...)
	case !own || req.Entity != "":
		plan = planner.Derive(source, entities...)
	}
	for g, group := range plan {
		var words []string
		for _, planned := range group {
			steps, err := resolve(planned, table)
			if err != nil {
				return fmt.Errorf("plan step %s: %w", planned, err)
			}
			if req.Kind == ledger.Refresh && req.Urgent {
				steps = slices.DeleteFunc(steps, func(s *ledger.Step) bool { return s.Stage > getPhase })
			}
			for _, step := range steps {
				step.Stage += g * phases
				if step.Status = ledger.Queued; req.Kind == ledger.Refresh {
					step.Only = ledger.OnlyMarked
				}
			}
			run.Steps, words = append(run.Steps, steps...), append(words, planned.String())
		}
		run.Plan = append(run.Plan, words)
	}
	if req.ID != "" && len(run.Steps) == 0 && !source.Local {
		return &mistake.InputError{Problem: fmt.Sprintf("no loader of %s.%s takes an id; give it a get, or sync the whole entity", source.Name, req.Entity)}
	}
	slices.SortStableFunc(run.Steps, func(a, b *ledger.Step) int { return a.Stage - b.Stage })
	return nil
}

// RefreshLane is the lane of the runs that load an entity's invalidated fields.
// An urgent one only pages the list for single marks, and has a lane of its own
// so that it waits for no bulk invalidation of other fields.
func RefreshLane(entity string, urgent bool) string {
	if urgent {
		return fmt.Sprintf("list marks %q", entity)
	}
	return fmt.Sprintf("marks %q", entity)
}

// resolve returns one step for each loader that a planned step calls for, with its phase as its stage.
func resolve(planned planner.Step, table tables) ([]*ledger.Step, error) {
	target := planned.Target
	if target.Scope == planner.ScopeRoot {
		if planned.Operation != planner.LoadCollection || len(planned.Names) != 1 {
			return nil, &mistake.InputError{Problem: "the root has no fields; use LoadCollection with an entity's name"}
		}
		t, err := table(planned.Names[0])
		if err != nil {
			return nil, err
		}
		if t.Entity.List == nil {
			return nil, &mistake.InputError{Problem: t.String() + " has no list"}
		}
		return []*ledger.Step{{Stage: listPhase, Entity: t.Entity.Name, Loader: catalog.ListLoader, Discover: true}}, nil
	}
	t, err := table(target.Entity)
	if err != nil {
		return nil, err
	}
	if planned.Operation == planner.LoadCollection && (len(planned.Names) != 1 || t.Collection(planned.Names[0]) == nil) {
		return nil, &mistake.UnknownError{Kind: "collection", Name: fmt.Sprint(planned.Names)}
	}
	if target.Scope == planner.ScopeOne {
		if target.ID, err = t.ParseID(target.ID); err != nil {
			return nil, err
		}
	}
	fields, err := t.LoadersOf(planned.Names)
	if err != nil {
		return nil, err
	}
	var steps []*ledger.Step
	add := func(phase int, loader, fieldsOf string) {
		if columns, wanted := fields[fieldsOf]; wanted {
			steps = append(steps, &ledger.Step{Stage: phase, Entity: target.Entity, Loader: loader, ID: target.ID, Fields: columns})
		}
	}
	// The list's step takes the stale refs if a pass is cheaper than get, and
	// get's takes those that are left. A step that names get wants only that.
	e := t.Entity
	if e.List != nil && !slices.Contains(planned.Names, catalog.GetLoader) && (target.ID == "" || e.Get == nil) {
		add(listPhase, catalog.ListLoader, catalog.GetLoader)
	}
	if e.Get != nil {
		add(getPhase, catalog.GetLoader, catalog.GetLoader)
	}
	for _, l := range e.Loaders {
		if len(l.Needs) == 0 {
			add(loaderPhase, l.Name, l.Name)
		} else {
			add(dependentPhase, l.Name, l.Name)
		}
	}
	for _, c := range e.Collections {
		add(collectionPhase, c.Name, c.Name)
	}
	return steps, nil
}

// followUps returns the steps that might have something to do because of what
// the run has found: its own steps again, and whatever loads the targets of its
// ref fields and the children of its collections.
func followUps(source *loaders.Source, run *ledger.Run) []*ledger.Step {
	var steps []*ledger.Step
	add := func(entity, loader string) {
		e := source.Entity(entity)
		if e == nil {
			return
		}
		if loader == catalog.ListLoader || loader == catalog.GetLoader {
			// A list that has just been read without them is no way to load refs that get can.
			if loader = catalog.GetLoader; e.Get == nil {
				loader = catalog.ListLoader
			}
			if e.Get == nil && e.List == nil {
				return
			}
		}
		same := func(s *ledger.Step) bool { return s.Entity == entity && s.Loader == loader }
		failed := func(s *ledger.Step) bool {
			return same(s) && (s.Aborted || s.Pass != nil && s.Status != ledger.Complete)
		}
		if !slices.ContainsFunc(steps, same) && !slices.ContainsFunc(run.Steps, failed) {
			steps = append(steps, &ledger.Step{Entity: entity, Loader: loader, Status: ledger.Queued})
		}
	}
	for _, step := range run.Steps {
		e := source.Entity(step.Entity)
		if e == nil {
			continue
		}
		if step.ID == "" {
			add(step.Entity, step.Loader)
		}
		fields := e.Fields
		for _, l := range e.Loaders {
			fields = slices.Concat(fields, l.Fields)
		}
		for _, f := range fields {
			add(f.Ref, catalog.GetLoader)
		}
		for _, c := range e.Collections {
			if c.Name == step.Loader {
				add(c.Entity, catalog.GetLoader)
			}
		}
	}
	return steps
}
