package verify_test

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/internal/work/verify"
	"github.com/freshet-sync/freshet/loaders"
)

const pageSize = 10

type record = map[string]any

// shop is a source in memory whose list is paged by offset, with an installation that mirrors it.
type shop struct {
	*testing.T
	e *engine.Engine

	mu    sync.Mutex
	users map[int]record
	bios  map[int]string
	notes map[int][]int // by user
	texts map[int]string
	calls map[string]int
	// before is called with the lock held, ahead of each answer. edit may change a page of the list.
	before func(loader, at string) error
	edit   func(loaders.PageRequest, *loaders.Page)
}

// newShop syncs a source of users, who have a list and get unless a change says otherwise.
func newShop(t *testing.T, users int, changes ...func(*shop, *loaders.Source)) *shop {
	t.Parallel()
	s := &shop{T: t, users: map[int]record{}, bios: map[int]string{}, notes: map[int][]int{}, texts: map[int]string{}, calls: map[string]int{}}
	for id := 1; id <= users; id++ {
		s.users[id] = record{"id": id, "name": fmt.Sprint("user ", id), "age": id, "tags": []int{id}, "updated_at": daysAgo(30)}
		s.bios[id] = fmt.Sprint("bio ", id)
	}
	source := loaders.Source{
		Name: "shop", Retry: loaders.Retry{MaxAttempts: 2, MinBackoff: time.Millisecond, MaxBackoff: 5 * time.Millisecond},
		Entities: []loaders.Entity{{
			Name: "users", List: &loaders.List{TTL: time.Hour, Page: s.list},
			Get: &loaders.Loader{Load: s.perRef("get", func(id int) any { return s.users[id] })},
		}},
	}
	for _, change := range changes {
		change(s, &source)
	}
	s.e = testengine.Open(t, testengine.Config(t, source))
	testengine.Work(t, s.e)
	s.sync()
	return s
}

func daysAgo(days int) string { return time.Now().AddDate(0, 0, -days).UTC().Format(time.RFC3339) }

func withoutGet(_ *shop, source *loaders.Source) { source.Entities[0].Get = nil }

func withProfiles(s *shop, source *loaders.Source) {
	source.Entities[0].Loaders = []loaders.Loader{{
		Name: "profile", TTL: time.Hour, BatchSize: 5, Fields: []loaders.Field{{Name: "bio", Type: loaders.Text}},
		Load: s.perRef("profile", func(id int) any { return record{"bio": s.bios[id], "name": "not mine"} }),
	}}
}

// withNotes gives user 1 two pages of notes, and user 2 one note.
func withNotes(s *shop, source *loaders.Source) {
	s.notes[1], s.notes[2] = []int{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12}, []int{20}
	source.Entities[0].Collections = []loaders.Collection{{
		Name: "notes", Entity: "notes", TTL: time.Hour,
		Page: func(_ context.Context, req loaders.PageRequest) (page loaders.Page, err error) {
			err = s.answer("notes", req.Parent.ID, func() {
				parent, _ := strconv.Atoi(req.Parent.ID)
				page = pageOf(s.notes[parent], req.Cursor, func(id int) any { return record{"id": id, "text": s.texts[id]} })
			})
			return page, err
		},
	}}
	source.Entities = append(source.Entities, loaders.Entity{Name: "notes"})
}

// incremental makes the list one that is always due, and that gives only what changed.
func incremental(_ *shop, source *loaders.Source) {
	list := source.Entities[0].List
	list.TTL, list.Incremental = 0, &loaders.Incremental{Field: "updated_at"}
}

func (s *shop) answer(loader, at string, read func()) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calls[loader]++
	if s.before != nil {
		if err := s.before(loader, at); err != nil {
			return err
		}
	}
	read()
	return nil
}

func pageOf(ids []int, cursor string, record func(int) any) (page loaders.Page) {
	offset, _ := strconv.Atoi(cursor)
	for _, id := range ids[min(offset, len(ids)):min(offset+pageSize, len(ids))] {
		text, _ := json.Marshal(record(id))
		page.Records = append(page.Records, text)
	}
	if offset+pageSize < len(ids) {
		page.Next = strconv.Itoa(offset + pageSize)
	}
	return page
}

