// Package syncmeta keeps what is known about the mirror's freshness: refs, marks,
// failures, and the state of lists and their pages. No other package's SQL names
// those tables.
package syncmeta

import (
	"fmt"
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
)

// State is what is known of a ref's record.
type State int16

// The states, with the numbers under which they are stored.
const (
	// Wanted refs have been referred to, and not yet loaded.
	Wanted State = 0
	Live   State = 1
	// Deleted refs are gone from the source, or are orphans.
	Deleted State = 2
)

// The states and the first slots in SQL. They are not parameters, since partial indexes go by them.
const (
	wanted, live, deleted = `0`, `1`, `2`

	isWanted   = `state = ` + wanted
	isLive     = `state = ` + live
	isDeleted  = `state = ` + deleted
	notDeleted = `state <> ` + deleted

	isOwn      = `slot = 0`
	isOwnOrGet = `slot <= 1`
)

// refs returns the name of the entity's partition of freshet.refs.
func refs(t *catalog.Table) string { return partition(t.ID) }

func partition(entity int32) string { return fmt.Sprintf("freshet.refs_%d", entity) }

// timeSQL returns the expression for a slot's sync time in a refs row.
func timeSQL(slot int16) string {
	if slot == catalog.OwnSlot {
		return "listed_at"
	}
	return fmt.Sprintf("synced[%d]", slot)
}

// ageSQL is timeSQL with "never" sorting first. Slots are indexed by it.
func ageSQL(slot int16) string { return "coalesce(" + timeSQL(slot) + ", '-infinity')" }

// Latest returns the later of two times.
func Latest(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}
