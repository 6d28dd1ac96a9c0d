package probe

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/loaders"
)

// maxKeys bounds the search in an object that is really a table.
const maxKeys = 2000

// place is a value with its dotted path.
type place struct {
	path, key string
	value     gjson.Result
}

// places returns root and what its objects hold down to a depth, outer ones first.
func places(root gjson.Result, depth int) []place {
	found := []place{{value: root}}
	for start := 0; depth > 0; depth-- {
		level := found[start:]
		start = len(found)
		for _, parent := range level {
			if !parent.value.IsObject() {
				continue
			}
			parent.value.ForEach(func(key, value gjson.Result) bool {
				// Below the top, a dotted path cannot name a key with a dot.
				if key.Str != "" && (parent.path == "" || !strings.Contains(parent.key+key.Str, ".")) {
					found = append(found, place{strings.TrimPrefix(parent.path+"."+key.Str, "."), key.Str, value})
				}
				return len(found) < maxKeys
			})
		}
	}
	return found
}

func objects(root gjson.Result, depth int) []place {
	return slices.DeleteFunc(places(root, depth), func(p place) bool { return !p.value.IsObject() })
}

// lookup returns the value at a path that places gave.
func lookup(root gjson.Result, path string) gjson.Result {
	if path == "" {
		return root
	}
	if whole := root.Get(gjson.Escape(path)); whole.Exists() {
		return whole
	}
	for key := range strings.SplitSeq(path, ".") {
		root = root.Get(gjson.Escape(key))
	}
	return root
}

var notLetters = regexp.MustCompile(`[^a-z0-9]`)

// fold makes next_cursor, nextCursor and @next-cursor equal.
func fold(name string) string { return notLetters.ReplaceAllString(strings.ToLower(name), "") }

// readRecords reads a path as a rest source does: "*" stands for each element,
// and an object's keys are the ids of records that have none.
func (p *page) readRecords(path string) {
	within, each, _ := strings.Cut(path, "*")
	lookup(p.body, strings.TrimSuffix(within, ".")).ForEach(func(key, element gjson.Result) bool {
		if record := lookup(element, strings.TrimPrefix(each, ".")); record.IsObject() {
			if key.Type == gjson.String && !record.Get("id").Exists() && len(record.Map()) > 0 {
				record = gjson.Parse(`{"id":` + key.Raw + "," + record.Raw[1:])
			}
			p.records = append(p.records, record)
		}
		return true
	})
}

// list is an array that may hold the records.
type list struct {
	path   string
	named  bool
	length int
}

var (
	recordKeys = []string{"data", "items", "results", "result", "records", "value", "values", "entries", "rows", "hits", "docs", "content", "objects", "nodes", "edges", "elements", "list"}
	asideKeys  = []string{"errors", "warnings", "links", "included", "facets", "meta"}
)

// findLists returns the arrays of objects in an answer, the likeliest first.
func findLists(body gjson.Result, entity string) []list {
	var lists []list
	for _, at := range places(body, 4) {
		if !at.value.IsArray() || slices.Contains(asideKeys, fold(at.key)) {
			continue
		}
		l := list{path: at.path, length: int(at.value.Get("#").Int())}
		l.named = at.path == "" || fold(at.key) == fold(entity) || slices.Contains(recordKeys, fold(at.key))
		// An object with an id is one record, and its arrays are its fields.
		ofRecord := !l.named && body.Get("id").Exists()
		if at.key == "edges" && at.value.Get("0.node").IsObject() {
			l.path += ".*.node"
		}
		if !ofRecord && (at.value.Get("0").IsObject() || l.length == 0 && l.named) {
			lists = append(lists, l)
		}
	}
	if len(lists) == 0 && !body.Get("id").Exists() {
		return findTable(body)
	}
	slices.SortStableFunc(lists, func(a, b list) int {
		return cmp.Or(rank(a.named)-rank(b.named), cmp.Compare(b.length, a.length))
	})
	return lists
}

// findTable returns an object that holds records of one shape under their ids.
func findTable(body gjson.Result) []list {
	for _, at := range objects(body, 1) {
		var first string
		length := 0
		for _, record := range at.value.Map() {
			key := record.Get("@keys.0").Raw
			if first = cmp.Or(first, key); !record.IsObject() || key != first {
				length = 0
				break
			}
			length++
		}
		if length > 1 {
			return []list{{path: strings.TrimPrefix(at.path+".*", "."), length: length}}
		}
	}
	return nil
}

// rank sorts true before false.
func rank(first bool) int {
	if first {
		return 0
	}
	return 1
}

var idLike = regexp.MustCompile(`(id|key|code|slug|number|sku)$`)

