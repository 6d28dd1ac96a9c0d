package rest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// lister serves a list or a collection.
type lister struct {
	*endpoint
	paging
	key []string // of the records

	// These are of a collection.
	binding  binding
	optional bool

	since       param
	sinceField  string
	sinceFormat string
	zone        *time.Location
}

func (s scope) lister(at place, e Endpoint, p Pagination, key []string) (*lister, error) {
	ep, err := s.endpoint(at, e)
	if err != nil {
		return nil, err
	}
	l := &lister{endpoint: ep, key: key, zone: s.zone}
	l.paging, err = newPaging(at.in("pagination"), p, ep, key)
	return l, err
}

func (s scope) list(at place, config List) (*loaders.List, error) {
	l, err := s.lister(at, config.Endpoint, config.Pagination, s.entity.key())
	if err != nil {
		return nil, err
	}
	for _, u := range l.uses {
		if u.name != "since" {
			return nil, u.at.errorf("a list has no record to take %s from; use a collection, or write {%s} for the text itself", u.text, u.text)
		} else if config.Incremental == nil {
			return nil, u.at.errorf("{since} needs the key incremental, as in incremental: {field: updated_at}")
		}
	}
	list := &loaders.List{TTL: s.ttl(config.Endpoint), Page: l.page, Stable: l.stable(), Revision: l.revision(l.describe())}
	inc := config.Incremental
	if inc == nil {
		return list, nil
	}
	at, l.sinceField, l.sinceFormat = at.in("incremental"), inc.Field, strings.ToLower(inc.Format)
	switch _, known := timeFormats[l.sinceFormat]; {
	case inc.Param == "" && !l.has("since"):
		return nil, at.in("param").errorf("name the parameter that takes the time, or put {since} in the request")
	case inc.Format != "" && !known:
		return nil, at.in("format").errorf("unknown format %q; use rfc3339, rfc3339_ms, datetime, date, epoch or epoch_ms", inc.Format)
	case inc.Lookback < 0:
		return nil, at.in("lookback").errorf("must not be negative")
	}
	list.Incremental = &loaders.Incremental{Field: inc.Field, Lookback: inc.Lookback}
	list.Revision = l.revision(l.describe(), inc.Field, inc.Param, l.sinceFormat)
	l.since, err = l.param(at, inc.Param, inc.In)
	return list, err
}

func (s scope) collection(at place, config Collection) (loaders.Collection, error) {
	children := slices.IndexFunc(s.config.Entities, func(e Entity) bool { return e.Name == config.children() })
	if children < 0 {
		return loaders.Collection{}, at.in("entity").errorf("unknown entity %q; define it under entities", config.children())
	}
	l, err := s.lister(at, config.Endpoint, config.Pagination, s.config.Entities[children].key())
	if err != nil {
		return loaders.Collection{}, err
	}
	if len(l.uses) == 0 {
		return loaders.Collection{}, at.in("path").errorf("asks the same for every record; put {id} in the path, query or body")
	}
	l.optional = config.Optional
	l.binding, err = s.bind(l.endpoint, true)
	return loaders.Collection{
		Name: config.Name, Entity: config.children(), TTL: s.ttl(config.Endpoint), Needs: l.binding.needs,
		Stable: l.stable(), Revision: l.revision(l.describe()), Page: l.page,
	}, err
}

func (l *lister) page(ctx context.Context, pr loaders.PageRequest) (loaders.Page, error) {
	at, err := parseCursor(pr.Cursor)
	if err != nil {
		return loaders.Page{}, err
	}
	req, err := l.pageRequest(pr, at)
	if err != nil {
		return loaders.Page{}, err
	}
	identity := l.identify(req)
	saved := parseValidator(pr.Validator, identity)
	req.Validator = saved.HTTP
	resp, doc, err := l.do(ctx, req)
	if errors.Is(err, loaders.ErrNotFound) && (pr.Parent == nil || at.at != "") {
		return l.notFound(ctx, pr, at, err)
	} else if errors.Is(err, loaders.ErrNotFound) {
		if l.optional {
			return loaders.Page{}, nil
		}
		return loaders.Page{}, fmt.Errorf("%w; if that is ordinary, set optional: true on the collection", err)
	} else if err != nil {
		return loaders.Page{}, err
	}

	page := loaders.Page{NotModified: resp.NotModified, SourceTime: resp.SourceTime}
	facts := saved.Facts
	if !resp.NotModified {
		facts = l.readBody(doc)
		if page.Records, err = l.pageRecords(resp, doc, facts, pr.Parent != nil); err != nil {
			return loaders.Page{}, err
		}
		if pr.Parent != nil && slices.Contains(l.key, parentID) {
			addParent(page.Records, pr.Parent.ID)
		}
		l.readRecords(&facts, page.Records, l.key)
		l.checkTimes(ctx, resp, page.Records)
	}
	if err := l.readLinks(&facts, l.client, resp); err != nil {
		return loaders.Page{}, err
	}
	if at.at == "" && facts.Next == "" && facts.Count > 0 && !l.counts() {
		facts.Unread = strings.Trim(l.client.Excerpt([]byte(signOfMore(doc, l.records, facts.Count))), "`")
	}
	step, err := l.advance(at, facts)
	if err != nil {
		return loaders.Page{}, permanentf("%s: %w", resp.Request, err)
	}
	if step.missed {
		page.Missed = fmt.Sprintf("%s: %s; mend pagination, or give it the type none to keep only this page", resp.Request, step.doubt)
	} else if step.doubt != "" {
		loaders.SessionFrom(ctx).Warn(fmt.Sprintf("%s: %s; no record is deleted for being absent", resp.Request, step.doubt))
	}
	page.Partial = step.doubt != "" || doc.root.IsObject() && !isSet(doc.root) && at.at == ""
	// A total that changes tells the engine that pages have shifted. After a cursor
	// it may count only what is left, and in a 304 a header's may be out of date.
	if (at.at == "" || l.counts() || l.followsLinks()) && (!resp.NotModified || facts.Total != nil) {
		page.Total = facts.total()
	}
	if step.next != nil {
		runs := []cursor{*step.next}
		if at.at == "" {
			runs = l.split(*step.next, facts, req, pr.MaxSplit)
		}
		page.Next = runs[0].String()
		for _, run := range runs[1:] {
			page.Split = append(page.Split, run.String())
		}
	}
	switch {
	case resp.NotModified:
		page.Validator = pr.Validator
	case resp.Validator != "" && !page.Partial:
		page.Validator = l.validator(identity, resp.Validator, at, facts, step)
	}
	return page, nil
}

