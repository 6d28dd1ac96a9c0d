package probe

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// fetch reads the list with the named parameters set. It returns nil if the API
// refuses that.
func (p *prober) fetch(ctx context.Context, value string, names ...string) *page {
	query := maps.Clone(p.query)
	for _, name := range names {
		query.Set(name, value)
	}
	if answer, asked := p.answers[query.Encode()]; asked {
		return answer
	}
	answer, err := p.get(ctx, "", query)
	if refused, ok := errors.AsType[*statusError](err); ok && refused.status == http.StatusNotFound {
		answer = &page{} // past the last page
	} else if err == nil {
		answer.readRecords(p.result.Records)
	}
	p.answers[query.Encode()] = answer
	return answer
}

func (p *prober) ask(ctx context.Context, value string, names ...string) []string {
	return p.ids(p.fetch(ctx, value, names...))
}

// leadsFurther reports whether a link gives other records than the first page.
// One that cannot be tried is believed.
func (p *prober) leadsFurther(ctx context.Context, link string) bool {
	next, err := p.target.Parse(strings.ReplaceAll(strings.TrimSpace(link), ";", "%3B"))
	if err != nil {
		return false
	}
	query, err := url.ParseQuery(next.RawQuery)
	if err != nil || next.Scheme != p.target.Scheme || next.Host != p.target.Host {
		return true
	}
	answer, err := p.get(ctx, next.EscapedPath(), query)
	if err != nil {
		return p.stopped != nil
	}
	answer.readRecords(p.result.Records)
	return !begins(p.ids(answer), p.ids(p.first))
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
