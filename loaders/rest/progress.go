package rest

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// maxEmptyPages bounds the pages in a row that have no record yet announce
// another, as servers that filter after paging send them.
const maxEmptyPages = 100

var errCursorRepeats = errors.New("the next-page cursor repeats, so the list would never end; check pagination")

// step is what follows a page.
type step struct {
	next *cursor
	last bool // of the whole list, not just of its run
	// doubt says why the list has more records than its pages gave.
	doubt string
	// short says that the list ends before its total.
	short bool
	// unsure says that the list ends here unless the same request gives other records.
	unsure bool
}

// advance decides from a page's facts alone where the list goes on. A short
// page proves nothing: without the source's word, only one with no new record is the last.
func (p *paging) advance(at cursor, f facts) (step, error) {
	switch {
	case at.at == "":
		at.Size, at.Total, at.Stated, at.First = f.Count, f.total(), f.stated(), f.Fingerprint
	case f.Count > 0 && (f.Fingerprint == at.Before || f.Fingerprint == at.First):
		return p.repeated(at, f)
	case at.Tail != 0 && at.Tail == f.Head && f.total() == at.Total:
		at.Shift, at.Overlaps = 1, true
	}
	more := p.more(at, f)
	switch {
	case more == no, f.Count == 0 && (more == unknown || f.Ends && f.More == unknown):
		return p.end(at, f), nil
	case f.Self && f.insists():
		return step{}, errCursorRepeats
	case f.Self:
		s := p.end(at, f)
		s.unsure = at.at != "" && f.Count > 0 && f.Count >= at.Size && !f.Ends && f.anyTotal() != p.seen(at, f)
		return s, nil
	}

	next := at
	next.at, next.Promised, next.Tail = f.Next, more == yes, 0
	next.Seen, next.Steps = at.Seen+int64(f.Count), at.Steps+1
	if next.Empty++; f.Count > 0 {
		next.Empty, next.Before, next.Short = 0, f.Fingerprint, f.Count < at.Size
	}
	if p.counts() {
		next.at = p.spell(p.number(at) + p.stride(f.Count))
	}
	if at.at == "" && p.kind == "offset" && !p.started && at.Shift == 0 {
		next.Tail = f.Tail
	}
	switch {
	case next.at == "" && p.kind == "keyset" && f.Count > 0:
		return step{}, errors.New("no record of the page has an id for the next page to start after; check the entity's id")
	case next.at == "" && at.at == "":
		return step{}, fmt.Errorf("the answer says that more pages follow, but not where%s; check pagination", p.nextPath())
	case next.at == "":
		return step{last: true, doubt: "the answer says that more pages follow, but not where" + p.nextPath()}, nil
	case next.at == at.at && p.kind == "keyset" && f.Count == 1 && more == unknown && max(at.Size, p.size) > 1:
		return p.end(at, f), nil // the bound is inclusive, and only its own record is left
	case next.at == at.at || digest(next.at) == at.Mark:
		return step{}, errCursorRepeats
	case next.Empty >= maxEmptyPages:
		return step{}, fmt.Errorf("%d pages in a row are empty yet announce another, so the list may never end; check pagination", next.Empty)
	case at.End > 0 && p.reached(next):
		if !at.Overlaps || at.Total%int64(at.Size) != 0 {
			return step{}, nil
		}
		// The last run knows of no overlap, and so stops one record early.
		next.at, next.End, next.Promised = p.spell(at.Total), 0, false
	}
	if next.Steps&(next.Steps-1) == 0 {
		next.Mark = digest(next.at)
	}
	return step{next: &next}, nil
}

// seen returns how many records the list has up to the end of a page.
func (p *paging) seen(at cursor, f facts) int64 {
	before := at.Seen
	switch passed := p.number(at) - p.start - at.Shift; p.kind {
	case "offset":
		before = max(passed, 0)
	case "page":
		before = passed * int64(at.Size)
	}
	return before + int64(f.Count)
}

// more weighs what the source said about further pages, the most explicit first.
func (p *paging) more(at cursor, f facts) verdict {
	total, seen := f.total(), p.seen(at, f)
	switch {
	case p.kind == "none":
		return no
	case f.More != unknown:
		return f.More
	case p.followsLinks() || p.next != "":
		return verdictOf(f.Next != "")
	case f.Count == 0:
		return no
	case f.LinkMore != unknown:
		return f.LinkMore
	case !f.counted() || seen > total && total != int64(f.Count):
		return unknown // a total that is already passed is an estimate
	case p.kind == "keyset":
		// Its total may count only what follows the bound.
		if total == int64(f.Count) && (at.at == "" || total < at.Total) || total == seen && total == at.Total {
			return no
		}
		return unknown
	case seen > total:
		return unknown
	}
	return verdictOf(seen < total)
}

