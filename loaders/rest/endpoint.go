package rest

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"hash/fnv"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
	"github.com/tidwall/sjson"
	"golang.org/x/net/http/httpguts"

	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// endpoint is a compiled Endpoint.
type endpoint struct {
	client  *httpapi.Client
	baseURL string
	method  string
	address template // the path with the whole query
	headers map[string]template
	body    bodyTemplate
	// credentials are the secret parameters of address, which links do not keep.
	credentials url.Values
	graphQL     bool
	records     recordsPath
	// ownRules come before sourceRules.
	ownRules, sourceRules httpapi.Rules
	// uses holds the placeholders, each with the key under which it first stands.
	uses []use
	// asks describes the request without the base URL and credentials.
	asks []string
}

type use struct {
	piece
	at place
}

func (s scope) endpoint(at place, e Endpoint) (*endpoint, error) {
	ep := &endpoint{
		client: s.client, baseURL: s.config.BaseURL, method: strings.ToUpper(e.Method), records: parseRecordsPath(e.Records),
	}
	switch {
	case strings.TrimSpace(e.Path) == "":
		return nil, at.in("path").errorf("is missing; give the path below base_url, such as /users")
	case ep.method != "" && !httpguts.ValidHeaderFieldName(ep.method):
		return nil, at.in("method").errorf("%q is not an HTTP method; use GET or POST", e.Method)
	}
	if err := httpapi.CheckHeaders(e.Headers, at.in("headers")...); err != nil {
		return nil, err
	}
	ep.asks = []string{ep.method, e.Records}
	if err := ep.setBody(at.in("body"), e.Body); err != nil {
		return nil, err
	}
	if err := ep.setAddress(at, e); err != nil {
		return nil, err
	}
	ep.headers = map[string]template{}
	for _, name := range slices.Sorted(maps.Keys(e.Headers)) {
		text := strings.TrimSpace(e.Headers[name])
		ep.headers[name] = ep.note(at.in("headers", name), parseTemplate(text))
		s.client.HideCredentials(http.Header{name: {text}}, nil)
	}
	for _, headers := range []map[string]string{s.config.Headers, e.Headers} {
		for _, name := range slices.Sorted(maps.Keys(headers)) {
			ep.ask(name, headers[name])
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.config.Query)) {
		ep.ask(name, s.config.Query[name]...)
	}
	return ep, ep.setRules(at.in("responses"), e.Responses, s.rules)
}