func (s *shop) list(_ context.Context, req loaders.PageRequest) (page loaders.Page, err error) {
	err = s.answer("list", req.Cursor, func() {
		ids := slices.DeleteFunc(slices.Sorted(maps.Keys(s.users)), func(id int) bool {
			at, _ := time.Parse(time.RFC3339, s.users[id]["updated_at"].(string))
			return req.Since != nil && at.Before(req.Since.Time)
		})
		if page = pageOf(ids, req.Cursor, func(id int) any { return s.users[id] }); s.edit != nil {
			s.edit(req, &page)
		}
	})
	return page, err
}

func (s *shop) perRef(loader string, record func(int) any) func(context.Context, []loaders.Target) ([]loaders.Answer, error) {
	return func(_ context.Context, targets []loaders.Target) (answers []loaders.Answer, err error) {
		err = s.answer(loader, targets[0].ID, func() {
			for _, target := range targets {
				a := loaders.Answer{ID: target.ID, Err: loaders.ErrNotFound}
				if id, _ := strconv.Atoi(target.ID); s.users[id] != nil {
					a.Record, a.Err = json.Marshal(record(id))
				}
				answers = append(answers, a)
			}
		})
		return answers, err
	}
}

func (s *shop) change(fn func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fn()
}

// taken returns the calls since it was last asked, by loader.
func (s *shop) taken() (calls map[string]int) {
	s.change(func() { calls, s.calls = s.calls, map[string]int{} })
	return calls
}

func (s *shop) sync() {
	s.Helper()
	testengine.Complete(s, s.e, "shop", engine.Request{})
	s.taken()
}

func (s *shop) exec(sql string) {
	s.Helper()
	_, err := s.e.Pool.Exec(s.Context(), sql)
	require.NoError(s, err)
}

// tamper changes rows where no trigger sees it.
func (s *shop) tamper(sql string) {
	s.Helper()
	s.exec(`BEGIN; SET LOCAL session_replication_role = replica; ` + sql + `; COMMIT`)
}

func (s *shop) start(req verify.Request) string {
	s.Helper()
	id, _, err := s.e.StartVerify(s.Context(), "shop", req)
	require.NoError(s, err)
	return id
}

func (s *shop) wait(id string) *verify.Report {
	s.Helper()
	ctx, cancel := context.WithTimeout(s.Context(), 90*time.Second)
	defer cancel()
	report, err := s.e.Verifier.Wait(ctx, id, nil)
	require.NoError(s, err)
	return report
}

// expect verifies, and wants no error and exactly these findings, each as "verdict kind loader fields ids".
func (s *shop) expect(req verify.Request, findings ...string) *verify.Report {
	s.Helper()
	report := s.wait(s.start(req))
	var got []string
	for _, r := range report.Entities {
		require.Empty(s, r.Errors)
		for _, f := range r.Findings {
			var ids []string
			for _, e := range f.Examples {
				ids = append(ids, e.ID)
			}
			got = append(got, fmt.Sprint(f.Verdict, " ", f.Kind, " ", f.Loader, " ", f.Fields, " ", ids))
		}
	}
	require.ElementsMatch(s, findings, got, "%+v", report.Entities)
	require.Equal(s, len(findings) == 0, report.Status == verify.Equal, report.Status)
	return report
}

// snapshot is all that a verification has to leave alone.
func (s *shop) snapshot() string {
	return testengine.Value[string](s, s.e, `
		SELECT concat((SELECT json_agg(u ORDER BY id) FROM shop.users u), (SELECT json_agg(r ORDER BY entity_id, id) FROM freshet.refs r),
		              (SELECT json_agg(l ORDER BY entity_id) FROM freshet.lists l), (SELECT count(*) FROM freshet.marks),
		              (SELECT count(*) FROM freshet.fields), (SELECT count(*) FROM freshet.runs))`)
}

var all, repairAll = verify.Request{All: true}, verify.Request{All: true, Repair: true}
