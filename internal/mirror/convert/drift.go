package convert

import (
	"strings"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/loaders"
)

// MaxColumns leaves some of PostgreSQL's 1,600 for fields that are declared later.
const MaxColumns = 1580

// Drift is what a batch shows the catalog to lack.
type Drift struct {
	Keys     []string // unknown, in the order met
	KeyTypes map[string]loaders.Type
	Types    map[int]loaders.Type // by column: the type that it needs
	Listed   map[int]bool         // columns that only get had supplied so far
	Seen     map[int]bool         // declared columns that the batch has a key for
}

func newDrift() *Drift {
	return &Drift{KeyTypes: map[string]loaders.Type{}, Types: map[int]loaders.Type{}, Listed: map[int]bool{}, Seen: map[int]bool{}}
}

// Any reports whether the table has to change.
func (d *Drift) Any() bool { return len(d.Keys)+len(d.Types)+len(d.Listed) > 0 }

func (d *Drift) addKey(key string, t loaders.Type) {
	known, met := d.KeyTypes[key]
	if !met {
		key = strings.Clone(key)
		d.Keys = append(d.Keys, key)
	}
	d.KeyTypes[key] = column.Unify(known, t)
}