func (e *endpoint) setAddress(at place, config Endpoint) error {
	path, query, _ := strings.Cut(strings.TrimSpace(config.Path), "?")
	e.address = e.note(at.in("path"), parseTemplate(path))
	e.asks = append(e.asks, path)
	if httpapi.IsAbsolute(path) {
		if host, _, _ := strings.Cut(path[strings.Index(path, "://")+3:], "/"); host == "" || strings.Contains(host, "{") {
			return at.in("path").errorf("needs a fixed host; placeholders may stand only after it")
		}
	}
	e.credentials = url.Values{}
	separator := "?"
	add := func(at place, name, text string, pair template) {
		e.address = slices.Concat(e.address, template{{text: separator}}, e.note(at, pair))
		separator = "&"
		e.ask(name, text)
		if httpapi.IsCredential(name) && !placeholderPattern.MatchString(text) {
			e.credentials.Add(name, text)
		}
	}
	for pair := range strings.SplitSeq(query, "&") {
		name, text, _ := strings.Cut(pair, "=")
		if pair != "" && config.Query[unescape(name)] == nil {
			add(at.in("path"), unescape(name), unescape(text), parseTemplate(pair))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(config.Query)) {
		for _, text := range config.Query[name] {
			pair := parseTemplate(text)
			if name == "query" && isGraphQL(text) {
				pair, e.graphQL = template{{text: text}}, true
			}
			for i, p := range pair {
				if p.name == "" {
					pair[i].text = httpapi.Param(p.text)
				}
			}
			add(at.in("query", name), name, text, slices.Concat(template{{text: httpapi.Param(name) + "="}}, pair))
		}
	}
	e.client.HideCredentials(nil, e.credentials)
	return nil
}

func unescape(text string) string {
	if plain, err := url.QueryUnescape(text); err == nil {
		return plain
	}
	return text
}

func (e *endpoint) setBody(at place, raw []byte) error {
	text := string(raw)
	if body := gjson.Parse(text); body.Type == gjson.String {
		text = body.Str
	}
	if len(raw) == 0 || text == "null" {
		return nil
	}
	body := gjson.Parse(text)
	if !gjson.Valid(text) || !body.IsObject() && !body.IsArray() {
		return at.errorf(`must be a mapping or JSON text, with placeholders inside strings, as in {ids: ["{ids}"]}`)
	}
	if document := body.Get("query").Str; isGraphQL(document) {
		if e.graphQL = true; bareArgument.MatchString(document) {
			return at.in("query").errorf(`has a placeholder as an argument; pass it under variables, as in {id: "{id}"}`)
		}
	}
	e.body = parseBody(body, e.graphQL)
	for _, b := range e.body {
		e.note(at, b.text)
	}
	e.askBody("", body)
	return nil
}

func (e *endpoint) askBody(name string, v gjson.Result) {
	if v.Type != gjson.JSON {
		e.client.HideCredentials(nil, url.Values{name: {v.Str}})
		e.ask(name, v.Raw)
		return
	}
	e.asks = append(e.asks, name)
	v.ForEach(func(key, member gjson.Result) bool {
		e.askBody(cmp.Or(key.Str, name), member)
		return true
	})
}

// ask adds a parameter or header to the revision, unless it is a credential:
// rotating one must not make the mirror stale.
func (e *endpoint) ask(name string, texts ...string) {
	if !httpapi.IsCredential(name) {
		e.asks = append(append(e.asks, name), texts...)
	}
}

func (e *endpoint) note(at place, t template) template {
	for _, p := range t {
		if p.name != "" && !e.has(p.name) {
			e.uses = append(e.uses, use{p, at})
		}
	}
	return t
}

func (e *endpoint) has(placeholder string) bool {
	return slices.ContainsFunc(e.uses, func(u use) bool { return u.name == placeholder })
}

func (e *endpoint) revision(more ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q", e.asks, more))
	return hex.EncodeToString(sum[:8])
}

// request fills in the placeholders.
func (e *endpoint) request(v values) (httpapi.Request, error) {
	req := httpapi.Request{Method: e.method, Credentials: e.credentials, Query: url.Values{}, Header: http.Header{}}
	for name, t := range e.headers {
		req.Header.Set(name, t.text(v))
	}
	var err error
	if req.Path, err = e.address.url(v); err != nil {
		return req, err
	}
	req.Body, err = e.body.json(v)
	return req, err
}

// identify returns a short digest of a request. A validator carries it, since
// it says nothing about the answer to any other.
func (e *endpoint) identify(req httpapi.Request) string {
	digest := fnv.New32a()
	fmt.Fprint(digest, e.baseURL, " ", req.Path, " ", req.Query.Encode(), " ", req.Header)
	return hex.EncodeToString(digest.Sum(nil))
}

// param is a parameter that Freshet sets, in the query or in the body.
type param struct {
	name   string
	inBody bool
}

func (e *endpoint) param(at place, name, in string) (param, error) {
	switch in = strings.ToLower(in); {
	case in != "" && in != "query" && in != "body":
		return param{}, at.in("in").errorf("unknown place %q; use query or body", in)
	case name == "" || in == "query" || in == "" && e.body == nil:
		return param{name: name}, nil
	case e.body != nil && e.body[0].raw != "{":
		return param{}, at.errorf("the body is not an object, so %s cannot go there; set in: query", name)
	case e.graphQL && !strings.HasPrefix(name, "variables."):
		name = "variables." + strings.TrimPrefix(name, "$")
	}
	parts := strings.Split(name, ".")
	for i, part := range parts {
		parts[i] = gjson.Escape(part)
	}
	return param{name: strings.Join(parts, "."), inBody: true}, nil
}

// set gives the parameter a value, which is JSON text.
func (p param) set(req *httpapi.Request, raw string) error {
	if p.name == "" {
		return nil
	}
	if !p.inBody {
		req.Query.Set(p.name, scalarText(gjson.Parse(raw)))
		return nil
	}
	body, err := sjson.SetRawBytes(req.Body, p.name, []byte(raw))
	if err != nil {
		return permanentf("cannot set %s in the request's body: %w", p.name, err)
	}
	req.Body = body
	return nil
}
