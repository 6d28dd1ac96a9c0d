package probe

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/loaders/rest"
)

func (p *prober) findPagination(ctx context.Context) {
	s := p.readSigns()
	found, ok := p.announced(ctx)
	for _, try := range []func(context.Context, signs) (rest.Pagination, bool){p.byProtocol, p.numbered, p.shrunk} {
		if !ok {
			found, ok = try(ctx, s)
		}
	}
	if !ok {
		p.result.Pagination = rest.Pagination{Type: "none", HasMore: s.hasMore, Total: s.total}
		p.doubtSinglePage(ctx, s)
		return
	}
	found.HasMore, found.Total = s.hasMore, s.total
	if p.result.Pagination = found; found.SizeParam == "" {
		found.SizeParam = p.findSizeParam(ctx)
	}
	size := found.SizeParam
	if size != "" && p.endsList(ctx, found) {
		found.SizeParam = ""
	} else if size != "" {
		found.Size = p.findSize(ctx, size)
	}
	p.query.Del(found.Param)
	p.query.Del(size)
	p.result.Pagination = found
	if link := p.nextLink(); strings.Contains(link, "://") && !strings.HasPrefix(link, p.target.Scheme+"://"+p.target.Host) {
		p.doubt("The API's links to further pages lead to another origin, which gets no credentials. If they fail, choose another pagination.")
	}
}

// endsList reports whether the size parameter limits the whole list and not a
// page, as OData's $top does: an answer that it cuts short announces no other.
func (p *prober) endsList(ctx context.Context, found rest.Pagination) bool {
	if found.Type != "link" && found.Next == "" || len(p.first.records) < 2 {
		return false
	}
	small := *p
	if small.first = p.fetch(ctx, "1", found.SizeParam); small.first == nil {
		return false
	}
	return small.headerLink() == "" && (found.Next == "" || lookup(small.first.body, found.Next).String() == "")
}

// givesMore reports whether a larger page has more records than the first.
func (p *prober) givesMore(ctx context.Context) bool {
	n := len(p.first.records)
	names := apart(p.candidates(sizeParams))
	return len(names) > 0 && len(p.ask(ctx, strconv.Itoa(n+1), names[0]...)) > n
}

func (p *prober) doubtSinglePage(ctx context.Context, s signs) {
	n := len(p.first.records)
	limited := slices.ContainsFunc(sizeParams, func(name string) bool { return p.given.Get(name) == strconv.Itoa(n) })
	switch {
	case s.more || limited || s.hasMore == "" && slices.ContainsFunc(p.beside(cursorPath), leadsOn) || p.givesMore(ctx):
		p.result.FirstPageOnly = true
		p.doubt("The API has more than these %d records, but Freshet could not work out how to ask for them. Set pagination, or only the first page is mirrored.", n)
	case s.hasMore != "" || len(p.beside(nextPath))+len(p.beside(cursorPath)) > 0:
		p.doubt("All records fit on one page today, but the answer looks paginated. Set pagination before the list grows.")
	case slices.ContainsFunc(slices.Collect(maps.Keys(p.query)), func(name string) bool {
		return pagingWord.MatchString(fold(name)) && smallNumber.MatchString(p.query.Get(name)) && !isAmong(name, sizeParams)
	}):
		p.doubt("Found no pagination, but the URL seems to ask for one page. If so, set pagination, or only that page is mirrored.")
	case n >= 10 && n <= 30 && n%5 == 0 || n <= 100 && n%10 == 0 || n%50 == 0:
		p.doubt("Found no pagination, but %d is a common page size. If the API has more records, set pagination.", n)
	}
}

// announced finds the kinds of pagination in which an answer names the next page.
func (p *prober) announced(ctx context.Context) (rest.Pagination, bool) {
	if link := p.headerLink(); link != "" && p.leadsFurther(ctx, link) {
		return rest.Pagination{Type: "link"}, true
	}
	if at := p.bodyLink(); at.path != "" && p.leadsFurther(ctx, at.value.Str) {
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

// byProtocol knows where an OData list that fits one page will link to its second.
func (p *prober) byProtocol(_ context.Context, s signs) (rest.Pagination, bool) {
	next := p.odataLink()
	return rest.Pagination{Type: "next_url", Next: next}, next != "" && !s.more && !p.given.Has("$top")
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
		unhinted := slices.DeleteFunc(p.candidates(k.names), func(name string) bool { return slices.Contains(p.hinted(k.names), name) })
		for _, names := range apart(unhinted) {
			// One request with many names shows whether any of them counts.
			if slices.Equal(p.ask(ctx, k.value, names...), p.ids(p.first)) {
				continue
			}
			for _, name := range names {
				if found, ok := k.check(ctx, name); ok {
					return found, true
				}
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
	// That the API starts at 1 by default does not show that it has no page 0.
	found.Start = new(1) // which saves every sync from asking
	if zero := p.ask(ctx, "0", name); len(zero) > 0 && !overlap(zero, one) && !overlap(zero, second) && !overlap(one, zero) {
		found.Start = new(0)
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
