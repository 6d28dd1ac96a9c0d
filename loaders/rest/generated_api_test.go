package rest_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"path"
	"slices"
	"strconv"
	"sync"
	"time"
)

// traits are what one generated API is like.
type traits struct {
	Pagination string // none, page, page0, offset, link, cursor or keyset
	Size       int
	Order      string // id, oldest or newest
	Bound      string // "", from or after
	// Zone is that of times that name none, in hours; with zero they are in RFC 3339.
	Zone                                     int
	Total, Get, ETags, Tombstones, Scheduled bool
	// Omits leaves out what is empty. Told says that the configuration has timezone and absent.
	Omits, Told bool
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func drawTraits(random *rand.Rand) traits {
	flag := func() bool { return random.IntN(2) == 0 }
	t := traits{
		Pagination: pick(random, "none", "page", "page0", "offset", "link", "cursor", "keyset"), Size: 4 + random.IntN(8),
		Order: pick(random, "id", "oldest", "newest"), Bound: pick(random, "", "from", "after"), Zone: pick(random, 0, 0, -5, 9),
		Total: flag(), Get: flag(), ETags: flag(), Tombstones: flag(), Scheduled: flag(), Omits: flag(), Told: flag(),
	}
	if t.Pagination == "keyset" {
		t.Order = "id"
	}
	return t
}

// yaml returns the keys of a source for the API, as a user who knows no more than Told says would write them.
func (t traits) yaml() string {
	source, entity := "", ""
	list := map[string]string{
		"none": "", "page": "type: page", "page0": "type: page", "offset": "type: offset", "link": "type: link",
		"cursor": "type: cursor, param: cursor, next: next_cursor", "keyset": "type: keyset, param: after",
	}[t.Pagination]
	if list != "" {
		list = fmt.Sprintf(", pagination: {%s, size_param: size, size: %d}", list, t.Size)
	}
	if t.Bound != "" {
		list += ", incremental: {field: updated, param: since}"
	}
	if t.Get {
		entity += getItem
	}
	if t.Told {
		source, entity = fmt.Sprintf("timezone: Etc/GMT%+d, ", -t.Zone), entity+", absent: clear"
	}
	return source + "entities: {items: {list: {path: /items, records: data" + list + "}, fields: {note: text}" + entity + "}}"
}

// The troubles that an API can have for a while.
const (
	capped       = "results are capped"
	lostAccess   = "the token has expired"
	brokenFilter = "the bound matches nothing"
	expiredPlace = "bounds and later pages are refused"
	outage       = "later pages fail"
	busy         = "records change during the pass"
)

type generatedRecord struct {
	Name, Note string
	updated    time.Time
	deleted    bool
}

func (r generatedRecord) String() string { return r.Name + "/" + r.Note }

// generated is an API with a clock of its own, which stands still for some changes and so makes ties.
type generated struct {
	traits
	mu      sync.Mutex
	random  *rand.Rand
	now     time.Time
	records map[int]generatedRecord
	lastID  int
	trouble string
	// meanwhile is how many changes are still to be made between two pages.
	meanwhile int
}

func generate(seed uint64) *generated {
	random := rand.New(rand.NewPCG(seed, 14))
	g := &generated{traits: drawTraits(random), random: random, now: time.Now().Add(-2000 * time.Hour).Truncate(time.Second), records: map[int]generatedRecord{}}
	count := 8 + random.IntN(16)
	if random.IntN(10) == 0 { // large enough for the guard
		count, g.Size = 110, g.Size*8
	}
	for range count {
		g.create()
	}
	if g.Scheduled {
		g.records[0] = generatedRecord{Name: "scheduled", updated: g.now.Add(pick(random, 2*time.Hour, 9000*time.Hour))}
	}
	return g
}

func (g *generated) stamp() time.Time {
	g.now = g.now.Add(pick(g.random, 0, 0, time.Second, 10*time.Minute, 9*time.Hour))
	return g.now
}

func (g *generated) create() {
	g.lastID++
	g.records[g.lastID] = generatedRecord{Name: "new", Note: pick(g.random, "", "a note"), updated: g.stamp()}
}

// mutate makes one change. With visibly, a deletion leaves a trace.
func (g *generated) mutate(visibly bool) {
	id := 1 + g.random.IntN(g.lastID)
	r, exists := g.records[id]
	switch kind := g.random.IntN(5); {
	case kind == 0 || !exists || r.deleted:
		g.create()
		return
	case kind == 1 && !g.Tombstones && (!visibly || g.Total):
		delete(g.records, id)
		return
	case kind == 1 && g.Tombstones:
		r.deleted = true
	case kind == 2:
		r.Note = ""
	default:
		r.Name, r.Note = fmt.Sprint("name ", g.random.IntN(1e6)), "another note"
	}
	r.updated = g.stamp()
	g.records[id] = r
}

// truth returns the records that exist.
func (g *generated) truth() map[int]generatedRecord {
	g.mu.Lock()
	defer g.mu.Unlock()
	live := map[int]generatedRecord{}
	for id, r := range g.records {
		if !r.deleted {
			live[id] = generatedRecord{Name: r.Name, Note: r.Note}
		}
	}
	return live
}

func (g *generated) layout() (string, *time.Location) {
	if g.Zone == 0 {
		return time.RFC3339, time.UTC
	}
	return "2006-01-02T15:04:05", time.FixedZone("", g.Zone*3600)
}

func (g *generated) encode(id int) map[string]any {
	r := g.records[id]
	layout, zone := g.layout()
	record := map[string]any{"id": id, "name": r.Name, "updated": r.updated.In(zone).Format(layout), "deleted": r.deleted}
	if r.Note != "" {
		record["note"] = r.Note
	} else if !g.Omits {
		record["note"] = nil
	}
	return record
}

func (g *generated) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	g.mu.Lock()
	defer g.mu.Unlock()
	w.Header().Set("Date", g.now.UTC().Format(http.TimeFormat))
	var answer any
	status := http.StatusOK
	if id, err := strconv.Atoi(path.Base(r.URL.Path)); err != nil {
		answer, status = g.list(w, r)
	} else if _, exists := g.records[id]; exists && g.trouble != lostAccess {
		answer = g.encode(id)
	} else {
		status = http.StatusNotFound
	}
	body, _ := json.Marshal(answer)
	if etag := fmt.Sprintf(`"%x"`, sha256.Sum256(body)); g.ETags && status == http.StatusOK {
		if w.Header().Set("ETag", etag); r.Header.Get("If-None-Match") == etag {
			status = http.StatusNotModified
		}
	}
	w.WriteHeader(status)
	_, _ = w.Write(body)
}

