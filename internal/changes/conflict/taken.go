package conflict

import (
	"encoding/json"
	"math"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/loaders"
)

// KeptBySource reports whether the source sets a top-level key itself, whatever it is sent.
func KeptBySource(w *loaders.Write, key string) bool {
	return slices.Contains(serverKeys, key) || isVersion(w, key)
}

// Ignored reports whether an update left a value, or a key of it, as it was
// before. Any third value is taken for the source's own form of what was sent.
func Ignored(before, sent, got json.RawMessage) bool {
	switch {
	case equal(before, sent) || tidied(sent, got):
		return false
	case equal(before, got):
		return true
	}
	b, g := Parse(before), Parse(got)
	for key, value := range Parse(sent) {
		if g[key] != nil && Ignored(b[key], value, g[key]) {
			return true
		}
	}
	return false
}

// Dropped is Ignored for a create, where the value before is the source's default
// and unknown. Only emptiness, another whole number or another truth value shows it.
func Dropped(sent, got json.RawMessage) bool {
	s, g := gjson.ParseBytes(sent), gjson.ParseBytes(got)
	whole := func(v gjson.Result) bool { return v.Type == gjson.Number && v.Num == math.Trunc(v.Num) }
	switch {
	case tidied(sent, got) || isEmpty(s):
		return false
	case isEmpty(g) || s.IsBool() && g.IsBool() || whole(s) && whole(g):
		return true
	}
	answered := Parse(got)
	for key, value := range Parse(sent) {
		if answered[key] != nil && Dropped(value, answered[key]) {
			return true
		}
	}
	return false
}

// tidied reports whether got is what sources commonly make of sent: without
// surplus space, in one case, rounded to cents or finer, or as a sorted set.
func tidied(sent, got json.RawMessage) bool {
	s, g := gjson.ParseBytes(sent), gjson.ParseBytes(got)
	switch {
	case equal(sent, got) || isEmpty(s) && isEmpty(g):
		return true
	case s.Type == gjson.Null || g.Type == gjson.Null:
		return s.Type == gjson.False || g.Type == gjson.False || s.Raw == "0" || g.Raw == "0"
	case s.Type == gjson.String && g.Type == gjson.String:
		text := strings.Join(strings.Fields(s.Str), " ")
		return slices.Contains([]string{text, strings.ToLower(text), strings.ToUpper(text)}, strings.Join(strings.Fields(g.Str), " "))
	case s.Type == gjson.Number && g.Type == gjson.Number:
		_, decimals, _ := strings.Cut(g.Raw, ".")
		return strings.Contains(s.Raw, ".") && math.Abs(s.Num-g.Num) <= math.Pow10(-max(len(decimals), 2))/2
	case s.IsArray() && g.IsArray():
		items := func(list gjson.Result) (set []string) {
			for _, item := range list.Array() {
				set = append(set, normal(json.RawMessage(item.Raw)))
			}
			slices.Sort(set)
			return slices.Compact(set)
		}
		return slices.Equal(items(s), items(g))
	case s.IsObject() && g.IsObject():
		a, b := Parse(sent), Parse(got)
		return !slices.ContainsFunc(keysOf(a, b), func(key string) bool { return !tidied(a[key], b[key]) })
	}
	return s.String() == g.String() // 7 and "7"
}

func isEmpty(v gjson.Result) bool {
	return v.Type == gjson.Null || v.Type == gjson.String && strings.TrimSpace(v.Str) == "" || v.Type == gjson.JSON && strings.Trim(v.Raw, "[]{} \t\r\n") == ""
}