// end ends the list at a page, with a doubt if the page itself says that there is more.
func (p *paging) end(at cursor, f facts) step {
	s := step{last: true, short: f.anyTotal() > p.seen(at, f)}
	sign := f.Signs.cut
	// Numbered pages are asked for whatever they link to, and some link on for ever.
	if leads := p.counts() || p.kind == "keyset" && p.next == "" || f.Self; f.More == unknown {
		if sign = cmp.Or(sign, f.Signs.more); !leads {
			sign = cmp.Or(sign, f.Signs.next)
		}
		if sign == "" && !leads && f.LinkMore == yes && (f.Count > 0 || p.kind == "none") {
			sign = "Link"
		}
	}
	but := "pagination does not lead to them" + p.nextPath()
	if p.kind == "none" {
		but = "no pagination is set"
	}
	switch {
	case sign != "":
		s.doubt = fmt.Sprintf("the answer has further pages, as %q shows, but %s", sign, but)
	case p.kind == "none" && (f.More == yes || f.LinkMore == yes):
		s.doubt = "the answer has further pages, but " + but
	case s.short && at.at == "" && (p.kind == "none" || f.More == unknown && !p.counts()):
		s.doubt = fmt.Sprintf("the answer has further pages, as its total of %d shows (if that is an estimate, set pagination.total: none), but %s",
			f.anyTotal(), but)
	}
	return s
}

func (p *paging) nextPath() string {
	if p.next == "" {
		return ""
	}
	return fmt.Sprintf(" (it has nothing at %q)", p.next)
}

// repeated handles a page that has the records of an earlier one.
func (p *paging) repeated(at cursor, f facts) (step, error) {
	if f.Fingerprint == at.Before && !f.insists() && p.isOver(at, f) {
		return step{last: true, short: f.anyTotal() > at.Seen}, nil
	}
	switch {
	case p.followsLinks():
		return step{}, errors.New("the page repeats an earlier one: the next link does not advance; check pagination")
	case at.Shift < 0:
		return step{}, errors.New("the page repeats an earlier one, though pages seemed to count from 0; set pagination.start")
	}
	return step{}, fmt.Errorf("the page repeats an earlier one: the source ignores the parameter %q, or its cursor does not advance; check pagination",
		p.position.name)
}

// isOver reports whether a page comes twice because the list has ended: past the
// end some servers send the last page again, and an inclusive bound its own record.
func (p *paging) isOver(at cursor, f facts) bool {
	told := p.followsLinks() || p.next != ""
	switch total := f.anyTotal(); {
	case f.Ends && (total == 0 || total <= at.Seen), total == at.Seen && total > int64(f.Count):
		return true
	case !told:
		return p.more(at, f) != yes && (at.Short && !at.Promised || p.kind == "keyset" && f.Count == 1 && p.size > 1)
	case f.Fingerprint != at.First:
		return at.Short || f.Self
	case !f.Self || total > at.Seen || p.size > 0 && f.Count >= p.size || isUsualSize(f.Count):
		return false
	case p.followsLinks():
		return !isLaterPage(at.at)
	}
	// The first page again is also what a misspelt parameter gives. An
	// incremental pass follows one in which the parameter has worked.
	return p.size > 0 || f.Bounded
}

// isUsualSize reports whether so many records may be a server's full page.
func isUsualSize(n int) bool { return n%10 == 0 || n%25 == 0 || n == 15 || n >= 16 && n&(n-1) == 0 }

// isLaterPage reports whether a link has the number or offset of a page after the first.
func isLaterPage(link string) bool {
	for name, values := range linkParams(link) {
		if n := parseCount(values[0]); n != nil && *n > 1 && (pageName.MatchString(name) || offsetName.MatchString(name)) {
			return true
		}
	}
	return false
}

// sameLink reports whether two links differ at most in how their queries are spelled.
func sameLink(a, b string) bool {
	pathA, queryA, _ := strings.Cut(a, "?")
	pathB, queryB, _ := strings.Cut(b, "?")
	return a == b || pathA == pathB && !strings.Contains(queryA+queryB, ";") && maps.EqualFunc(linkParams(a), linkParams(b), slices.Equal)
}
