package rest

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// answer is one page as the source gave it.
type answer struct {
	at       cursor
	req      httpapi.Request
	identity string // of req
	resp     *httpapi.Response
	records  []json.RawMessage
	facts    facts
	blank    bool // the body is {}
}

func (l *lister) page(ctx context.Context, pr loaders.PageRequest) (loaders.Page, error) {
	at, err := parseCursor(pr.Cursor)
	if err != nil {
		return loaders.Page{}, err
	}
	var a *answer
	if at.at == "" && l.origin != nil {
		a, err = l.firstPage(ctx, pr)
	} else {
		a, err = l.fetch(ctx, pr, at)
	}
	switch {
	case err == nil:
		return l.conclude(ctx, pr, a)
	case !errors.Is(err, loaders.ErrNotFound):
		return loaders.Page{}, err
	case pr.Parent == nil || at.at != "":
		return l.notFound(ctx, pr, at, err)
	case l.optional:
		return loaders.Page{}, nil
	}
	return loaders.Page{}, fmt.Errorf("%w; if that is ordinary, set optional: true on the collection", err)
}

// fetch asks for the page at a cursor, and reads its records and facts.
func (l *lister) fetch(ctx context.Context, pr loaders.PageRequest, at cursor) (*answer, error) {
	req, err := l.pageRequest(pr, at)
	if err != nil {
		return nil, err
	}
	a := &answer{at: at, req: req, identity: l.identify(req) + l.reading()}
	saved := parseValidator(pr.Validator, a.identity)
	req.Validator = saved.HTTP
	var doc document
	if a.resp, doc, err = l.read(ctx, req); err != nil {
		return nil, err
	}
	f := &a.facts
	if a.resp.Outcome == httpapi.Empty {
		f.More, f.IsFirst = no, true
		return a, nil
	}
	if *f = saved.Facts; !a.resp.NotModified {
		*f, a.blank = l.readBody(doc), doc.root.IsObject() && !isSet(doc.root)
		if a.records, err = l.pageRecords(a.resp, doc, *f, pr.Parent != nil); err != nil {
			return nil, err
		}
		if pr.Parent != nil && slices.Contains(l.key, parentID) {
			addParent(a.records, pr.Parent.ID)
		}
		l.readRecords(f, a.records, l.key)
		l.readSigns(a, readEnvelope(doc, l.records))
	}
	if err := l.readLinks(f, l.client, a.resp); err != nil {
		return nil, err
	}
	switch f.Bounded = pr.Since != nil; {
	case f.Next == "":
	case l.followsLinks():
		own, _ := l.client.Link(a.resp, "") // the request's own URL is valid
		f.Self = f.Next == at.at || sameLink(f.Next, own)
	case l.next != "":
		f.Self = f.Next == at.at || scalarText(gjson.Parse(f.Next)) == a.asked(l.position.name)
	}
	return a, nil
}

// asked returns a parameter of the request's query.
func (a *answer) asked(name string) string {
	return cmp.Or(a.req.Query.Get(name), linkParams(a.req.Path).Get(name))
}

// readSigns adds to a page's facts what its answer says without being asked.
func (l *lister) readSigns(a *answer, e envelope) {
	f, first := &a.facts, a.at.at == ""
	f.Signs = e.signs()
	f.IsFirst, f.Ends = f.Signs.first, f.Signs.last
	inHeader, cut := readRange(a.resp.Status, a.resp.Header)
	if cut {
		f.Signs.cut = "HTTP 206"
	}
	for _, path := range []*string{&f.Signs.more, &f.Signs.next, &f.Signs.cut, &f.Signs.incomplete} {
		if *path != "" {
			*path = strings.Trim(l.client.Excerpt([]byte(*path)), "`")
		}
	}
	if f.Total == nil && !l.noTotal {
		var sample []json.RawMessage
		if first {
			sample = a.records
		}
		// A number below the page's length counts something else, such as pages.
		if total := cmp.Or(e.total(l.records, sample, a.asked), inHeader); total != nil && *total >= int64(f.Count) {
			f.Stated = total
		}
	}
	if first && l.kind == "offset" && !l.started {
		name := bare(l.position.name)
		f.FromOne = slices.ContainsFunc(e.notes, func(n note) bool { return n.near && n.name == name && scalarText(n.value) == "1" })
	}
}

// conclude decides what an answer means for its pass.
func (l *lister) conclude(ctx context.Context, pr loaders.PageRequest, a *answer) (loaders.Page, error) {
	at, f, resp := a.at, a.facts, a.resp
	if f.FromOne {
		at.Shift = 1
	}
	step, err := l.advance(at, f)
	if err != nil {
		return loaders.Page{}, permanentf("%s: %w", resp.Request, err)
	}
	if step.unsure && !resp.NotModified {
		err = l.confirmEnd(ctx, pr, a)
	} else if step.short && l.origin != nil {
		err = l.doubtStart(ctx)
	}
	if err != nil {
		return loaders.Page{}, err
	}
	l.checkTimes(ctx, resp, a.records)

	page := loaders.Page{Records: a.records, NotModified: resp.NotModified, SourceTime: resp.SourceTime, Total: l.passTotal(at, f, step)}
	switch {
	case f.Signs.incomplete != "":
		page.Missed = fmt.Sprintf("%s: the source left records out, as %q shows; narrow the request, or have it made again with responses",
			resp.Request, f.Signs.incomplete)
	case step.doubt != "" && l.onePage:
		loaders.SessionFrom(ctx).Warn(fmt.Sprintf("%s: %s; no record is deleted for being absent", resp.Request, step.doubt))
	case step.doubt != "":
		page.Missed = fmt.Sprintf("%s: %s; mend pagination, or give it the type none to keep only the first page", resp.Request, step.doubt)
	}
	page.Partial = page.Missed != "" || step.doubt != "" || a.blank && at.at == ""
	if step.next != nil {
		runs := []cursor{*step.next}
		if at.at == "" {
			runs = l.split(*step.next, f, a.req, pr.MaxSplit)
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
		page.Validator = l.validator(a.identity, resp.Validator, at, f, step)
	}
	return page, nil
}

// confirmEnd asks again for a full page that names itself as the next. A server
// that keeps the position itself, as for a scroll, then gives other records.
func (l *lister) confirmEnd(ctx context.Context, pr loaders.PageRequest, a *answer) error {
	pr.Validator = ""
	again, err := l.fetch(ctx, pr, a.at)
	switch {
	case errors.Is(err, loaders.ErrNotFound):
		return permanentf("%s", err) // no ref is missing
	case err == nil && len(again.records) > 0 && l.common(a.records, again.records) == 0:
		return permanentf("%s: %w", a.resp.Request, errCursorRepeats)
	}
	return err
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
	after.at = l.spell(l.number(at) + l.stride(at.Size))
	req, err := l.pageRequest(pr, after)
	if err != nil {
		return loaders.Page{}, err
	}
	switch _, _, err = l.read(ctx, req); {
	case errors.Is(err, loaders.ErrNotFound):
		// After a full page, the missing one may still have been the last.
		return loaders.Page{Partial: !at.Short && (at.Steps > 1 || at.Size >= l.size)}, nil
	case err != nil:
		return loaders.Page{}, err
	}
	return loaders.Page{}, failure
}
