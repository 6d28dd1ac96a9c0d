package rest

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// paging is a compiled Pagination.
type paging struct {
	kind                string
	onePage             bool // the type none is spelled out
	position, sizeParam param
	start               int64
	started             bool // start is spelled out
	size                int
	next, hasMore, done string
	total               string
	noTotal             bool // the source's is an estimate
}

func newPaging(at place, config Pagination, e *endpoint, key []string) (paging, error) {
	p := paging{
		kind: strings.ToLower(cmp.Or(config.Type, "none")), size: config.Size,
		onePage: strings.EqualFold(config.Type, "none"),
		next:    cleanPath(config.Next), hasMore: cleanPath(config.HasMore), done: cleanPath(config.Done),
		total: cleanPath(config.Total), started: config.Start != nil,
	}
	if p.noTotal = strings.EqualFold(strings.TrimSpace(config.Total), "none"); p.noTotal {
		p.total = ""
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

// reading tells apart the keys that change the facts of a page but not its request.
func (p *paging) reading() string {
	if p.done == "" && !p.noTotal {
		return ""
	}
	return fmt.Sprintf(" %s %t", p.done, p.noTotal)
}

// number returns a cursor's page number or offset.
func (p *paging) number(at cursor) int64 {
	n, err := strconv.ParseInt(at.at, 10, 64)
	if err != nil {
		return p.start + at.Shift
	}
	return n
}

func (p *paging) spell(number int64) string { return strconv.FormatInt(number, 10) }

// stride is how far a page of so many records moves the page number or offset.
// Going by the records received, not those asked for, survives a server's cap.
func (p *paging) stride(records int) int64 {
	if p.kind == "page" {
		return 1
	}
	return int64(cmp.Or(records, p.size))
}
