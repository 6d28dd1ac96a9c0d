package probe

import (
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// The names under which APIs take a place in a list and a page's size, the
// commonest first. A name in the user's URL or the API's answer may differ from
// these in case and punctuation.
var (
	pageParams   = []string{"page", "page_number", "pageNumber", "page[number]", "pagination[page]"}
	offsetParams = []string{"offset", "skip", "start", "startAt", "startIndex", "$skip", "page[offset]"}
	keysetParams = []string{"starting_after", "after", "since_id", "after_id"}
	cursorParams = []string{"cursor", "page_token", "pageToken", "after", "start_cursor", "next_token", "pagination_token", "starting_after", "offset", "next"}
	sizeParams   = []string{"limit", "per_page", "page_size", "pageSize", "size", "count", "maxResults", "$top", "page[size]", "take", "pagination[pageSize]"}
)

// rarer holds names that are tried only when the URL or the answer mentions
// them, folded, each with the common name whose job it does.
var rarer = map[string]string{
	"pageno": "page", "pagenum": "page", "pageindex": "page", "pageidx": "page", "pg": "page", "paged": "page",
	"startrow": "offset", "startposition": "offset", "firstresult": "offset", "resultoffset": "offset", "sysparmoffset": "offset",
	"skiptoken": "cursor", "continuationtoken": "cursor",
	"pagelimit": "limit", "pagelen": "limit", "itemsperpage": "limit", "hitsperpage": "limit", "sysparmlimit": "limit",
}

func isAmong(name string, names []string) bool {
	return slices.ContainsFunc(names, func(n string) bool { return fold(n) == fold(name) || n == rarer[fold(name)] && n == names[0] })
}

// clash reports whether one name is a member of the other, as in page and
// page[number]. A server that parses brackets may fail on both, or hang.
func clash(a, b string) bool { return strings.HasPrefix(a, b+"[") || strings.HasPrefix(b, a+"[") }

// apart puts names into groups within which none clash.
func apart(names []string) [][]string {
	var groups [][]string
	for _, name := range names {
		i := slices.IndexFunc(groups, func(group []string) bool {
			return !slices.ContainsFunc(group, func(other string) bool { return clash(name, other) })
		})
		if i < 0 {
			i, groups = len(groups), append(groups, nil)
		}
		groups[i] = append(groups[i], name)
	}
	return groups
}

var (
	smallNumber = regexp.MustCompile(`^\d{1,6}$`)
	pagingWord  = regexp.MustCompile(`page|offset|skip|start|^(p|from|first|max|rows|num|n)$`)
	timeLike    = regexp.MustCompile(`^(\d{4}-\d\d|1\d{9}(\d{3})?$)`)
)

// isPlace reports whether a parameter picks a page, as opposed to filtering the list.
func isPlace(name, value string) bool {
	if isAmong(name, pageParams) || isAmong(name, offsetParams) {
		return smallNumber.MatchString(value)
	}
	return (isAmong(name, cursorParams) || isAmong(name, keysetParams)) && !timeLike.MatchString(value)
}

func withoutPlace(query url.Values) url.Values {
	query = maps.Clone(query)
	maps.DeleteFunc(query, func(name string, values []string) bool { return isPlace(name, values[0]) })
	return query
}

// atStart returns query with the place in it moved to the first page.
func atStart(query url.Values) url.Values {
	start := withoutPlace(query)
	for name := range query {
		switch n, _ := strconv.Atoi(query.Get(name)); {
		case start.Has(name):
		case isAmong(name, pageParams):
			start.Set(name, strconv.Itoa(min(n, 1)))
		case isAmong(name, offsetParams):
			start.Set(name, "0")
		}
	}
	return start
}

// hinted returns those of the names that the URL or the first answer mention,
// as they spell them.
func (p *prober) hinted(names []string) []string {
	var found []string
	mentioned := slices.Sorted(maps.Keys(p.given))
	if next, err := url.Parse(p.nextLink()); err == nil {
		mentioned = append(mentioned, slices.Sorted(maps.Keys(next.Query()))...)
	}
	for _, at := range places(p.first.body, 3) {
		// A count in an answer is its total, not a parameter.
		if smallNumber.MatchString(at.value.String()) && at.key != "count" {
			mentioned = append(mentioned, at.key)
		}
	}
	if p.given.Has("_limit") {
		mentioned = append(mentioned, "_page") // as json-server has them
	}
	if p.given.Has("$top") {
		mentioned = append(mentioned, "$skip")
	}
	for _, name := range mentioned {
		if isAmong(name, names) && !slices.Contains(found, name) && !p.clashes(name) {
			found = append(found, name)
		}
	}
	return found
}

// candidates returns the hinted names and then the others, leaving out those
// that the URL uses as filters.
func (p *prober) candidates(names []string) []string {
	all := p.hinted(names)
	for _, name := range names {
		if !slices.Contains(all, name) {
			all = append(all, name)
		}
	}
	return slices.DeleteFunc(all, func(name string) bool {
		return p.clashes(name) || p.given.Has(name) && !isPlace(name, p.given.Get(name)) && !isAmong(name, sizeParams)
	})
}

// clashes reports whether a name cannot be sent with the list's own query.
func (p *prober) clashes(name string) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(p.query)), func(other string) bool { return clash(name, other) })
}
