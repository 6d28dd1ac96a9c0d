package rest

import (
	"encoding/json"
	"hash/fnv"
	"strings"
)

// cursor addresses a page and carries what its pass has learned. It is written
// as the address, a tab and the notes, so that a page keeps its validator when
// only the notes change.
type cursor struct {
	// at is a link, or the JSON text of a page number, offset, token or id. It
	// is empty for the first page.
	at string

	// Size is the number of records in the first page, and Total the total that
	// came with it.
	Size  int   `json:"size,omitempty"`
	Total int64 `json:"total,omitempty"`
	// Stated is the first page's total if it was only found by its name.
	Stated int64 `json:"stated,omitempty"`
	// Shift is what the source's numbers were found to differ by from the default
	// start: -1 if pages count from 0, and 1 if offsets count from 1.
	Shift int64 `json:"shift,omitempty"`
	// Tail is the digest of the first page's last record. If the second begins
	// with it, offsets count from 1, and Overlaps is set.
	Tail     uint64 `json:"tail,omitempty"`
	Overlaps bool   `json:"overlaps,omitempty"`
	// Seen counts the records before this page, and Empty the pages in a
	// row that had none.
	Seen  int64 `json:"seen,omitempty"`
	Empty int   `json:"empty,omitempty"`
	// Before is the fingerprint of the page before, and Short says that it had
	// fewer records than the first. First is the first page's fingerprint.
	Before uint64 `json:"before,omitempty"`
	Short  bool   `json:"short,omitempty"`
	First  uint64 `json:"first,omitempty"`
	// Promised says that the source announced this page.
	Promised bool `json:"promised,omitempty"`
	// End is the page number or offset at which another run takes over. In a
	// link it is the value of the parameter Param.
	End   int64  `json:"end,omitempty"`
	Param string `json:"param,omitempty"`
	// Mark is the digest of the address at the last power of two in Steps. A
	// cycle of any length comes back to it (Brent's method).
	Mark  uint64 `json:"mark,omitempty"`
	Steps int64  `json:"steps,omitempty"`
}

func parseCursor(text string) (cursor, error) {
	var c cursor
	at, notes, ok := strings.Cut(text, "\t")
	if c.at = at; ok && json.Unmarshal([]byte(notes), &c) != nil {
		return c, permanentf("the saved place in the list is unreadable; sync with --mode full")
	}
	return c, nil
}

func (c cursor) String() string {
	notes, _ := json.Marshal(c) // only numbers and a string
	return c.at + "\t" + string(notes)
}

func digest(parts ...string) uint64 {
	h := fnv.New64a()
	for _, part := range parts {
		_, _ = h.Write(append([]byte(part), 0))
	}
	return h.Sum64()
}
