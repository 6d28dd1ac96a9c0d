package rest

import (
	"cmp"
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/freshet-sync/freshet/loaders"
)

// Write says how local edits of an entity reach the API. Edits of a kind that
// has no request here are refused.
type Write struct {
	// Create is a POST unless it names another method.
	Create *WriteEndpoint `yaml:"create"`
	// Update is a PATCH unless it names another method.
	Update *WriteEndpoint `yaml:"update"`
	// Delete is a DELETE unless it names another method.
	Delete *WriteEndpoint `yaml:"delete"`
	// ConfirmOver holds a transaction that edits more rows until it is confirmed.
	ConfirmOver *int `yaml:"confirm_over"`
	// Conflict replaces the source's strategy.
	Conflict loaders.Strategy `yaml:"conflict" enum:"auto_preserve,server_wins,client_wins,last_write_wins,merge,manual"`
	// DropUnresolved gives up an edit whose conflict stays unresolved.
	DropUnresolved bool `yaml:"drop_unresolved"`
	// Version is the dotted path of a value that changes with every write. An
	// update sends it back as the API gave it.
	Version string `yaml:"version"`
	// ChecksBase says that the API refuses an outdated Version or If-Match, so
	// that a record need not be read before it is written.
	ChecksBase bool `yaml:"checks_base"`
	// IdempotencyHeader carries an operation's key. Empty means both
	// Idempotency-Key and X-Idempotency-Key.
	IdempotencyHeader string `yaml:"idempotency_header"`
}

// WriteEndpoint describes the request for one kind of edit. It may hold {id}
// and any {field} of the record as placeholders.
type WriteEndpoint struct {
	// Path is appended to the base URL and may have a query.
	Path    string              `yaml:"path" shorthand:"true" required:"true"`
	Method  string              `yaml:"method"`
	Headers map[string]string   `yaml:"headers"`
	Query   map[string][]string `yaml:"query"`
	// Send is what an update sends: the changed fields, or the whole record.
	// The default is the record for PUT and the changes otherwise.
	Send string `yaml:"send" enum:"changes,record"`
	// Body is JSON to send with the fields.
	Body json.RawMessage `yaml:"body"`
	// Wrap is the dotted path in the body at which the fields go, beside what the
	// body has there. Empty means its top level. In GraphQL it names a variable,
	// or with "variables" makes each field one.
	Wrap string `yaml:"wrap"`
	// Records is the dotted path of the record in the answer. Empty means the
	// whole body, or else the place where get has it.
	Records string `yaml:"records"`
	// Responses are rules for its answers, asked before the source's.
	Responses []Response `yaml:"responses"`
}

func (s scope) write(at place, config Write, get *loaders.Loader) (*loaders.Write, error) {
	write := &loaders.Write{
		Version:        config.Version,
		ChecksBase:     config.ChecksBase,
		Conflict:       cmp.Or(config.Conflict, s.config.Conflict),
		DropUnresolved: config.DropUnresolved,
		ConfirmOver:    config.ConfirmOver,
	}
	if name := config.IdempotencyHeader; name != "" && !httpguts.ValidHeaderFieldName(name) {
		return nil, at.in("idempotency_header").errorf("must be the name of a header, such as Idempotency-Key")
	}
	var err error
	if get == nil && config.Update != nil {
		if get, err = s.impliedGet(at.in("update"), *config.Update); err != nil {
			return nil, err
		}
		if get != nil {
			write.Read = readThrough(get)
			if update := *config.Update; update.Records == "" && update.Wrap != "" {
				// Some APIs give a record in the wrapper in which they take it.
				update.Records = update.Wrap
				wrapped, _ := s.impliedGet(at.in("update"), update) // only its records differ from one that is valid
				write.Read = readEither(write.Read, readThrough(wrapped))
			}
		}
	}
	compile := func(kind loaders.OperationKind, method string, e *WriteEndpoint) sendFunc {
		if e == nil || err != nil {
			return nil
		}
		var w *writer
		if w, err = s.writer(at.in(string(kind)), kind, method, *e); err != nil {
			return nil
		}
		w.write, w.get = config, get
		write.Needs = append(write.Needs, w.binding.needs...)
		return w.send
	}
	write.Create = compile(loaders.Create, http.MethodPost, config.Create)
	write.Update = compile(loaders.Update, http.MethodPatch, config.Update)
	write.Delete = compile(loaders.Delete, http.MethodDelete, config.Delete)
	return write, err
}

