// Package probe works out a rest source from the URL of one of its lists. It
// guesses from the first answer, and keeps a guess only if a further request
// bears it out. It sends only GET requests, to that URL's origin.
package probe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"

	"github.com/freshet-sync/freshet/loaders/rest"
)

// Request says what to probe.
type Request struct {
	URL string
	// Headers are "Name: value". A value may refer to a variable as ${NAME}.
	Headers []string
	// TokenVariable names the environment variable that holds a bearer token.
	TokenVariable string
	// Source and Entity are taken from the URL when empty.
	Source, Entity string
}

// ErrBadRequest is wrapped by the error for a mistake in the Request.
var ErrBadRequest = errors.New("bad request")

type badRequest string

func (e badRequest) Error() string { return string(e) }
func (badRequest) Unwrap() error   { return ErrBadRequest }

// Result is what the probe found. It holds no secret.
type Result struct {
	Source, Entity string
	// Records is the dotted path of the records; empty for the whole body.
	Records string
	// ID holds the paths of the id's parts. It is empty if none was found, and
	// the configuration then needs editing.
	ID         []string
	Pagination rest.Pagination
	// FirstPageOnly says that the list has further pages and that no way to them
	// was found. The configuration then needs editing too.
	FirstPageOnly bool
	// Timezone is that of the times without one, if the records leave no other.
	Timezone string
	// Get is the path of one record, if the API has one, and GetRecords the
	// record's place in that answer.
	Get, GetRecords string
	Fields          []Field
	// Sampled is the number of records seen, and Requests that of requests made.
	Sampled, Requests int
	// Unset names the variables that the configuration needs and the
	// environment lacks.
	Unset []Variable
	// Doubts say what could not be worked out, and what to do about it.
	Doubts []string

	baseURL, path string
	timezoneGuess string
	credentials   credentials
}

// prober holds one probe's state.
type prober struct {
	*client
	result *Result
	// query is that of the list, without a place in it; given is as it was typed.
	query, given url.Values
	first        *page
	answers      map[string]*page // by query, so that none is asked twice
}

// Probe asks the API and returns a description of it.
func Probe(ctx context.Context, request Request) (*Result, error) {
	target, err := parseURL(request.URL)
	if err != nil {
		return nil, err
	}
	r := &Result{Source: cmp.Or(request.Source, sourceName(target)), Entity: cmp.Or(request.Entity, entityName(target))}
	secrets := &vault{prefix: r.Source}
	c, err := newClient(target, request, secrets, &r.credentials)
	if err != nil {
		return nil, err
	}
	defer c.http.CloseIdleConnections()
	p := &prober{client: c, result: r, given: target.Query(), query: withoutPlace(target.Query()), answers: map[string]*page{}}
	if err := p.readFirstPage(ctx); err != nil {
		return nil, errors.New(secrets.redact(err.Error()))
	}
	if len(p.first.records) == 0 {
		p.doubt("The list is empty, so its id and pagination are unknown. Run init again when it has records, or set them by hand.")
		r.ID = []string{"id"}
	} else {
		p.findID(p.first.records)
		p.findPagination(ctx)
		p.findGet(ctx)
		p.findZone()
		r.Fields, r.Sampled = findFields(p.first.records, r.ID), len(p.first.records)
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if p.stopped != nil {
		p.doubt("Probing stopped early, so check the pagination and get: %s.", p.stopped)
	}
	r.Requests, r.Unset = p.requests, secrets.unset
	r.baseURL, r.path = splitURL(target, p.query, secrets)
	r.hideEchoes(secrets)
	return r, nil
}

func (p *prober) doubt(format string, args ...any) {
	p.result.Doubts = append(p.result.Doubts, fmt.Sprintf(format, args...))
}

func (p *prober) readFirstPage(ctx context.Context) error {
	first, err := p.get(ctx, "", p.query)
	if _, refused := errors.AsType[*statusError](err); refused && len(p.query) < len(p.given) {
		// Some APIs insist on a page number.
		p.query = atStart(p.given)
		first, err = p.get(ctx, "", p.query)
	}
	if err != nil {
		return err
	}
	lists := findLists(first.body, p.result.Entity)
	if len(lists) == 0 {
		return fmt.Errorf("%s has no list of records; give the URL of a list of JSON objects, such as /users and not /users/1. The answer begins %s",
			p.target.Redacted(), p.excerpt([]byte(first.body.Raw)))
	}
	if len(lists) > 1 && !lists[0].named {
		p.doubt("The answer has several lists. Freshet took the longest, %s; if you meant %s, change records.", lists[0].path, lists[1].path)
	}
	p.first, p.result.Records = first, lists[0].path
	first.readRecords(p.result.Records)
	for name := range p.query {
		if isAmong(name, pageParams) && p.query.Get(name) == "1" {
			if zero := p.fetch(ctx, "0", name); len(p.ids(zero)) > 0 && !begins(p.ids(zero), p.ids(first)) {
				p.query.Set(name, "0")
				p.first = zero
			}
		}
	}
	return nil
}

// hideEchoes guards against an API that repeats a credential in its answers.
func (r *Result) hideEchoes(secrets *vault) {
	for i := range r.Doubts {
		r.Doubts[i] = secrets.redact(r.Doubts[i])
	}
	for i := range r.Fields {
		r.Fields[i].Name = secrets.redact(r.Fields[i].Name)
	}
	r.Entity, r.Get = secrets.redact(r.Entity), secrets.refer(r.Get)
}
