package probe

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/loaders/rest"
)

var (
	nextInLink = regexp.MustCompile(`<([^>]*)>[^<]*;\s*rel="?(?:[^",;]* )?next\b`)
	// These match the folded path of a value beside the records.
	nextPath    = regexp.MustCompile(`next(page)?(url|uri|link|href)?(href)?$|nextrecordsurl$`)
	cursorPath  = regexp.MustCompile(`(cursor|next(page)?(token)?|pagetoken|continuation(token)?|after|offset)$`)
	backward    = regexp.MustCompile(`prev|before|startcursor|current`)
	hasMorePath = regexp.MustCompile(`has(more|next)(pages?|items|results)?$|^more$`)
	totalPath   = regexp.MustCompile(`total(count|items|results|records|entries|elements|size)?$|^(meta|odata|info)?count$`)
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

func (p *prober) bodyLink() place {
	for _, at := range p.beside(nextPath) {
		if link := at.value.Str; strings.HasPrefix(link, "/") && strings.Contains(link, "?") || strings.HasPrefix(link, "?") || strings.Contains(link, "://") {
			return at
		}
	}
	return place{}
}

func (p *prober) nextLink() string { return cmp.Or(p.headerLink(), p.bodyLink().value.Str) }

// signs are what the first answer says about further pages.
type signs struct {
	hasMore, total string
	more           bool
}

func (p *prober) readSigns() signs {
	n := int64(len(p.first.records))
	inHeader, _ := strconv.ParseInt(cmp.Or(p.first.header.Get("X-Total-Count"), p.first.header.Get("X-Total")), 10, 64)
	s := signs{more: inHeader > n || p.nextLink() != ""}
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

func (p *prober) findPagination(ctx context.Context) {
	s := p.readSigns()
	found, ok := p.announced(ctx)
	for _, try := range []func(context.Context, signs) (rest.Pagination, bool){p.numbered, p.shrunk} {
		if !ok {
			found, ok = try(ctx, s)
		}
	}
	if !ok {
		p.result.Pagination.Type = "none"
		p.doubtSinglePage(s)
		return
	}
	found.HasMore, found.Total = s.hasMore, s.total
	if p.result.Pagination = found; found.SizeParam == "" {
		found.SizeParam = p.findSizeParam(ctx)
	}
	if found.SizeParam != "" {
		found.Size = p.findSize(ctx, found.SizeParam)
	}
	p.query.Del(found.Param)
	p.query.Del(found.SizeParam)
	p.result.Pagination = found
	if link := p.nextLink(); strings.Contains(link, "://") && !strings.HasPrefix(link, p.target.Scheme+"://"+p.target.Host) {
		p.doubt("The API's links to further pages lead to another origin, which gets no credentials. If they fail, choose another pagination.")
	}
}

func (p *prober) doubtSinglePage(s signs) {
	n := len(p.first.records)
	limited := slices.ContainsFunc(sizeParams, func(name string) bool { return p.given.Get(name) == strconv.Itoa(n) })
	switch {
	case s.more || limited || s.hasMore == "" && slices.ContainsFunc(p.beside(cursorPath), leadsOn):
		p.doubt("The API has more than these %d records, but Freshet could not work out how to ask for them. Set pagination, or only the first page is mirrored.", n)
	case s.hasMore != "" || len(p.beside(nextPath))+len(p.beside(cursorPath)) > 0:
		p.doubt("All records fit on one page today, but the answer looks paginated. Set pagination before the list grows.")
	case slices.Contains([]int{10, 20, 25, 30, 50, 100, 200, 500, 1000}, n):
		p.doubt("Found no pagination, but %d is a common page size. If the API has more records, set pagination.", n)
	}
}

// leadsOn reports whether a value names a next page, as opposed to the place of its own.
func leadsOn(at place) bool { return strings.Contains(fold(at.path), "next") && at.value.Str != "" }

// announced finds the kinds of pagination in which an answer names the next page.
func (p *prober) announced(ctx context.Context) (rest.Pagination, bool) {
	if p.headerLink() != "" {
		return rest.Pagination{Type: "link"}, true
	}
	if at := p.bodyLink(); at.path != "" {
		return rest.Pagination{Type: "next_url", Next: at.path}, true
	}
	for _, at := range p.beside(cursorPath) {
		cursor := at.value.String()
		if cursor == "" || at.value.IsBool() || at.value.Type == gjson.Number && !strings.Contains(fold(at.path), "next") && !strings.Contains(fold(at.path), "cursor") {
			continue
		}
		bare := strings.TrimLeft(strings.TrimPrefix(at.key, "next"), "_-")
		var names []string
		for _, name := range slices.Concat([]string{strings.ToLower(bare[:min(len(bare), 1)]) + bare[min(len(bare), 1):], at.key}, p.candidates(cursorParams)) {
			if name != "" && !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
		for _, name := range names {
			if next := p.ask(ctx, cursor, name); len(next) > 0 && !overlap(next, p.ids(p.first)) {
				return rest.Pagination{Type: "cursor", Param: name, Next: at.path}, true
			}
		}
	}
	return rest.Pagination{}, false
}

// shrunk asks for a smaller page, since a list that fits on one announces no other.
func (p *prober) shrunk(ctx context.Context, s signs) (rest.Pagination, bool) {
	looksPaged := s.hasMore != "" || len(p.beside(nextPath))+len(p.beside(cursorPath)) > 0
	if s.more || !looksPaged {
		return rest.Pagination{}, false
	}
	size := p.findSizeParam(ctx)
	if size == "" {
		return rest.Pagination{}, false
	}
	small := *p
	small.query = maps.Clone(p.query)
	small.query.Set(size, "1")
	if small.first = p.fetch(ctx, "1", size); small.first == nil {
		return rest.Pagination{}, false
	}
	found, ok := small.announced(ctx)
	found.SizeParam = size
	return found, ok
}

// numbered finds the kinds of pagination in which the client names the next page.
func (p *prober) numbered(ctx context.Context, s signs) (rest.Pagination, bool) {
	type kind struct {
		names []string
		value string
		check func(context.Context, string) (rest.Pagination, bool)
	}
	kinds := []kind{{pageParams, "2", p.byPage}, {offsetParams, "1", p.byOffset}}
	if len(p.result.ID) == 1 {
		keyset := kind{keysetParams, lookup(p.first.records[0], p.result.ID[0]).String(), p.byKey}
		if kinds = append(kinds, keyset); s.hasMore != "" {
			slices.Reverse(kinds) // the one that cannot skip records goes first
		}
	}
	for _, k := range kinds {
		for _, name := range p.hinted(k.names) {
			if found, ok := k.check(ctx, name); ok {
				return found, true
			}
		}
	}
	for _, k := range kinds {
		// One request with all the names shows whether any of them counts.
		names := slices.DeleteFunc(p.candidates(k.names), func(name string) bool { return slices.Contains(p.hinted(k.names), name) })
		if len(names) == 0 || slices.Equal(p.ask(ctx, k.value, names...), p.ids(p.first)) {
			continue
		}
		for _, name := range names {
			if found, ok := k.check(ctx, name); ok {
				return found, true
			}
		}
	}
	return rest.Pagination{}, false
}

func (p *prober) byPage(ctx context.Context, name string) (rest.Pagination, bool) {
	found, all := rest.Pagination{Type: "page", Param: name}, p.ids(p.first)
	second := p.ask(ctx, "2", name)
	if second == nil || begins(second, all) {
		return found, false
	}
	one := p.ask(ctx, "1", name)
	if !begins(one, all) {
		found.Start = new(0)
		return found, one != nil && !overlap(one, all) && begins(p.ask(ctx, "0", name), all)
	}
	return found, !overlap(second, one)
}

func (p *prober) byOffset(ctx context.Context, name string) (rest.Pagination, bool) {
	found, all := rest.Pagination{Type: "offset", Param: name}, p.ids(p.first)
	if len(all) < 3 {
		later := p.ask(ctx, strconv.Itoa(len(all)), name)
		return found, later != nil && !overlap(later, all) && begins(p.ask(ctx, "0", name), all)
	}
	later := p.ask(ctx, "2", name)
	if begins(later, all[1:]) {
		found.Start = new(1)
	}
	return found, found.Start != nil || begins(later, all[2:])
}

func (p *prober) byKey(ctx context.Context, name string) (rest.Pagination, bool) {
	all := p.ids(p.first)
	after := p.ask(ctx, lookup(p.first.records[0], p.result.ID[0]).String(), name)
	return rest.Pagination{Type: "keyset", Param: name}, begins(after, all[1:]) || len(all) == 1 && len(after) > 0 && !overlap(after, all)
}

func (p *prober) findSizeParam(ctx context.Context) string {
	const mostTries = 4
	want := 1
	if len(p.first.records) == 1 {
		want = 2
	}
	names := p.candidates(sizeParams)
	// An API that puts one parameter in brackets does so with the others.
	if group, _, ok := strings.Cut(p.result.Pagination.Param, "["); ok {
		names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, group+"[") })
	}
	for _, name := range names[:min(len(names), mostTries)] {
		if p.given.Has(name) || len(p.ask(ctx, strconv.Itoa(want), name)) == want {
			return name
		}
	}
	return ""
}

