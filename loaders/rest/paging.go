package rest

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// maxEmptyPages bounds the pages in a row that have no record yet announce
// another, as servers that filter after paging send them.
const maxEmptyPages = 100

// paging is a compiled Pagination.
type paging struct {
	kind                 string
	onePage              bool // the type none is spelled out
	position, sizeParam  param
	start                int64
	size                 int
	next, hasMore, total string
}

func newPaging(at place, config Pagination, e *endpoint, key []string) (paging, error) {
	p := paging{
		kind: strings.ToLower(cmp.Or(config.Type, "none")), size: config.Size,
		onePage: strings.EqualFold(config.Type, "none"),
		next:    cleanPath(config.Next), hasMore: cleanPath(config.HasMore), total: cleanPath(config.Total),
	}
	if info, ok := e.records.pageInfo(); ok && e.graphQL && p.kind == "cursor" {
		p.next, p.hasMore = cmp.Or(p.next, info+".endCursor"), cmp.Or(p.hasMore, info+".hasNextPage")
	}
	if p.counts() {
		config.Param = cmp.Or(config.Param, p.kind)
	}
	if config.Start != nil {
		p.start = int64(*config.Start)
	} else if p.kind == "page" {
		p.start = 1
	}
	told := p.kind == "cursor" || p.kind == "next_url"
	switch {
	case !slices.Contains([]string{"none", "link", "next_url", "cursor", "keyset", "page", "offset"}, p.kind):
		return p, at.errorf("unknown type %q; use none, link, next_url, cursor, keyset, page or offset", config.Type)
	case config.Type == "" && (config.Param != "" || p.next != ""):
		return p, at.errorf("needs a type: link, next_url, cursor, keyset, page or offset")
	case config.Param == "" && (p.kind == "cursor" || p.kind == "keyset"):
		return p, at.in("param").errorf("is missing; name the parameter that says where a page starts, such as after")
	case config.Param != "" && (p.kind == "none" || p.followsLinks()):
		return p, at.in("param").errorf("is not for the type %s; remove it, or use cursor, keyset, page or offset", p.kind)
	case told && p.next == "":
		return p, at.in("next").errorf("is missing; give the dotted path of the next page's URL or cursor in the answer")
	case p.next != "" && !told && p.kind != "keyset":
		return p, at.in("next").errorf("is not for the type %s; use next_url or cursor, or name it as has_more", p.kind)
	case p.kind == "keyset" && p.next == "" && len(key) > 1:
		return p, at.errorf("keyset needs an id of one part; use the type cursor with a path such as next: data.-1.position")
	case config.Start != nil && !p.counts():
		return p, at.in("start").errorf("is only for the types page and offset")
	case p.start < 0:
		return p, at.in("start").errorf("must not be negative")
	case p.size < 0:
		return p, at.in("size").errorf("must not be negative")
	case p.size == 0 && config.SizeParam != "":
		p.size = 100
	}
	var err error
	if p.position, err = e.param(at, config.Param, config.In); err != nil {
		return p, err
	}
	p.sizeParam, err = e.param(at, config.SizeParam, config.In)
	return p, err
}

func (p *paging) followsLinks() bool { return p.kind == "link" || p.kind == "next_url" }
func (p *paging) counts() bool       { return p.kind == "page" || p.kind == "offset" }

// stable leaves out cursors and links, since either may be an offset in disguise.
func (p *paging) stable() bool { return p.kind == "none" || p.kind == "keyset" }

func (p *paging) describe() string {
	return fmt.Sprintf("%s %q %q %d %d %q", p.kind, p.position.name, p.sizeParam.name, p.start, p.size, p.next)
}

// number returns a cursor's page number or offset.
func (p *paging) number(at cursor) int64 {
	n, err := strconv.ParseInt(at.at, 10, 64)
	if err != nil {
		return p.start
	}
	return n
}

// stride is how far a page of so many records moves the page number or offset.
// Going by the records received, not those asked for, survives a server's cap.
func (p *paging) stride(records int) int64 {
	if p.kind == "page" {
		return 1
	}
	return int64(cmp.Or(records, p.size))
}

// step is what follows a page.
type step struct {
	next *cursor
	last bool // of the whole list, not just of its run
	// doubt says why the list may have more records than its pages gave.
	doubt string
	// missed says that the source announces them, so the configuration is at fault.
	missed bool
}

