package ddl

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/freshet-sync/freshet/loaders"
)

const pageSize = 5

type record = map[string]any

// shop is an API with users, and with teams whose badges only a collection supplies.
type shop struct {
	mu       sync.Mutex
	users    map[int]record
	badges   map[int][]int
	nextID   int
	requests int
	// writes holds what it was sent, such as `update 3 {"name":"x"}`.
	writes []string
	// stall, if set, is closed by the request for the third page, which is never answered.
	stall chan struct{}
}

// newShop has 15 users. Only the even ones have a city.
func newShop() *shop {
	s := &shop{users: map[int]record{}, badges: map[int][]int{1: {11, 12}, 2: {21}}, nextID: 1}
	for range 3 * pageSize {
		s.add()
	}
	return s
}

func (s *shop) add() {
	id := s.nextID
	s.nextID++
	if s.set(id, record{"name": fmt.Sprint("user ", id), "age": 20 + id}); id%2 == 0 {
		s.set(id, record{"city": "Quito"})
	}
}

func (s *shop) set(id int, values record) {
	if s.users[id] == nil {
		s.users[id] = record{}
	}
	maps.Copy(s.users[id], values)
	s.users[id]["id"], s.users[id]["changed"] = id, time.Now().UnixMilli()
}

func (s *shop) with(fn func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fn()
}

// taken returns the writes and counts the other requests since it was last called.
func (s *shop) taken() (writes []string, requests int) {
	s.with(func() { writes, requests, s.writes, s.requests = s.writes, s.requests, nil, 0 })
	return writes, requests
}

func (s *shop) page(ctx context.Context, req loaders.PageRequest) (page loaders.Page, err error) {
	after, _ := strconv.Atoi(req.Cursor)
	var stall chan struct{}
	s.with(func() {
		if s.requests++; after >= 2*pageSize {
			stall, s.stall = s.stall, nil
		}
		var found []record
		for _, id := range slices.Sorted(maps.Keys(s.users)) {
			if id <= after || req.Since != nil && s.users[id]["changed"].(int64) < req.Since.Time.UnixMilli() {
				continue
			}
			if len(found) == pageSize {
				page.Next = fmt.Sprint(found[pageSize-1]["id"])
				break
			}
			found = append(found, s.users[id])
		}
		page.Records, err = loaders.Records(found)
	})
	if stall != nil {
		close(stall)
		<-ctx.Done()
		return page, ctx.Err()
	}
	return page, err
}

func (s *shop) write(_ context.Context, op loaders.Operation) (receipt loaders.Receipt, err error) {
	s.with(func() {
		id, _ := strconv.Atoi(op.Target.ID)
		var values record
		switch op.Kind {
		case loaders.Delete:
			s.writes = append(s.writes, fmt.Sprint("delete ", id))
			delete(s.users, id)
			return
		case loaders.Create:
			id, s.nextID, err = s.nextID, s.nextID+1, json.Unmarshal(op.Record, &values)
			s.writes = append(s.writes, fmt.Sprint("create ", values["name"]))
		case loaders.Update:
			err = json.Unmarshal(op.Changes, &values)
			s.writes = append(s.writes, fmt.Sprintf("update %d %s", id, op.Changes))
		}
		s.set(id, values)
		receipt.Record, _ = json.Marshal(s.users[id])
	})
	return receipt, err
}

// source defines the shop, with a TTL that outlasts every test.
func (s *shop) source(changes ...func(*loaders.Source)) loaders.Source {
	fixed := func(values ...record) (page loaders.Page, err error) {
		s.requests++
		page.Records, err = loaders.Records(values)
		return page, err
	}
	source := loaders.Source{Name: "shop", Account: "first", Entities: []loaders.Entity{{
		Name:    "users",
		Fields:  []loaders.Field{{Name: "id", Type: loaders.Integer}, {Name: "name", Type: loaders.Text}},
		Indexes: []loaders.Index{{Field: "name"}},
		List:    &loaders.List{TTL: time.Hour, Stable: true, Page: s.page},
		Write:   &loaders.Write{Create: s.write, Update: s.write, Delete: s.write},
	}, {
		Name: "teams",
		List: &loaders.List{TTL: time.Hour, Page: func(context.Context, loaders.PageRequest) (page loaders.Page, err error) {
			s.with(func() { page, err = fixed(record{"id": 1}, record{"id": 2}) })
			return page, err
		}},
		Collections: []loaders.Collection{{
			Name: "badges", Entity: "badges", TTL: time.Hour,
			Page: func(_ context.Context, req loaders.PageRequest) (page loaders.Page, err error) {
				team, _ := strconv.Atoi(req.Parent.ID)
				s.with(func() {
					var badges []record
					for _, id := range s.badges[team] {
						badges = append(badges, record{"id": id, "team": team})
					}
					page, err = fixed(badges...)
				})
				return page, err
			},
		}},
	}, {
		Name: "badges",
	}}}
	for _, change := range changes {
		change(&source)
	}
	return source
}

func readOnly(s *loaders.Source) { s.Entities[0].Write = nil }

func incremental(s *loaders.Source) {
	s.Entities[0].List.Incremental = &loaders.Incremental{Field: "changed"}
}
