package rest

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

const defaultBatchSize = 50

// refLoader serves a named loader or, if it has no name, an entity's get.
type refLoader struct {
	*endpoint
	config  Loader
	binding binding
	key     []string // of the records in its answers
	// envelopes are the keys under which an answer is likely to hold its record.
	envelopes []string
}

func (s scope) loader(at place, config Loader) (loaders.Loader, error) {
	ep, err := s.endpoint(at, config.Endpoint)
	if err != nil {
		return loaders.Loader{}, err
	}
	l := &refLoader{endpoint: ep, config: config, key: s.entity.key()}
	if config.Name == "" {
		// A record cannot be empty, and a rule for lists must not delete one.
		ep.sourceRules = ep.sourceRules.Without(httpapi.Empty)
		if len(ep.ownRules.Without(httpapi.Empty)) < len(ep.ownRules) {
			return loaders.Loader{}, at.in("responses").errorf("get cannot be empty; use gone to delete the record, or fail to keep it")
		}
	}
	entity := strings.ToLower(s.entity.Name)
	l.envelopes = []string{
		"data", "result", "item", "record", strings.ToLower(config.Name),
		entity, strings.TrimSuffix(entity, "s"), strings.TrimSuffix(entity, "es"), strings.TrimSuffix(entity, "ies") + "y",
	}
	if len(config.ID) > 0 {
		l.key = config.ID
	}
	loader := loaders.Loader{
		Name: config.Name, TTL: s.ttl(config.Endpoint), Fields: fields(config.Fields),
		Optional: config.Optional, Revision: ep.revision(config.ID...),
	}
	switch {
	case config.BatchSize < 0:
		return loader, at.in("batch_size").errorf("must not be negative")
	case len(ep.uses) == 0:
		return loader, at.in("path").errorf("asks the same for every record; put {id} or {ids} in the path, query or body")
	case !ep.has("ids") && config.BatchSize > 1:
		return loader, at.in("batch_size").errorf("needs {ids} in the path, query or body")
	case !ep.has("ids"):
		l.binding, err = s.bind(ep, false)
		loader.Needs, loader.Load = l.binding.needs, l.loadOne
		return loader, err
	case len(s.entity.key()) > 1 || len(l.key) > 1:
		return loader, at.errorf("{ids} cannot hold an id of several parts; load one record per request")
	}
	for _, u := range ep.uses {
		if u.name != "ids" {
			return loader, u.at.errorf("%s differs between the records of a batch; use it or {ids}, not both", u.text)
		}
	}
	loader.BatchSize, loader.Load = cmp.Or(config.BatchSize, defaultBatchSize), l.loadBatch
	return loader, nil
}

func (l *refLoader) loadOne(ctx context.Context, targets []loaders.Target) ([]loaders.Answer, error) {
	if len(targets) != 1 {
		return nil, permanentf("this loader takes one ref per call, not %d", len(targets))
	}
	target := targets[0]
	v, err := l.binding.values(target)
	if err != nil {
		return nil, err
	}
	req, err := l.request(v)
	if err != nil {
		return nil, err
	}
	identity := l.identify(req)
	if validator, ok := strings.CutPrefix(target.Validator, identity); ok {
		req.Validator = validator
	}
	resp, doc, err := l.read(ctx, req)
	if err != nil {
		return nil, err
	}
	if resp.Outcome == httpapi.Empty {
		return l.blank(targets), nil
	}
	answer := loaders.Answer{ID: target.ID, NotModified: resp.NotModified}
	if resp.Validator != "" {
		answer.Validator = identity + resp.Validator
	}
	if !resp.NotModified {
		if answer.Record, err = l.onlyRecord(resp, doc, target); err != nil {
			return nil, err
		}
		if err := l.checkEnvelope(resp, parse(answer.Record), target); err != nil {
			return nil, err
		}
	}
	return []loaders.Answer{answer}, nil
}

// blank returns answers with null in all the loader's fields.
func (l *refLoader) blank(targets []loaders.Target) []loaders.Answer {
	nulls := map[string]any{}
	for _, f := range l.config.Fields {
		nulls[cmp.Or(f.From, f.Name)] = nil
	}
	record, _ := json.Marshal(nulls) // only strings and nulls
	answers := make([]loaders.Answer, len(targets))
	for i, target := range targets {
		answers[i] = loaders.Answer{ID: target.ID, Record: record}
	}
	return answers
}

