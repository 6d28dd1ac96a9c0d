package rest

import (
	"encoding/json"
	"iter"
	"strconv"
	"strings"
	"unsafe"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// document is an answer's body with its top level split once, so that looking
// up a cursor does not scan the records again. All values share the body's
// memory, which nothing writes to.
type document struct {
	root    gjson.Result
	members []member
	parts   []httpapi.Part // of root, if they are known
	// accepted says that a rule has declared the answer a success.
	accepted bool
}

type member struct {
	key   string
	value gjson.Result
}

func parseDocument(body []byte, parts []httpapi.Part) document {
	doc := document{root: parse(body), parts: parts}
	if doc.root.IsObject() {
		for key, value := range doc.each(doc.root) {
			doc.members = append(doc.members, member{key.Str, value})
		}
	}
	return doc
}

// each goes through one of the document's arrays or objects.
func (d document) each(container gjson.Result) iter.Seq2[gjson.Result, gjson.Result] {
	if nested := len(container.Raw) < len(d.root.Raw); nested || d.parts == nil {
		return container.ForEach
	}
	return func(yield func(key, value gjson.Result) bool) {
		for _, part := range d.parts {
			if !yield(gjson.Parse(part.Key), gjson.Parse(part.Value)) {
				return
			}
		}
	}
}

func parse(raw []byte) gjson.Result {
	return gjson.Parse(unsafe.String(unsafe.SliceData(raw), len(raw))) //nolint:gosec // a view of bytes that are never changed
}

func rawMessage(v gjson.Result) json.RawMessage {
	raw := strings.TrimRight(v.Raw, " \t\r\n")
	return unsafe.Slice(unsafe.StringData(raw), len(raw)) //nolint:gosec // back to the bytes that parse viewed
}

// get returns the value at a dotted path. The empty path gives the whole body.
func (d document) get(path string) gjson.Result {
	if path == "" || !d.root.IsObject() {
		return lookup(d.root, path)
	}
	for _, m := range d.members {
		if found := descend(m.key, m.value, path); found.Exists() {
			return found
		}
	}
	return gjson.Result{}
}

// lookup follows a dotted path. Unlike gjson's own paths it gives no character
// a meaning, and finds keys with dots in them, such as @odata.nextLink. In an
// array, a negative index counts from the end.
func lookup(v gjson.Result, path string) (found gjson.Result) {
	switch {
	case path == "":
		return v
	case v.IsObject():
		v.ForEach(func(key, value gjson.Result) bool {
			found = descend(key.Str, value, path)
			return !found.Exists()
		})
	case v.IsArray():
		first, rest, _ := strings.Cut(path, ".")
		i, err := strconv.Atoi(first)
		if err != nil {
			return found
		}
		elements := v.Array()
		if i < 0 {
			i += len(elements)
		}
		if i >= 0 && i < len(elements) {
			return lookup(elements[i], rest)
		}
	}
	return found
}

func descend(key string, value gjson.Result, path string) gjson.Result {
	if rest, ok := strings.CutPrefix(path, key); ok && (rest == "" || rest[0] == '.') {
		return lookup(value, strings.TrimPrefix(rest, "."))
	}
	return gjson.Result{}
}

// scalarText returns a string's text, and any other value as it is spelled.
func scalarText(v gjson.Result) string {
	if v.Type == gjson.String {
		return v.Str
	}
	return v.Raw
}

func isID(v gjson.Result) bool {
	return v.Type == gjson.Number || v.Type == gjson.String
}

// isSet reports whether a value is there and not null, false, zero or empty.
func isSet(v gjson.Result) bool {
	switch v.Type {
	case gjson.True:
		return true
	case gjson.Number:
		return v.Num != 0
	case gjson.String:
		return v.Str != "" && v.Str != "0" && !strings.EqualFold(v.Str, "false")
	case gjson.JSON:
		return len(strings.TrimLeft(v.Raw[1:], " \t\r\n}]")) > 0
	default:
		return false
	}
}

// cleanPath accepts the spellings of JSONPath and jq for a dotted path.
func cleanPath(path string) string {
	if path = strings.TrimSpace(path); path == "$" || strings.HasPrefix(path, "$.") || strings.HasPrefix(path, "$[") {
		path = path[1:]
	}
	return strings.TrimPrefix(strings.NewReplacer("[*]", ".*", "[]", ".*", `\.`, ".").Replace(path), ".")
}
