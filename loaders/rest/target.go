package rest

import (
	"slices"
	"strings"

	"github.com/freshet-sync/freshet/loaders"
)

// binding says where a request's placeholders find their values in a target.
type binding struct {
	keyParts map[string]int    // placeholder to place in the id
	fields   map[string]string // placeholder to name in Target.Fields
	needs    []string
	headers  map[string]template
}

// bind resolves the placeholders of a request about single records. With
// ownIsParent, {parent.x} is the record's own x unless it has a parent itself.
func (s scope) bind(e *endpoint, ownIsParent bool) (binding, error) {
	b := binding{keyParts: map[string]int{}, fields: map[string]string{}, headers: e.headers}
	key := s.entity.key()
	for _, u := range e.uses {
		name := u.name
		if field, ok := strings.CutPrefix(name, "parent."); ok && !s.isChild() && !slices.Contains(key, name) {
			if !ownIsParent {
				return b, u.at.errorf("%s needs a parent, but no collection has entity: %s", u.text, s.entity.Name)
			}
			name = field
		}
		part := slices.IndexFunc(key, func(path string) bool { return path == name || fold(path) == fold(name) && name != "id" })
		switch {
		case name == "ids":
			return b, u.at.errorf("{ids} is only for loaders and get; use {id}")
		case part >= 0:
			b.keyParts[u.name] = part
		case name == "id" && len(key) == 1:
			b.keyParts[u.name] = 0
		case name == "id":
			return b, u.at.errorf("the id has several parts; use {%s} in place of {id}", strings.Join(key, "}, {"))
		default:
			b.fields[u.name] = name
			b.needs = append(b.needs, name)
		}
	}
	return b, nil
}

// fold lets a part of the id be named by its column, too.
func fold(name string) string {
	return strings.ToLower(strings.NewReplacer("_", "", ".", "", "-", "").Replace(name))
}

func (b binding) values(target loaders.Target) (values, error) {
	key := target.Key
	if len(key) == 0 {
		key = []string{target.ID}
	}
	v := make(values, len(b.keyParts)+len(b.fields))
	for name, part := range b.keyParts {
		if part >= len(key) {
			return nil, permanentf("the id %q has no part {%s}", target.ID, name)
		}
		v[name] = value{texts: key[part : part+1]}
	}
	for name, field := range b.fields {
		text, ok := target.Fields[field]
		if !ok {
			return nil, permanentf("{%s} has no value for this record", name)
		}
		v[name] = value{texts: []string{text}}
	}
	for _, header := range b.headers {
		if err := header.check(v); err != nil {
			return nil, err
		}
	}
	return v, nil
}
