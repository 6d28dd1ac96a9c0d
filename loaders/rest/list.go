package rest

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// lister serves a list or a collection.
type lister struct {
	*endpoint
	paging
	key []string // of the records
	// origin is set for numbered pages without a start.
	origin *origin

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
	if l.kind == "page" && !l.started {
		l.origin = &origin{key: "start:" + ep.revision(l.describe(), s.client.Account())}
	}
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
