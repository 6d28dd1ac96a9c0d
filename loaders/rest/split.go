package rest

import (
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// The names under which a link's number is known to be a position, not an id.
var (
	pageName   = regexp.MustCompile(`(?i)^_?(p|page|page[_.\[]?(number|num|no)\]?)$`)
	offsetName = regexp.MustCompile(`(?i)^[_$]?(offset|skip|start_?at|page\[offset\])$`)
	sizeName   = regexp.MustCompile(`(?i)limit|size|per_?page|top$`)
)

// span is the pages after the first, as numbers that can be computed.
type span struct {
	from, stride, pages int64
	param               string // that holds the number, in a link
}

// split divides the pages from second on into at most limit+1 runs. The last
// has no end of its own, so a total that is too low loses nothing.
func (p *paging) split(second cursor, f facts, first httpapi.Request, limit int) []cursor {
	s, ok := p.span(second, f, first)
	if !ok || limit < 1 || s.pages < 2 {
		return []cursor{second}
	}
	length := (s.pages + int64(limit)) / int64(limit+1)
	var runs []cursor
	for page := int64(0); page < s.pages; page += length {
		run := second
		run.Param, run.Mark, run.Seen = s.param, 0, second.Seen+page*int64(f.Count)
		if number := strconv.FormatInt(s.from+page*s.stride, 10); s.param == "" {
			run.at = number
		} else {
			run.at = withParam(second.at, s.param, number)
		}
		if page+length < s.pages {
			run.End = s.from + (page+length)*s.stride
		}
		// Only the second page is announced; the others may be gone, or never were.
		run.Promised = page == 0 && second.Promised
		runs = append(runs, run)
	}
	return runs
}

func (p *paging) span(second cursor, f facts, first httpapi.Request) (span, bool) {
	size := int64(f.Count)
	if size == 0 {
		return span{}, false
	}
	s := span{from: p.number(second), stride: p.stride(f.Count), pages: (f.total()+size-1)/size - 1}
	last := linkParams(f.LinkLast)
	switch {
	case p.counts():
	case p.followsLinks():
		var ok bool
		if s.param, ok = numberParam(linkParams(second.at), last, first); !ok {
			return s, false
		}
		s.from, _ = strconv.ParseInt(linkParams(second.at).Get(s.param), 10, 64)
		if s.stride = 1; offsetName.MatchString(s.param) {
			s.stride = size
		}
		// A first page is 0 or 1, and so is its offset. Anything else is a token.
		if start := s.from - s.stride; start != 0 && start != 1 {
			return s, false
		}
	default:
		return s, false
	}
	name := s.param
	if p.counts() {
		name = p.position.name
	}
	if end := parseCount(last.Get(name)); end != nil {
		s.pages = (*end-s.from)/s.stride + 1
	}
	return s, true
}

// numberParam finds the parameter that numbers the pages in a next link. No
// other may vary, or it would be a cursor that a computed link gets wrong.
func numberParam(next, last url.Values, first httpapi.Request) (name string, ok bool) {
	sent := linkParams(first.Path)
	maps.Copy(sent, first.Query)
	for key, value := range next {
		switch {
		case name == "" && (pageName.MatchString(key) || offsetName.MatchString(key)) && parseCount(value[0]) != nil:
			name = key
		case !slices.Equal(value, sent[key]) && !slices.Equal(value, last[key]) && !sizeName.MatchString(key):
			return "", false
		}
	}
	return name, name != ""
}

// reached reports whether a cursor lies in the run after its own.
func (p *paging) reached(next cursor) bool {
	if next.Param == "" {
		return p.number(next) >= next.End
	}
	number := parseCount(linkParams(next.at).Get(next.Param))
	return number != nil && *number >= next.End
}

func linkParams(link string) url.Values {
	_, query, _ := strings.Cut(link, "?")
	params, _ := url.ParseQuery(query) // what can be read is enough
	return params
}

// withParam changes one value in a link and leaves the rest as it is spelled.
func withParam(link, name, value string) string {
	path, query, _ := strings.Cut(link, "?")
	pairs := strings.Split(query, "&")
	for i, pair := range pairs {
		if key, _, _ := strings.Cut(pair, "="); unescape(key) == name {
			pairs[i] = key + "=" + value
		}
	}
	return path + "?" + strings.Join(pairs, "&")
}