func (s scope) writer(at place, kind loaders.OperationKind, method string, e WriteEndpoint) (*writer, error) {
	ep, err := s.endpoint(at, Endpoint{
		Path: e.Path, Method: cmp.Or(e.Method, method), Headers: e.Headers, Query: e.Query, Body: e.Body, Records: e.Records,
		Responses: e.Responses,
	})
	if err != nil {
		return nil, err
	}
	w := &writer{endpoint: ep, key: s.entity.key(), whole: e.Send == "record" || e.Send == "" && ep.method == http.MethodPut}
	w.recordAt = []string{ep.records.within}
	if e.Records == "" && s.entity.Get != nil {
		w.recordAt = append(w.recordAt, parseRecordsPath(s.entity.Get.Records).within)
	}
	switch {
	case e.Send != "" && e.Send != "record" && e.Send != "changes":
		return nil, at.in("send").errorf("unknown value %q; use changes or record", e.Send)
	case ep.method == http.MethodGet || ep.method == http.MethodHead:
		return nil, at.in("method").errorf("%s does not write; use POST, PUT, PATCH or DELETE", ep.method)
	case ep.body != nil && ep.body[0].raw != "{" && kind != loaders.Delete:
		return nil, at.in("body").errorf("must be a mapping, to take the record's fields")
	case ep.graphQL && e.Wrap == "" && kind != loaders.Delete:
		return nil, at.in("wrap").errorf("name the variable that takes the fields, as in wrap: input, or make each field one with wrap: variables")
	}
	if w.wrap, err = ep.param(at.in("wrap"), e.Wrap, "body"); err != nil {
		return nil, err
	}
	if ep.graphQL && e.Wrap == "variables" {
		w.wrap.name = e.Wrap
	}
	if w.binding, err = s.bind(ep, false); err != nil {
		return nil, err
	}
	// An update may carry its id in the whole record; nothing else names one.
	if len(ep.uses) == 0 && (kind == loaders.Delete || kind == loaders.Update && !w.whole) {
		return nil, at.in("path").errorf("is the same for every record; put {id} in the path, query or body")
	}
	return w, nil
}

// writtenTo returns the fields' paths in a write, for those that have their own.
func (e *Entity) writtenTo(at place) (map[string]string, error) {
	to := map[string]string{}
	add := func(at place, fields []Field) error {
		for _, f := range fields {
			if f.To == "" {
				continue
			}
			if slices.Contains(strings.Split(f.To, "."), "") {
				return at.in("fields", f.Name, "to").errorf("must be a key or a dotted path, such as status_id")
			}
			for other, path := range to {
				if strings.HasPrefix(path+".", f.To+".") || strings.HasPrefix(f.To, path+".") {
					return at.in("fields", f.Name, "to").errorf("would overwrite the field %s, which goes to %s; give each its own key", other, path)
				}
			}
			to[f.Name] = f.To
		}
		return nil
	}
	err := add(at, e.Fields)
	for _, l := range e.Loaders {
		err = cmp.Or(err, add(at.in("loaders", l.Name), l.Fields))
	}
	return to, err
}

// impliedGet returns a get of the address that an update patches or replaces,
// or nil if the update is a call of another kind.
func (s scope) impliedGet(at place, update WriteEndpoint) (*loaders.Loader, error) {
	method := strings.ToUpper(cmp.Or(update.Method, http.MethodPatch))
	if method != http.MethodPatch && method != http.MethodPut || !placeholderPattern.MatchString(update.Path) || strings.Contains(update.Path, "{ids") {
		return nil, nil
	}
	get, err := s.loader(at, Loader{Endpoint: Endpoint{Path: update.Path, Headers: update.Headers, Query: update.Query, Records: update.Records}})
	return &get, err
}
