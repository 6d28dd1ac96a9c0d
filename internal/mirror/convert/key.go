package convert

import (
	"slices"
	"strconv"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/jsonscan"
)

// UniqueKey returns the key with further top-level keys that tell apart the
// records of each group, which share their id; nil if a few more do not.
func UniqueKey(key []string, groups [][][]byte) []string {
	const mostAdded = 3
	var names []string // in the order of the first record
	var values []map[string]string
	var ids []string
	for n, group := range groups {
		for _, record := range group {
			scalars := map[string]string{}
			_ = jsonscan.Each(jsonscan.String(record), maxDepth, func(spelled, value string) { // one that is not JSON has none
				name := gjson.Parse(spelled).Str
				if value != "null" && value[0] != '{' && value[0] != '[' {
					if scalars[name] = value; len(values) == 0 {
						names = append(names, name)
					}
				}
			})
			values, ids = append(values, scalars), append(ids, strconv.Itoa(n))
		}
	}
	key = slices.Clone(key)
	for range mostAdded {
		best, most := "", 0
		for _, name := range names {
			if n := distinct(ids, values, name); n > most && !slices.Contains(key, name) {
				best, most = name, n
			}
		}
		if key = append(key, best); most == len(ids) {
			return key
		}
		for i := range ids {
			ids[i] += "\x00" + values[i][best]
		}
	}
	return nil
}

// distinct counts the ids that there would be with one more part; none if a record lacks it.
func distinct(ids []string, values []map[string]string, name string) int {
	seen := map[[2]string]bool{}
	for i, id := range ids {
		value, ok := values[i][name]
		if !ok {
			return 0
		}
		seen[[2]string{id, value}] = true
	}
	return len(seen)
}