// onlyRecord finds the record in an answer about one ref.
func (l *refLoader) onlyRecord(resp *httpapi.Response, doc document, target loaders.Target) (json.RawMessage, error) {
	found, isGet := doc.get(l.records.within), l.config.Name == ""
	notFound := fmt.Errorf("%s: the answer holds no record: %w", resp.Request, loaders.ErrNotFound)
	switch {
	case found.IsObject():
		found = l.records.record(found)
		// An error under a 200 must not count as a record without changes.
		if found.IsObject() && (l.isRecord(found) || !reportsFailure(doc) && (!isGet || isSet(found))) {
			return rawMessage(found), nil
		}
	case reportsFailure(doc):
	case found.Type == gjson.Null:
		// Only GraphQL says "no such record" with null. From get that deletes it.
		if (found.Exists() || len(resp.Body) == 0) && (!isGet || l.graphQL) {
			return nil, notFound
		}
	case l.takesWhole(found):
		return withMember(gjson.Result{}, l.config.Fields[0].Name, string(rawMessage(found))), nil
	case found.IsArray():
		elements := found.Array()
		if len(elements) == 0 {
			return nil, notFound
		}
		for _, element := range elements {
			record := l.records.record(element)
			if record.IsObject() && (len(elements) == 1 && !isGet || l.hasKey(record, target)) {
				return rawMessage(record), nil
			}
		}
	}
	return nil, l.noRecords(resp, doc, "the record")
}

// isRecord reports whether an object has the id or one of the loader's fields.
func (l *refLoader) isRecord(object gjson.Result) bool {
	return lookup(object, l.key[0]).Exists() || l.hasField(object)
}

func (l *refLoader) hasField(object gjson.Result) bool {
	return slices.ContainsFunc(l.config.Fields, func(f Field) bool { return lookup(object, cmp.Or(f.From, f.Name)).Exists() })
}

// checkEnvelope refuses an object that only wraps the record, since storing it
// would make fields fresh that it does not supply.
func (l *refLoader) checkEnvelope(resp *httpapi.Response, object gjson.Result, target loaders.Target) error {
	if l.isRecord(object) {
		return nil
	}
	members := object.Map()
	for _, key := range slices.Sorted(maps.Keys(members)) {
		inner := members[key]
		// Beside other keys, an object with the same id may just be a related record.
		content := len(members) == 1 || slices.Contains(l.envelopes, strings.ToLower(key))
		if content && (l.hasField(inner) || l.config.Name == "" && l.hasKey(inner, target)) {
			path := strings.Trim(l.client.Excerpt([]byte(key)), "`")
			if l.records.within != "" {
				path = l.records.within + "." + path
			}
			return permanentf("%s: the answer only wraps the record; try records: %s", resp.Request, path)
		}
	}
	return nil
}

// takesWhole reports whether a value that is no object is itself the value of
// the loader's only field.
func (l *refLoader) takesWhole(v gjson.Result) bool {
	if len(l.config.Fields) != 1 || l.config.Fields[0].From != "" || v.IsObject() {
		return false
	}
	f := l.config.Fields[0]
	return !v.IsArray() || (f.Type == "" || strings.EqualFold(f.Type, "json")) && !lookup(v, "0."+f.Name).Exists()
}

func (l *refLoader) hasKey(record gjson.Result, target loaders.Target) bool {
	key := target.Key
	if len(key) == 0 {
		key = []string{target.ID}
	}
	return slices.EqualFunc(l.key, key, func(path, part string) bool { return scalarText(lookup(record, path)) == part })
}