// matching returns the ids that a list's request selects, in its order.
func (g *generated) matching(bound string) []int {
	layout, zone := g.layout()
	since, _ := time.ParseInLocation(layout, bound, zone)
	ids := slices.DeleteFunc(slices.Sorted(maps.Keys(g.records)), func(id int) bool {
		at := g.records[id].updated
		return g.trouble == lostAccess || bound != "" && (g.trouble == brokenFilter || at.Before(since) || g.Bound == "after" && at.Equal(since))
	})
	direction := map[string]int{"oldest": 1, "newest": -1}[g.Order]
	slices.SortStableFunc(ids, func(a, b int) int { return direction * g.records[a].updated.Compare(g.records[b].updated) })
	return ids
}

func (g *generated) list(w http.ResponseWriter, r *http.Request) (map[string]any, int) {
	query := r.URL.Query()
	number := func(name string) int {
		n, _ := strconv.Atoi(query.Get(name))
		return n
	}
	start := number("offset") + number("cursor") + max(number("page")-1, 0)*g.Size
	if g.Pagination == "page0" {
		start = number("page") * g.Size
	}
	later := start > 0 || query.Has("after")
	switch {
	case g.trouble == expiredPlace && (query.Has("since") || query.Has("cursor")):
		return nil, http.StatusGone
	case g.trouble == outage && later:
		return nil, http.StatusInternalServerError
	case later && g.meanwhile > 0:
		g.meanwhile--
		g.mutate(true)
	}
	ids := g.matching(query.Get("since"))
	answer, data := map[string]any{}, []any{}
	if g.Total {
		answer["total_count"] = len(ids)
	}
	if g.trouble == capped {
		ids = ids[:min(len(ids), g.Size+g.Size/2)]
	}
	for query.Has("after") && start < len(ids) && ids[start] <= number("after") {
		start++
	}
	start, end := min(start, len(ids)), min(start+g.Size, len(ids))
	if g.Pagination == "none" {
		end = len(ids)
	}
	for _, id := range ids[start:end] {
		data = append(data, g.encode(id))
	}
	if answer["data"] = data; end < len(ids) && g.Pagination == "cursor" {
		answer["next_cursor"] = strconv.Itoa(end)
	} else if end < len(ids) && g.Pagination == "link" {
		query.Set("page", strconv.Itoa(start/g.Size+2))
		w.Header().Set("Link", fmt.Sprintf(`<?%s>; rel="next"`, query.Encode()))
	}
	return answer, http.StatusOK
}