// findSize returns a large page size that the API accepts, to save requests.
func (p *prober) findSize(ctx context.Context, name string) int {
	const wanted = 100
	given, _ := strconv.Atoi(p.given.Get(name))
	if given >= wanted {
		return given
	}
	n := len(p.first.records)
	if len(p.ask(ctx, strconv.Itoa(wanted), name)) >= n {
		return wanted
	}
	return n
}

// fetch reads the list with the named parameters set. It returns nil if the API
// refuses that.
func (p *prober) fetch(ctx context.Context, value string, names ...string) *page {
	query := maps.Clone(p.query)
	for _, name := range names {
		query.Set(name, value)
	}
	answer, err := p.get(ctx, "", query)
	if refused, ok := errors.AsType[*statusError](err); ok && refused.status == http.StatusNotFound {
		return &page{} // past the last page
	}
	if err != nil {
		return nil
	}
	answer.readRecords(p.result.Records)
	return answer
}

func (p *prober) ask(ctx context.Context, value string, names ...string) []string {
	return p.ids(p.fetch(ctx, value, names...))
}

// ids returns what tells a page's records apart; nil only for no page.
func (p *prober) ids(answer *page) []string {
	if answer == nil {
		return nil
	}
	ids := make([]string, len(answer.records))
	for i, record := range answer.records {
		ids[i] = cmp.Or(idOf(record, p.result.ID), record.Raw)
	}
	return ids
}

// begins reports whether two pages start with the same record.
func begins(a, b []string) bool { return len(a) > 0 && len(b) > 0 && a[0] == b[0] }

// overlap reports whether a page starts with a record of another.
func overlap(page, other []string) bool { return len(page) > 0 && slices.Contains(other, page[0]) }
