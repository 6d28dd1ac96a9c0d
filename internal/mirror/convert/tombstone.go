package convert

import (
	"slices"
	"strings"

	"github.com/freshet-sync/freshet/internal/jsonscan"
)

// deletedKey marks a tombstone of an entity that names no field for that.
const deletedKey = "deleted"

// IsTombstone reports whether a record says that it is deleted. path is as in loaders.Entity.Tombstone.
func IsTombstone(record, path string) bool {
	if path == "" {
		return jsonscan.Lookup(record, deletedKey) == "true"
	}
	for alternative := range strings.SplitSeq(path, "|") {
		value := strings.ToLower(strings.Trim(jsonscan.Lookup(record, alternative), `"`))
		unset := slices.Contains([]string{"", "null", "false", "0", "f", "n", "no"}, value) ||
			strings.HasPrefix(value, "0000-00-00") || strings.HasPrefix(value, "0001-01-01")
		if !unset {
			return true
		}
	}
	return false
}
