package worker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/internal/work/caller"
	"github.com/freshet-sync/freshet/internal/work/ledger"
	"github.com/freshet-sync/freshet/loaders"
)

var errNoAnswer = loaders.Permanent(errors.New("the answer to its batch leaves it out; if that is ordinary, set optional: true on the loader"))

// fieldLoad calls get, a per-ref loader or a batched one.
type fieldLoad struct {
	*job
	name   string
	loader *loaders.Loader
}

func (l fieldLoad) needs() []string { return l.loader.Needs }

func (l fieldLoad) filled(ctx context.Context, ids []string) ([]string, error) {
	if l.name == catalog.GetLoader {
		return syncmeta.LiveAmong(ctx, l.w.pool, l.table, ids)
	}
	return usertable.Filled(ctx, l.w.pool, l.table, l.table.SlotsOf(l.name)[0], ids)
}

func (l fieldLoad) otherFilled(ctx context.Context, except []string) ([]string, error) {
	if l.name == catalog.GetLoader {
		return syncmeta.OtherLive(ctx, l.w.pool, l.table, except, controls/2)
	}
	return usertable.OtherFilled(ctx, l.w.pool, l.table, l.table.SlotsOf(l.name)[0], except, controls)
}

// mayLackNeeds reports whether a ref with NULL in a needed field simply has no
// values. A name that is no field at all stays a failure.
func (l fieldLoad) mayLackNeeds() bool {
	return l.loader.Optional && l.name != catalog.GetLoader && !slices.ContainsFunc(l.loader.Needs, func(need string) bool {
		head, _, _ := strings.Cut(need, ".")
		return head != "parent" && l.table.Column(need) < 0 && l.table.Column(head) < 0
	})
}

// load makes one call. If the source refuses a whole batch, it tries the halves
// for as long as one of them works, so that one bad id costs only itself.
func (l fieldLoad) load(ctx, stop context.Context, targets []loaders.Target) []answer {
	answers, err := l.request(ctx, stop, targets)
	for done := []answer(nil); ; {
		if len(targets) == 1 || !refusedForGood(err) {
			return append(done, answers...)
		}
		first, second := targets[:len(targets)/2], targets[len(targets)/2:]
		firstAnswers, firstErr := l.request(ctx, stop, first)
		secondAnswers, secondErr := l.request(ctx, stop, second)
		switch {
		case firstErr == nil:
			done, targets, answers, err = append(done, firstAnswers...), second, secondAnswers, secondErr
		case secondErr == nil:
			done, targets, answers, err = append(done, secondAnswers...), first, firstAnswers, firstErr
		default:
			return slices.Concat(done, firstAnswers, secondAnswers)
		}
	}
}

// refusedForGood reports whether the source objects to the request itself.
func refusedForGood(err error) bool {
	return err != nil && !caller.Retryable(err) && !caller.SourceAtFault(err)
}

// request returns an answer for each target, and the error of the call as a whole.
func (l fieldLoad) request(ctx, stop context.Context, targets []loaders.Target) ([]answer, error) {
	var given []loaders.Answer
	began, err := l.call(ctx, stop, l.name, func(ctx context.Context) (err error) {
		given, err = l.loader.Load(ctx, targets)
		return err
	})
	if errors.Is(err, loaders.ErrNotFound) && len(targets) > 1 {
		// It may be about any one of them, or about the path.
		err = sourceError{loaders.Permanent(errors.New(err.Error()))}
	}
	byID := make(map[string]loaders.Answer, len(given))
	for _, a := range given {
		if a.ID == "" && l.loader.BatchSize > 1 {
			a.ID, _ = l.table.RecordID(a.Record)
		}
		if a.ID == "" && len(targets) == 1 {
			a.ID = targets[0].ID
		}
		byID[a.ID] = a
	}
	answers := make([]answer, len(targets))
	for i, target := range targets {
		a, answered := byID[target.ID]
		if err != nil {
			a, answered = loaders.Answer{Err: err}, true
		}
		answers[i] = l.judge(target, a, answered)
		answers[i].id, answers[i].began = target.ID, began
	}
	return answers, err
}

// judge decides what an answer, or the lack of one, means for a ref.
func (l fieldLoad) judge(target loaders.Target, a loaders.Answer, answered bool) answer {
	isGet, notFound := l.name == catalog.GetLoader, errors.Is(a.Err, loaders.ErrNotFound)
	switch {
	case notFound && isGet, (notFound || !answered) && l.loader.Optional && !isGet:
		return answer{absent: true}
	case notFound:
		a.Err = fmt.Errorf("%w; if that is ordinary, set optional: true on the loader", a.Err)
	case !answered:
		a.Err = errNoAnswer
	case isGet && a.Err != nil && !caller.Retryable(a.Err) && l.snapshot().Work.Absent:
		// The list has just taken the same credentials, so they are not at fault.
		a.Err = loaders.Permanent(fmt.Errorf("the record has left the list, and get is refused for it alone; to delete such records, "+
			"give get a rule such as responses: [{status: [401, 403], then: gone}] (%s)", strings.TrimSuffix(a.Err.Error(), "; check the source's auth")))
	case a.Err != nil:
	case a.NotModified && target.Validator == "":
		a.Err = loaders.Permanent(errors.New("the source says that it is not modified, but was not asked whether it is"))
	case isGet && !a.NotModified:
		// The record of another id, as after a redirect, is not this ref's.
		if id, err := l.table.RecordID(a.Record); err == nil && id != target.ID {
			a.Err = loaders.Permanent(fmt.Errorf("the source answered with the record whose id is %.80s", id))
			return answer{absent: true, moved: sourceError{a.Err}}
		}
	}
	if a.Err != nil {
		return answer{err: sourceError{a.Err}}
	}
	return answer{Answer: a}
}

func (l fieldLoad) store(ctx context.Context, answers []answer) error {
	t, err := l.w.catalog.TableIn(ctx, l.w.pool, l.table.Source, l.table.Entity.Name)
	if err != nil {
		return err
	}
	if t.Definition != l.table.Definition {
		return store.ErrRedefined
	}
	b := l.forTask(store.NewBatch(t, l.name))
	for _, a := range answers {
		switch {
		case a.absent && l.name == catalog.GetLoader:
			b.AddGone(a.id, a.began)
		case a.absent:
			b.AddEmpty(a.id, a.began)
		case a.NotModified:
			b.AddUnchanged([]string{a.id}, a.began)
		default:
			b.Add(a.id, a.Record, a.Validator, a.began)
		}
	}
	step := progress{done: int64(len(answers))}
	if l.snapshot().Work.Absent {
		step.done = 0 // a list's progress is its records
		step.more = func(ctx context.Context, tx pgx.Tx, _ *store.Result) ([]*ledger.Task, error) {
			return nil, syncmeta.Unlist(ctx, tx, t, idsOf(slices.DeleteFunc(slices.Clone(answers), func(a answer) bool { return a.absent })))
		}
	}
	_, err = l.write(ctx, b, step)
	return err
}