// advance decides from a page's facts alone where the list goes on. A short
// page proves nothing: without the source's word, only an empty one is the last.
func (p *paging) advance(at cursor, f facts) (step, error) {
	if at.at == "" {
		at.Size, at.Total, at.First = f.Count, f.total(), f.Fingerprint
	} else if f.Count > 0 && (f.Fingerprint == at.Before || f.Fingerprint == at.First) {
		return p.repeated(at, f)
	}
	more, doubt := p.more(at, f)
	if more == no || more == unknown && f.Count == 0 {
		// Totals are often estimates, and who writes the type none may want only one page.
		announced := f.More == yes || f.LinkMore == yes || f.Unread != ""
		return step{last: true, doubt: doubt, missed: doubt != "" && announced && !p.onePage}, nil
	}

	next := at
	next.at, next.Promised = f.Next, more == yes
	next.Seen, next.Steps = at.Seen+int64(f.Count), at.Steps+1
	if next.Empty++; f.Count > 0 {
		next.Empty, next.Before, next.Short = 0, f.Fingerprint, f.Count < at.Size
	}
	if p.counts() {
		next.at = strconv.FormatInt(p.number(at)+p.stride(f.Count), 10)
	}
	switch {
	case next.at == "" && p.kind == "keyset" && f.Count > 0:
		return step{}, errors.New("no record of the page has an id for the next page to start after; check the entity's id")
	case next.at == "":
		return step{}, fmt.Errorf("the answer says that more pages follow, but not where%s; check pagination", p.nextPath())
	case next.at == at.at && p.kind == "keyset" && f.Count == 1 && more == unknown && max(at.Size, p.size) > 1:
		return step{last: true}, nil // the bound is inclusive, and only its own record is left
	case next.at == at.at || digest(next.at) == at.Mark:
		return step{}, errors.New("the next-page cursor repeats, so the list would never end; check pagination")
	case next.Empty >= maxEmptyPages:
		return step{}, fmt.Errorf("%d pages in a row are empty yet announce another, so the list may never end; check pagination", next.Empty)
	case at.End > 0 && p.reached(next):
		return step{}, nil
	}
	if next.Steps&(next.Steps-1) == 0 {
		next.Mark = digest(next.at)
	}
	return step{next: &next}, nil
}

func (p *paging) nextPath() string {
	if p.next == "" {
		return ""
	}
	return fmt.Sprintf(" (it has nothing at %q)", p.next)
}

// repeated handles a page that has the records of an earlier one.
func (p *paging) repeated(at cursor, f facts) (step, error) {
	// Past the end, some servers send the last page again, and an inclusive
	// bound sends its own record. That shows only where the page was not full.
	sole := p.kind == "keyset" && f.Count == 1 && p.size > 1
	if more, _ := p.more(at, f); more != yes && f.Fingerprint == at.Before && (at.Short && !at.Promised || sole) {
		return step{last: true}, nil
	}
	if p.followsLinks() {
		return step{}, errors.New("the page repeats an earlier one: the next link does not advance; check pagination")
	}
	return step{}, fmt.Errorf("the page repeats an earlier one: the source ignores the parameter %q, or its cursor does not advance; check pagination",
		p.position.name)
}

// more weighs what the source said about further pages, the most explicit first.
func (p *paging) more(at cursor, f facts) (more verdict, doubt string) {
	total, counted := f.total(), f.Total != nil || f.HeaderTotal != nil
	seen := at.Seen + int64(f.Count)
	switch p.kind {
	case "offset":
		seen = p.number(at) - p.start + int64(f.Count)
	case "page":
		seen = (p.number(at)-p.start)*int64(at.Size) + int64(f.Count)
	}
	short := fmt.Sprintf("the pages ended before the source's total of %d records", total)

	switch {
	case p.kind == "none":
		if f.More == yes || f.LinkMore == yes || total > seen {
			doubt = "the answer has further pages, but no pagination is set"
		} else if f.More == unknown && f.Unread != "" {
			doubt = fmt.Sprintf("the answer has further pages, as %q shows, but no pagination is set", f.Unread)
		}
		return no, doubt
	case f.More != unknown:
		return f.More, ""
	case p.followsLinks() || p.next != "":
		if f.Next == "" && at.at == "" && total > seen {
			doubt = short + p.nextPath()
		} else if f.Unread != "" {
			doubt = fmt.Sprintf("the answer has further pages, as %q shows, but pagination does not lead to them%s", f.Unread, p.nextPath())
		}
		return verdictOf(f.Next != ""), doubt
	case f.Count == 0:
		if p.counts() && total > seen {
			doubt = short
		}
		return no, doubt
	case f.LinkMore != unknown:
		return f.LinkMore, ""
	case !counted || seen > total && total != int64(f.Count):
		return unknown, "" // a total that is already passed is an estimate
	case p.kind == "keyset":
		// Its total may count only what follows the bound.
		if total == int64(f.Count) && (at.at == "" || total < at.Total) || total == seen && total == at.Total {
			return no, ""
		}
		return unknown, ""
	case seen > total:
		return unknown, ""
	}
	return verdictOf(seen < total), ""
}
