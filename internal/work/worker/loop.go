package worker

import (
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/freshet-sync/freshet/internal/work/ledger"
)

// maxEmptyPages is how many pages in a row may be empty and still lead on.
const maxEmptyPages = 1000

// checkLoop returns an error if a list's pages go round in a circle. It keeps
// the page before, and an anchor that moves at every power of two: a circle of
// any length is found within about twice as many pages as led into it.
func checkLoop(loop ledger.Loop, cursor string, f *fetched) (ledger.Loop, error) {
	var page uint64
	if f.size() > 0 {
		digest := xxhash.New()
		for _, id := range f.ids {
			_, _ = digest.WriteString(id)
			_, _ = digest.WriteString("\x00")
		}
		if len(f.ids) == 0 {
			_, _ = digest.Write(f.Records[0])
		}
		page, loop.Empty = digest.Sum64(), 0
	} else {
		loop.Empty++
	}
	next, more := xxhash.Sum64String(cursorKey(f.Next)), f.Next != ""
	switch {
	case page != 0 && (more || loop.Fork) && (page == loop.Page || page == loop.AnchorPage):
		return loop, errors.New("the source gave the same page again, so it seems to ignore the page parameter; check the pagination")
	case more && (cursorKey(f.Next) == cursorKey(cursor) || next == loop.AnchorCursor):
		return loop, errors.New("the source repeated a next-page token, so the pages would never end; check the pagination")
	case more && loop.Empty >= maxEmptyPages:
		return loop, fmt.Errorf("the source gave %d empty pages in a row and says that more follow; check the pagination", loop.Empty)
	}
	loop.Page, loop.Fork = page, false
	if loop.Steps++; loop.Steps&(loop.Steps-1) == 0 {
		loop.AnchorPage, loop.AnchorCursor = page, next
	}
	return loop, nil
}
