package rest

import (
	"bytes"
	"encoding/json"
	"regexp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// A placeholder is {name} or {name:form}; doubled braces stand for themselves.
var placeholderPattern = regexp.MustCompile(`\{\{[\pL_][\pL\pN_.-]*\}\}|\{([\pL_][\pL\pN_.-]*)(?::(number|each|path|quote))?\}`)

// template is text with placeholders: literal, placeholder, literal, and so on.
type template []piece

// piece is a placeholder if it has a name. Its text is then as it was written.
type piece struct {
	text, name, form string
	inQuotes         bool // single ones, as in Customers('{id}')
	inGraphQL        bool // within a string literal of a document
}

// values holds what the placeholders stand for. Only ids has several texts.
type values map[string]value

type value struct {
	texts  []string
	number bool // a JSON number where it is a whole string of a body
}

func parseTemplate(text string) template {
	var t template
	end := 0
	for _, m := range placeholderPattern.FindAllStringSubmatchIndex(text, -1) {
		if m[0] > end {
			t = append(t, piece{text: text[end:m[0]]})
		}
		p := piece{text: text[m[0]+1 : m[1]-1]}
		if m[2] >= 0 {
			p = piece{text: text[m[0]:m[1]], name: text[m[2]:m[3]]}
		}
		if m[4] >= 0 {
			p.form = text[m[4]:m[5]]
		}
		t, end = append(t, p), m[1]
	}
	if end < len(text) {
		t = append(t, piece{text: text[end:]})
	}
	t.markQuoted()
	return t
}

// markQuoted finds the placeholders that stand between single quotes.
func (t template) markQuoted() {
	opened := -1
	for i, p := range t {
		// A stray apostrophe earlier in the text must not hide the plain case.
		if i > 0 && i+1 < len(t) && strings.HasSuffix(t[i-1].text, "'") && strings.HasPrefix(t[i+1].text, "'") {
			t[i].inQuotes = true
		}
		for range strings.Count(p.text, "'") + strings.Count(p.text, "%27") {
			if opened < 0 {
				opened = i
				continue
			}
			for j := opened + 1; j < i; j++ {
				t[j].inQuotes = true
			}
			opened = -1
		}
	}
}

// check refuses a value that would end the quotes it stands in. The source would
// be asked about something else, and its "not found" would delete a live row.
func (t template) check(v values) error {
	for _, p := range t {
		for _, text := range v[p.name].texts {
			if p.inQuotes && p.form != "quote" && strings.Contains(text, "'") {
				return permanentf("%s stands in single quotes, and its value %.40q has an apostrophe; write {%s:quote}, which doubles it", p.text, text, p.name)
			}
		}
	}
	return nil
}

// texts returns what a placeholder stands for, not yet escaped for its place.
func (p piece) texts(v values) []string {
	texts := v[p.name].texts
	if p.form == "quote" {
		texts = slices.Clone(texts)
		for i := range texts {
			texts[i] = strings.ReplaceAll(texts[i], "'", "''")
		}
	}
	return texts
}

// parseGraphQL takes braces for placeholders only inside string literals,
// since elsewhere {id} is a selection.
func parseGraphQL(document string) template {
	var t template
	quoted := false
	for _, p := range parseTemplate(document) {
		if p.name != "" && quoted {
			p.inGraphQL = true
		} else {
			p = piece{text: p.text}
			quotes := strings.Count(strings.NewReplacer(`\\`, "", `\"`, "").Replace(p.text), `"`)
			quoted = quoted != (quotes%2 == 1)
		}
		t = append(t, p)
	}
	return t
}

// text fills in the placeholders unescaped.
func (t template) text(v values) string {
	var out strings.Builder
	for _, p := range t {
		text := strings.Join(p.texts(v), ",")
		switch {
		case p.name == "":
			text = p.text
		case p.inGraphQL:
			quoted := quote(text)
			text = string(quoted[1 : len(quoted)-1])
		}
		out.WriteString(text)
	}
	return out.String()
}

// url fills in the placeholders of a path with its query, so that no value can
// change the URL's structure.
func (t template) url(v values) (string, error) {
	if err := t.check(v); err != nil {
		return "", err
	}
	var out strings.Builder
	inQuery := false
	for _, p := range t {
		if p.name == "" {
			out.WriteString(p.text)
			inQuery = inQuery || strings.Contains(p.text, "?")
			continue
		}
		texts, separator := p.texts(v), ","
		if p.form == "path" && !inQuery && len(texts) == 1 {
			texts, separator = strings.Split(texts[0], "/"), "/"
		}
		if p.form == "each" && inQuery {
			before := out.String()
			separator = "&" + before[strings.LastIndexAny(before, "?&")+1:]
		}
		for i, text := range texts {
			if i > 0 {
				out.WriteString(separator)
			}
			switch {
			case inQuery:
				out.WriteString(httpapi.Param(text))
			case text == "":
				return "", permanentf("%s is empty, so the path would address something else", p.text)
			default:
				out.WriteString(httpapi.Segment(text))
			}
		}
	}
	return out.String(), nil
}

// bodyTemplate is JSON text whose strings may be templates.
type bodyTemplate []bodyPiece

type bodyPiece struct {
	raw     string
	text    template // of a string, if raw is empty
	element bool     // of an array, where {ids} spreads
}

func parseBody(body gjson.Result, graphQL bool) bodyTemplate {
	var t bodyTemplate
	var walk func(v gjson.Result, element, top bool)
	raw := func(text string) { t = append(t, bodyPiece{raw: text}) }
	walk = func(v gjson.Result, element, top bool) {
		if !v.IsObject() && !v.IsArray() {
			if v.Type == gjson.String && placeholderPattern.MatchString(v.Str) {
				t = append(t, bodyPiece{text: parseTemplate(v.Str), element: element})
			} else {
				raw(v.Raw)
			}
			return
		}
		brackets, separator := "{}", ""
		if v.IsArray() {
			brackets = "[]"
		}
		raw(brackets[:1])
		v.ForEach(func(key, member gjson.Result) bool {
			if v.IsObject() {
				separator += key.Raw + ":"
			}
			if separator != "" {
				raw(separator)
			}
			if separator = ","; graphQL && top && key.Str == "query" {
				t = append(t, bodyPiece{text: parseGraphQL(member.Str)})
			} else {
				walk(member, v.IsArray(), false)
			}
			return true
		})
		raw(brackets[1:])
	}
	walk(body, false, true)
	return t
}

func (t bodyTemplate) json(v values) ([]byte, error) {
	var out []byte
	for _, b := range t {
		if b.raw != "" {
			out = append(out, b.raw...)
			continue
		}
		if err := b.text.check(v); err != nil {
			return nil, err
		}
		p := b.text[0]
		if len(b.text) > 1 || p.name == "" || p.name == "ids" && !b.element {
			out = append(out, quote(b.text.text(v))...)
			continue
		}
		for i, text := range p.texts(v) {
			if i > 0 {
				out = append(out, ',')
			}
			switch {
			case p.form != "number" && !v[p.name].number:
				out = append(out, quote(text)...)
			case gjson.Valid(text) && gjson.Parse(text).Type == gjson.Number:
				out = append(out, text...)
			default:
				return nil, permanentf("%s is %.40q, which is not a number", p.text, text)
			}
		}
	}
	return out, nil
}

// quote returns text as a JSON string.
func quote(text string) []byte {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(text) // a string always encodes
	return bytes.TrimSuffix(out.Bytes(), []byte("\n"))
}
