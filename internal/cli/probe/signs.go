package probe

import (
	"cmp"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
)

var (
	nextInLink = regexp.MustCompile(`<([^>]*)>[^<]*;\s*rel="?(?:[^",;]* )?next\b`)
	// These match the folded path of a value beside the records.
	nextPath    = regexp.MustCompile(`next(page)?(url|uri|link|href|path)?(href|url|uri)?$|nextrecordsurl$`)
	cursorPath  = regexp.MustCompile(`(cursor|next(page)?(token)?|pagetoken|continuation(token)?|after|offset)$`)
	backward    = regexp.MustCompile(`prev|before|startcursor|current`)
	hasMorePath = regexp.MustCompile(`has(more|next)(pages?|items|results)?$|^more$`)
	totalPath   = regexp.MustCompile(`total(count|items|results|records|entries|elements|size|rows|docs|hits)?$|^(meta|odata|info)?count$|numfound$|nbhits$`)
	pagesPath   = regexp.MustCompile(`(total|nb|num|numberof)pages$|pagecount$|lastpage$|^(meta|info|pagination)?pages$`)
	lastPath    = regexp.MustCompile(`^(is)?last(page)?$|^done$|^endofstream$`)
	cutPath     = regexp.MustCompile(`truncated$|exceededtransferlimit$`)
	// These match the folded name of a header.
	totalHeader  = regexp.MustCompile(`total(count|items|records|results)?$`)
	onwardHeader = regexp.MustCompile(`next(page|cursor|token|pagetoken)$|continuation(token)?$`)
)

// beside returns the values of the first answer whose path matches.
func (p *prober) beside(path *regexp.Regexp) []place {
	return slices.DeleteFunc(places(p.first.body, 3), func(at place) bool {
		return at.value.Type == gjson.JSON || !path.MatchString(fold(at.path)) || backward.MatchString(fold(at.path))
	})
}

func (p *prober) headerLink() string {
	if m := nextInLink.FindStringSubmatch(strings.Join(p.first.header.Values("Link"), ",")); m != nil {
		return m[1]
	}
	return ""
}

var (
	linkShape = regexp.MustCompile(`://|\?.*=|^\.{0,2}/[\w./-]+$`)
	linkName  = regexp.MustCompile(`(url|uri|link|href|path)$`)
)

// bodyLink returns the address of the next page, which may be relative in any way.
func (p *prober) bodyLink() place {
	for _, at := range p.beside(nextPath) {
		if link := at.value.Str; linkShape.MatchString(link) || link != "" && linkName.MatchString(fold(at.path)) {
			return at
		}
	}
	return place{}
}

// listedLink returns the next link from an array of links, as FHIR and PayPal
// have. No path can name it, but it shows that more follows, and by which parameter.
func (p *prober) listedLink() string {
	for _, at := range places(p.first.body, 2) {
		if name := fold(at.key); name == "link" || name == "links" {
			for _, link := range at.value.Array() {
				if cmp.Or(link.Get("rel").Str, link.Get("relation").Str) == "next" {
					return cmp.Or(link.Get("href").Str, link.Get("url").Str)
				}
			}
		}
	}
	return ""
}

func (p *prober) nextLink() string {
	return cmp.Or(p.headerLink(), p.bodyLink().value.Str, p.listedLink())
}

// odataLink returns the key under which an OData service would link to a next
// page, or "" for any other API.
func (p *prober) odataLink() string {
	for _, keys := range [][2]string{
		{"@odata.context", "@odata.nextLink"}, {"odata.metadata", "odata.nextLink"}, {"d.results.0.__metadata", "d.__next"},
	} {
		if lookup(p.first.body, keys[0]).Exists() {
			return keys[1]
		}
	}
	return ""
}

// signs are what the first answer says about further pages.
type signs struct {
	hasMore, total string
	more           bool
}

func (p *prober) readSigns() signs {
	n := int64(len(p.first.records))
	s := signs{more: p.nextLink() != "" || p.headersSayMore(n) ||
		slices.ContainsFunc(p.beside(pagesPath), func(at place) bool { return at.value.Int() > 1 }) ||
		slices.ContainsFunc(p.beside(lastPath), func(at place) bool { return at.value.Type == gjson.False }) ||
		slices.ContainsFunc(p.beside(cutPath), func(at place) bool { return at.value.Type == gjson.True })}
	for _, at := range p.beside(hasMorePath) {
		if at.value.IsBool() && s.hasMore == "" {
			s.hasMore, s.more = at.path, s.more || at.value.Bool()
		}
	}
	for _, at := range p.beside(totalPath) {
		// A number that equals the page's length may count only the page.
		if at.value.Int() > n && s.total == "" {
			s.total, s.more = at.path, true
		}
	}
	return s
}

func (p *prober) headersSayMore(records int64) bool {
	for name, values := range p.first.header {
		name, text := fold(name), values[0]
		n, _ := strconv.ParseInt(text[strings.LastIndex(text, "/")+1:], 10, 64)
		switch {
		case strings.Contains(name, "limit"): // of requests
		case (totalHeader.MatchString(name) || name == "contentrange") && n > records,
			pagesPath.MatchString(name) && n > 1,
			onwardHeader.MatchString(name) && text != "":
			return true
		}
	}
	return false
}

// leadsOn reports whether a value names a next page, as opposed to the place of its own.
func leadsOn(at place) bool {
	path := fold(at.path)
	return (strings.Contains(path, "next") || strings.Contains(path, "continuation")) && (at.value.Str != "" || at.value.Num > 0)
}
