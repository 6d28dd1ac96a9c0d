package rest

import (
	"cmp"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// recordsPath says where an answer holds its records: "data", "data.*" for an
// object's values, or "hits.*._source" for a part of each element.
type recordsPath struct {
	within string
	spread bool
	each   string
}

func parseRecordsPath(path string) recordsPath {
	path = cleanPath(path)
	if strings.HasSuffix(path, "edges.node") {
		path = strings.TrimSuffix(path, "node") + "*.node"
	}
	parts := strings.Split(path, ".")
	if i := slices.IndexFunc(parts, func(part string) bool { return part == "*" || part == "#" }); i >= 0 {
		return recordsPath{within: strings.Join(parts[:i], "."), spread: true, each: strings.Join(parts[i+1:], ".")}
	}
	return recordsPath{within: path}
}

// record returns the record in one element of the records.
func (p recordsPath) record(element gjson.Result) gjson.Result {
	if p.each != "" {
		return lookup(element, p.each)
	}
	if strings.HasSuffix(p.within, ".edges") {
		if node := lookup(element, "node"); node.Exists() {
			return node
		}
	}
	return element
}

// slice returns the records of an array, or of an object keyed by id, without
// copying them. An element that is no record is passed on, to be set aside.
func (p recordsPath) slice(doc document, container gjson.Result, key []string, expected int) []json.RawMessage {
	records := make([]json.RawMessage, 0, min(expected, 10_000))
	keyed := container.IsObject()
	for name, element := range doc.each(container) {
		record := p.record(element)
		switch {
		case !record.Exists():
			records = append(records, rawMessage(element))
		case keyed && len(key) == 1 && record.IsObject() && !lookup(record, key[0]).Exists():
			records = append(records, withMember(record, key[0], name.Raw))
		default:
			records = append(records, rawMessage(record))
		}
	}
	return records
}

// withMember returns an object with one more value, at a dotted path.
func withMember(object gjson.Result, path, raw string) json.RawMessage {
	for parts := strings.Split(path, "."); len(parts) > 1; parts = parts[:len(parts)-1] {
		raw = "{" + string(quote(parts[len(parts)-1])) + ":" + raw + "}"
	}
	first, _, _ := strings.Cut(path, ".")
	out := slices.Concat([]byte("{"), quote(first), []byte(":"+raw))
	if !isSet(object) {
		return append(out, '}')
	}
	return append(append(out, ','), rawMessage(object)[1:]...)
}

// parentID is the part of a key that tells apart children whose ids are unique
// only within their parent.
const parentID = "parent.id"

// addParent gives the parent's id to the records that have none.
func addParent(records []json.RawMessage, id string) {
	raw := quote(id)
	if n, err := strconv.ParseInt(id, 10, 64); err == nil && strconv.FormatInt(n, 10) == id {
		raw = []byte(id)
	}
	for i, r := range records {
		if record := parse(r); record.IsObject() && isSet(record) && !lookup(record, parentID).Exists() {
			records[i] = slices.Concat([]byte(`{"`+parentID+`":`), raw, []byte(","), rawMessage(record)[1:])
		}
	}
}

// reportsFailure reports whether a successful answer says that it is none.
func reportsFailure(doc document) bool {
	return !doc.accepted && slices.ContainsFunc(doc.members, func(m member) bool {
		name := strings.ToLower(m.key)
		return (name == "error" || name == "errors") && isSet(m.value) || (name == "ok" || name == "success") && m.value.Type == gjson.False
	})
}

// noRecords explains an answer that does not have what the records path names.
func (e *endpoint) noRecords(resp *httpapi.Response, doc document, wanted string) error {
	if reportsFailure(doc) {
		return fmt.Errorf("%s: HTTP %d, but the answer reports an error: %s", resp.Request, resp.Status, e.client.Excerpt(resp.Body))
	}
	problem := "the answer is not " + wanted
	if e.records.within != "" {
		problem = fmt.Sprintf("records: the answer does not have %s at %q", wanted, e.records.within)
	}
	advice := "check records"
	if path := arrayPath(doc.root, 3); path != "" && path != e.records.within {
		advice = "try records: " + strings.Trim(e.client.Excerpt([]byte(path)), "`")
	} else if doc.root.IsArray() && e.records.within != "" {
		advice = "it is an array itself, so remove records"
	}
	return permanentf("%s: %s; %s. It begins %s", resp.Request, problem, advice, e.client.Excerpt(resp.Body))
}

// arrayPath returns the path of the likeliest array of records in an object.
func arrayPath(object gjson.Result, depth int) string {
	if depth == 0 || !object.IsObject() {
		return ""
	}
	var best, empty string
	object.ForEach(func(key, value gjson.Result) bool {
		if value.IsArray() && value.Get("0").IsObject() {
			best = key.Str
		} else if value.IsArray() {
			empty = cmp.Or(empty, key.Str)
		} else if inner := arrayPath(value, depth-1); inner != "" {
			best = key.Str + "." + inner
		}
		return best == ""
	})
	return cmp.Or(best, empty)
}