func (l *lister) pageRequest(pr loaders.PageRequest, at cursor) (httpapi.Request, error) {
	since := sinceValue(l.sinceFormat, pr.Since, l.zone, l.sinceField)
	v := values{"since": since}
	if pr.Parent != nil {
		var err error
		if v, err = l.binding.values(*pr.Parent); err != nil {
			return httpapi.Request{}, err
		}
	}
	req, err := l.request(v)
	if err == nil && pr.Since != nil {
		err = l.since.set(&req, since.json())
	}
	if err == nil && l.size > 0 {
		err = l.sizeParam.set(&req, strconv.Itoa(l.size))
	}
	switch {
	case err != nil:
	case l.followsLinks() && at.at != "":
		req.Path, req.Query = at.at, nil
	case l.counts():
		err = l.position.set(&req, strconv.FormatInt(l.number(at), 10))
	case at.at != "":
		err = l.position.set(&req, at.at)
	}
	return req, err
}

func (l *lister) pageRecords(resp *httpapi.Response, doc document, f facts, collection bool) ([]json.RawMessage, error) {
	found := doc.get(l.records.within)
	if !found.IsArray() && (!found.IsObject() || !l.records.spread) {
		// Encoders write an empty list as null, or leave it out and only say so elsewhere.
		empty := found.Exists() && found.Type == gjson.Null || len(resp.Body) == 0 ||
			doc.root.IsObject() && !isSet(doc.root) ||
			!found.Exists() && arrayPath(doc.root, 3) == "" && (f.More == no || f.Total != nil && *f.Total == 0)
		if !empty || reportsFailure(doc) {
			return nil, l.noRecords(resp, doc, "an array of records")
		}
		return nil, nil
	}
	records := l.records.slice(doc, found, l.key, l.size)
	if len(records) == 0 && reportsFailure(doc) {
		return nil, l.noRecords(resp, doc, "an array of records")
	}
	if collection && len(l.key) == 1 && !slices.ContainsFunc(records, func(r json.RawMessage) bool { return !isID(parse(r)) }) {
		for i, id := range records {
			records[i] = withMember(gjson.Result{}, l.key[0], string(id))
		}
	}
	return records, nil
}

// checkTimes warns of an incremental list that would be read whole at every sync.
func (l *lister) checkTimes(ctx context.Context, resp *httpapi.Response, records []json.RawMessage) {
	if l.sinceField == "" || len(records) == 0 {
		return
	}
	for path := range strings.SplitSeq(l.sinceField, "|") {
		if slices.ContainsFunc(records, func(r json.RawMessage) bool { return lookup(parse(r), path).Exists() }) {
			return
		}
	}
	loaders.SessionFrom(ctx).Warn(fmt.Sprintf("%s: no record of a page has %q; check incremental.field", resp.Request, l.sinceField))
}

// notFound handles a 404 for a page. Some servers answer so past the end, but a
// lost page looks the same; only if the one after it is missing too has the
// list ended.
func (l *lister) notFound(ctx context.Context, pr loaders.PageRequest, at cursor, cause error) (loaders.Page, error) {
	failure := permanentf("%s", cause) // not ErrNotFound: no ref is missing
	if !l.counts() || at.at == "" || at.Promised {
		return loaders.Page{}, failure
	}
	after := at
	after.at = strconv.FormatInt(l.number(at)+l.stride(at.Size), 10)
	req, err := l.pageRequest(pr, after)
	if err != nil {
		return loaders.Page{}, err
	}
	switch _, _, err = l.do(ctx, req); {
	case errors.Is(err, loaders.ErrNotFound):
		// After a full page, the missing one may still have been the last.
		return loaders.Page{Partial: !at.Short && (at.Steps > 1 || at.Size >= l.size)}, nil
	case err != nil:
		return loaders.Page{}, err
	}
	return loaders.Page{}, failure
}