func (l *refLoader) loadBatch(ctx context.Context, targets []loaders.Target) ([]loaders.Answer, error) {
	ids := make([]string, len(targets))
	for i, target := range targets {
		ids[i] = target.ID
	}
	req, err := l.request(values{"ids": {texts: ids}})
	if err != nil {
		return nil, err
	}
	resp, doc, err := l.read(ctx, req)
	if errors.Is(err, loaders.ErrNotFound) && len(ids) > 1 {
		// It does not say which of the refs is missing, or whether the path is.
		return nil, permanentf("%s", err)
	} else if err != nil {
		return nil, err
	}
	if resp.Outcome == httpapi.Empty {
		return l.blank(targets), nil
	}
	records, err := l.byID(resp, doc, ids)
	if err != nil {
		return nil, err
	}
	paged := l.isPart(resp, doc, len(records))
	answers := make([]loaders.Answer, len(ids))
	for i, id := range ids {
		answers[i] = loaders.Answer{ID: id, Record: records[id]}
		switch {
		case records[id] != nil:
		case paged:
			answers[i].Err = permanentf("%s: the answer has further pages; lower batch_size", resp.Request)
		case strings.Contains(id, ",") && l.joinsIDs():
			answers[i].Err = permanentf("%s: the source may have taken the comma in the id for a separator", resp.Request)
		default:
			answers[i].Err = fmt.Errorf("%s: left out of the answer: %w", resp.Request, loaders.ErrNotFound)
		}
	}
	return answers, nil
}

// isPart reports whether a batch's answer says that it lacks some of its records.
func (l *refLoader) isPart(resp *httpapi.Response, doc document, count int) bool {
	e := readEnvelope(doc, l.records)
	s := e.signs()
	inHeader, cut := readRange(resp.Status, resp.Header)
	total := cmp.Or(e.total(l.records, nil, func(string) string { return "" }), headerTotal(resp.Header), inHeader, new(int64))
	// A total above the batch's size counts more than was asked for.
	short := *total > int64(count) && *total <= int64(cmp.Or(l.config.BatchSize, defaultBatchSize)) && isUsualSize(count) && count > 0
	return cut || short || cmp.Or(s.more, s.cut, s.incomplete, parseLinks(resp.Header)["next"]) != "" || isSet(doc.get("has_more")) ||
		s.next != "" && isUsualSize(count) && count > 0
}

// joinsIDs reports whether the request separates its ids with commas.
func (l *refLoader) joinsIDs() bool {
	return l.uses[0].form != "each" && !slices.ContainsFunc(l.body, func(b bodyPiece) bool { return b.element && len(b.text) == 1 })
}

// byID finds the records in an array, or in an object keyed by id. An answer
// that it cannot read is an error, never a batch of missing refs.
func (l *refLoader) byID(resp *httpapi.Response, doc document, ids []string) (map[string]json.RawMessage, error) {
	found := doc.get(l.records.within)
	if id := lookup(found, l.key[0]); found.IsObject() && len(ids) == 1 && isID(id) && scalarText(id) == ids[0] {
		return map[string]json.RawMessage{ids[0]: rawMessage(found)}, nil
	}
	if found.Type != gjson.JSON || !isSet(found) && reportsFailure(doc) {
		return nil, l.noRecords(resp, doc, "an array of records")
	}
	records := make(map[string]json.RawMessage, len(ids))
	keyed, nameless := found.IsObject(), false
	found.ForEach(func(name, element gjson.Result) bool {
		record := l.records.record(element)
		switch id := lookup(record, l.key[0]); {
		case record.Type == gjson.Null && keyed:
			records[name.Str] = nil
		case record.Type == gjson.Null:
		case keyed && l.takesWhole(record):
			records[name.Str] = withMember(gjson.Result{}, l.config.Fields[0].Name, record.Raw)
		case keyed && record.IsObject():
			records[name.Str] = rawMessage(record)
		case !keyed && isID(id):
			records[scalarText(id)] = rawMessage(record)
		default:
			nameless = true
		}
		return true
	})
	answered := slices.ContainsFunc(ids, func(id string) bool { _, ok := records[id]; return ok })
	switch {
	case keyed && !answered && isSet(found):
		return nil, l.noRecords(resp, doc, "an array of records or an object keyed by id")
	case !keyed && nameless && !answered:
		return nil, permanentf("%s: the records have no %q; set the loader's id to the path of the ref's id. The answer begins %s",
			resp.Request, l.key[0], l.client.Excerpt(resp.Body))
	case !answered && len(records) > 0 && !slices.ContainsFunc(ids, func(id string) bool { return strings.Contains(id, ",") }):
		return nil, permanentf("%s: the answer has only records that were not asked for; check the parameter that holds {ids}", resp.Request)
	}
	return records, nil
}
