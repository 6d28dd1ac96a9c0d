package rest

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// Source compiles the configuration, calling no server. A mistake is returned
// as a *loaders.DefinitionError.
func (c Config) Source(name string) (loaders.Source, error) {
	client, err := httpapi.New(httpapi.Config{
		BaseURL: c.BaseURL, Auth: c.Auth, Headers: c.Headers, Query: c.Query,
		Timeout: c.Timeout, CAFile: c.CAFile, MaxResponseMB: c.MaxResponseMB,
	})
	if err := cmp.Or(err, c.Conflict.Validate("conflict")); err != nil {
		return loaders.Source{}, err
	}
	zone, err := c.zone()
	if err != nil {
		return loaders.Source{}, err
	}
	rules, err := httpapi.CompileRules(c.Responses, "responses")
	if err != nil {
		return loaders.Source{}, err
	}
	source := loaders.Source{Name: name, Account: client.Account(), Timezone: zone}
	for _, e := range c.Entities {
		entity, err := scope{config: &c, client: client, rules: rules, zone: zone, entity: &e}.compile()
		if err != nil {
			return loaders.Source{}, err
		}
		source.Entities = append(source.Entities, entity)
	}
	if err := source.Validate(); err != nil {
		return loaders.Source{}, err
	}
	return source, nil
}

// scope is the entity whose requests are being compiled.
type scope struct {
	config *Config
	client *httpapi.Client
	rules  httpapi.Rules
	zone   *time.Location // nil if the source names none
	entity *Entity
}

func (s scope) compile() (loaders.Entity, error) {
	e, at := s.entity, place{"entities", s.entity.Name}
	entity := loaders.Entity{Name: e.Name, Key: e.ID, Fields: fields(e.Fields), Absent: e.Absent, AllowMassDelete: e.AllowMassDelete}
	var err error
	if e.Deleted != nil {
		if entity.Tombstone = e.Deleted.Field; entity.Tombstone == "" {
			return entity, at.in("deleted").errorf("name the field that marks a deleted record, as in {field: deleted_at}")
		}
	}
	if e.List != nil {
		if entity.List, err = s.list(at.in("list"), *e.List); err != nil {
			return entity, err
		}
	}
	if e.Get != nil {
		get, err := s.loader(at.in("get"), Loader{Endpoint: e.Get.Endpoint, BatchSize: e.Get.BatchSize})
		if err != nil {
			return entity, err
		}
		entity.Get = &get
	}
	for _, l := range e.Loaders {
		loader, err := s.loader(at.in("loaders", l.Name), l)
		if err != nil {
			return entity, err
		}
		entity.Loaders = append(entity.Loaders, loader)
	}
	for _, c := range e.Collections {
		collection, err := s.collection(at.in("collections", c.Name), c)
		if err != nil {
			return entity, err
		}
		entity.Collections = append(entity.Collections, collection)
	}
	if e.Write != nil {
		if entity.Write, err = s.write(at.in("write"), *e.Write, entity.Get); err == nil {
			entity.Write.To, err = e.writtenTo(at)
		}
	}
	return entity, err
}

func (s scope) ttl(e Endpoint) time.Duration {
	return *cmp.Or(e.TTL, s.entity.TTL, &s.config.TTL)
}

// isChild reports whether a collection has the entity's records as its children.
func (s scope) isChild() bool {
	return slices.ContainsFunc(s.config.Entities, func(e Entity) bool {
		return slices.ContainsFunc(e.Collections, func(c Collection) bool { return c.children() == s.entity.Name })
	})
}

func (c Collection) children() string { return cmp.Or(c.Entity, c.Name) }

// key returns the dotted paths of the id's parts.
func (e *Entity) key() []string {
	if len(e.ID) == 0 {
		return []string{"id"}
	}
	return e.ID
}

func fields(declared []Field) []loaders.Field {
	var out []loaders.Field
	for _, f := range declared {
		out = append(out, loaders.Field{
			Name: f.Name, Type: loaders.Type(strings.ToLower(f.Type)), From: f.From, TTL: f.TTL, Static: f.Static, Ref: f.Ref,
		})
	}
	return out
}

// place is a path of keys in a source's definition.
type place []string

func (p place) in(keys ...string) place { return slices.Concat(p, keys) }

func (p place) errorf(format string, args ...any) error {
	return &loaders.DefinitionError{Path: p, Problem: fmt.Sprintf(format, args...)}
}

// permanentf returns a failure that the same request would meet again.
func permanentf(format string, args ...any) error {
	return loaders.Permanent(fmt.Errorf(format, args...))
}