// findID prefers a field that is named as an id, and else takes any that tells
// the records apart.
func (p *prober) findID(records []gjson.Result) {
	singular := fold(p.result.Entity)
	if stem, ok := strings.CutSuffix(singular, "ies"); ok {
		singular = stem + "y"
	}
	certain := []string{"id", "uuid", "guid", strings.TrimSuffix(singular, "s") + "id", "id" + strings.TrimSuffix(singular, "s"), "sysid", "nodeid", "pk", "gid"}
	var candidates []place
	for _, record := range records[:min(len(records), 3)] {
		for _, at := range places(record, 2) {
			if isID(at.value) && !slices.ContainsFunc(candidates, func(c place) bool { return c.path == at.path }) {
				candidates = append(candidates, at)
			}
		}
	}
	for _, name := range certain {
		for _, c := range candidates {
			// A few records without an id are the API's fault, not a wrong guess.
			if fold(c.path) == name && distinct(records, c.path)*5 >= len(records)*4 {
				p.result.ID = []string{c.path}
				return
			}
		}
	}
	slices.SortStableFunc(candidates, func(a, b place) int {
		return cmp.Or(
			rank(a.path == a.key)-rank(b.path == b.key),
			rank(idLike.MatchString(fold(a.key)))-rank(idLike.MatchString(fold(b.key))),
			rank(a.value.Type == gjson.String)-rank(b.value.Type == gjson.String),
			cmp.Compare(len(a.value.Raw), len(b.value.Raw)),
		)
	})
	if p.result.ID = uniqueKey(records, candidates); p.result.ID == nil {
		p.doubt("No field tells the records apart. Set id to the field, or the list of fields, that does.")
		return
	}
	p.doubt("No field is named as an id. Freshet took %s, which differs in all %d records seen; check that it never repeats or changes.",
		strings.Join(p.result.ID, " with "), len(records))
}

// uniqueKey returns one path, or two that are named like ids, whose values
// differ in all records.
func uniqueKey(records []gjson.Result, candidates []place) []string {
	const mostParts = 6
	var parts []string
	var other string
	for _, c := range candidates[:min(len(candidates), 50)] {
		switch unique := distinct(records, c.path) == len(records); {
		case idLike.MatchString(fold(c.key)) && unique && other == "":
			return []string{c.path}
		case idLike.MatchString(fold(c.key)) && c.path == c.key && len(parts) < mostParts:
			parts = append(parts, c.path)
		case unique:
			other = cmp.Or(other, c.path)
		}
	}
	for i, first := range parts {
		for _, second := range parts[i+1:] {
			if distinct(records, first, second) == len(records) {
				return []string{first, second}
			}
		}
	}
	if other == "" {
		return nil
	}
	return []string{other}
}

func isID(value gjson.Result) bool {
	t := column.Infer(cmp.Or(value.Raw, "null"))
	return t == loaders.Integer || value.Type == gjson.String && t != loaders.Timestamp && value.Str != "" && len(value.Str) <= 255
}

// distinct counts the different ids that the paths give the records.
func distinct(records []gjson.Result, paths ...string) int {
	seen := map[string]bool{}
	for _, record := range records {
		if id := idOf(record, paths); id != "" {
			seen[id] = true
		}
	}
	return len(seen)
}

func idOf(record gjson.Result, paths []string) string {
	var id string
	for _, path := range paths {
		value := lookup(record, path)
		if !isID(value) {
			return ""
		}
		id += value.Raw + ","
	}
	return id
}

// Field is a key of the records, with the type of its values; "" if all were null.
type Field struct {
	Name string       `json:"name"`
	Type loaders.Type `json:"type"`
	// declare is set if the column gets that type only by being declared.
	declare bool
}

const mostSampled = 1000

func findFields(records []gjson.Result, id []string) []Field {
	var fields []Field
	index := map[string]int{}
	var dated []loaders.Type // the type of each field if its strings are read as times
	for _, record := range records[:min(len(records), mostSampled)] {
		record.ForEach(func(key, value gjson.Result) bool {
			if _, known := index[key.Str]; !known {
				index[key.Str], fields, dated = len(fields), append(fields, Field{Name: key.Str}), append(dated, "")
			}
			i := index[key.Str]
			fields[i].Type, dated[i] = column.Unify(fields[i].Type, column.Infer(value.Raw)), column.Unify(dated[i], timeType(value))
			return true
		})
	}
	for i, f := range fields {
		if t := dated[i]; t != f.Type && (t == loaders.Timestamp || t == loaders.Date) && !slices.Contains(id, f.Name) {
			fields[i].Type, fields[i].declare = t, true
		}
	}
	return fields
}

// timeType returns the type that a declared column would read a value as; "" for no date.
func timeType(value gjson.Result) loaders.Type {
	if canonical, _ := column.AppendJSON(nil, loaders.Date, value.Raw, false); string(canonical) == "null" {
		return ""
	}
	_, notNumber := strconv.ParseFloat(value.String(), 64) // a number may be anything
	switch s, ok := column.SpellingOf(value.Raw); {
	case !ok || notNumber == nil:
		return loaders.Text
	case s.HasClock():
		return loaders.Timestamp
	}
	return loaders.Date
}
