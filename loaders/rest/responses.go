package rest

import (
	"context"
	"fmt"
	"slices"

	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

func (e *endpoint) setRules(at place, own []Response, source httpapi.Rules) (err error) {
	e.sourceRules = source
	e.ownRules, err = httpapi.CompileRules(own, at...)
	// Only these rules decide what a row holds.
	for _, r := range slices.Concat(e.ownRules, source) {
		if r.Then == httpapi.Empty || r.Then == httpapi.Accept {
			e.asks = append(e.asks, fmt.Sprint(r.Status, r.When, r.Then))
		}
	}
	return err
}

// read makes a request that changes nothing, whatever its method.
func (e *endpoint) read(ctx context.Context, req httpapi.Request) (*httpapi.Response, document, error) {
	req.Reads, req.Rules = true, slices.Concat(e.ownRules, e.sourceRules)
	return e.call(ctx, req)
}

// do makes a write. Only a rule of its own can make an edit count as taken, or
// its record as gone: the source's are written with reads in mind.
func (e *endpoint) do(ctx context.Context, req httpapi.Request) (*httpapi.Response, document, error) {
	req.Rules = slices.Concat(e.ownRules, e.sourceRules.Without(httpapi.Accept, httpapi.Empty, httpapi.Gone))
	return e.call(ctx, req)
}

// call takes a GraphQL error for a failure, unless a rule has decided.
func (e *endpoint) call(ctx context.Context, req httpapi.Request) (*httpapi.Response, document, error) {
	resp, err := e.client.Do(ctx, req)
	if err != nil {
		return nil, document{}, err
	}
	doc := parseDocument(resp.Body, resp.Parts)
	if doc.accepted = resp.Outcome != ""; e.graphQL && !doc.accepted {
		err = e.graphQLError(resp, doc)
	}
	return resp, doc, err
}
