package probe

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/freshet-sync/freshet/loaders"
)

// YAML returns the configuration file for what was found.
func (r *Result) YAML() []byte {
	w := &writer{}
	w.line(0, `# "freshet sync" mirrors this once; "freshet serve" keeps it fresh.`, "")
	w.line(0, "# With no database_url and redis_url, Freshet runs private servers in .freshet/.", "")
	for _, doubt := range r.Doubts {
		for _, line := range wrap("Check: "+doubt, 96) {
			w.line(0, "# "+line, "")
		}
	}
	w.line(0, "sources:", "")
	w.line(1, scalar(r.Source)+":", "the PostgreSQL schema")
	w.line(2, "base_url: "+scalar(r.baseURL), "")
	w.flow(2, "auth", r.credentials.auth)
	w.flow(2, "headers", r.credentials.headers)
	w.flow(2, "query", r.credentials.query)
	if r.Timezone != "" {
		w.line(2, "timezone: "+scalar(r.Timezone), "of the times that name none")
	} else if r.timezoneGuess != "" {
		w.line(2, "# timezone: "+scalar(r.timezoneGuess), "of the times that name none; a guess")
	}
	w.line(2, "ttl: 5m", "what is younger than this is not asked for again")
	w.line(2, "# rate_limit: 10/s", "for all workers together")
	w.line(2, "entities:", "")
	w.line(3, scalar(r.Entity)+":", "the table")
	r.writeEntity(w)
	return []byte(w.String())
}

func (r *Result) writeEntity(w *writer) {
	var parts []string
	for _, path := range r.ID {
		parts = append(parts, flowScalar(escape(path)))
	}
	switch len(parts) {
	case 0:
		w.line(4, "id: id", "replace this with the field that identifies a record")
	case 1:
		w.line(4, "id: "+parts[0], "")
	default:
		w.line(4, "id: ["+strings.Join(parts, ", ")+"]", "")
	}
	w.line(4, "absent: clear", "a key that a record leaves out makes its field NULL")
	w.line(4, "list:", "")
	w.line(5, "path: "+scalar(r.path), "")
	if r.Records != "" {
		w.line(5, "records: "+scalar(escape(r.Records)), "where the answer holds the records")
	}
	w.flow(5, "pagination", r.pagination())
	if i := slices.IndexFunc(r.Fields, func(f Field) bool { return changeTime.MatchString(fold(f.Name)) }); i >= 0 {
		w.line(5, "# If the API can filter by time of change, this reads only what changed:", "")
		w.line(5, "# incremental: {field: "+flowScalar(r.Fields[i].Name)+", param: updated_since}", "")
	}
	if r.Get != "" {
		w.flow(4, "get", []pair{{"path", r.Get}, {"records", escape(r.GetRecords)}})
	}
	r.writeFields(w)
}

var changeTime = regexp.MustCompile(`^(last|date)?(updated?|modified|changed)(at|on|date|time)?$`)

func (r *Result) pagination() []pair {
	p := r.Pagination
	if p.Type == "none" {
		p.Type = "" // written out, it would tell a sync that the first page is all that is wanted
	}
	var start, size string
	if p.Start != nil {
		start = strconv.Itoa(*p.Start)
	}
	if p.Size > 0 {
		size = strconv.Itoa(p.Size)
	}
	return []pair{
		{"type", p.Type}, {"param", p.Param}, {"start", start}, {"next", escape(p.Next)},
		{"size_param", p.SizeParam}, {"size", size}, {"has_more", escape(p.HasMore)}, {"total", escape(p.Total)},
	}
}

// writeFields declares only what inference would get wrong. A declared type
// never widens, and a sample cannot show that an integer stays one.
func (r *Result) writeFields(w *writer) {
	const mostShown = 15
	if len(r.Fields) == 0 {
		return
	}
	w.line(4, "# Every field gets a column. Declare one to fix its type, or to set from, ttl or static.", "")
	if slices.ContainsFunc(r.Fields, func(f Field) bool { return f.declare }) {
		w.line(4, "fields:", "")
	} else {
		w.line(4, "# fields:", "")
	}
	hidden := 0
	for i, f := range r.Fields {
		entry := scalar(f.Name) + ": " + string(cmp.Or(f.Type, loaders.Text))
		switch {
		case f.declare && f.Name != "":
			w.line(5, entry, "")
		case i >= mostShown || len(f.Name) > 80:
			hidden++
		case f.Type == "":
			w.line(5, "# "+entry, "only null so far")
		default:
			w.line(5, "# "+entry, "")
		}
	}
	if hidden > 0 {
		w.line(5, fmt.Sprintf("# and %d more", hidden), "")
	}
}

type writer struct{ strings.Builder }

func (w *writer) line(depth int, text, comment string) {
	text = strings.Repeat("  ", depth) + text
	if comment != "" {
		text = fmt.Sprintf("%-30s # %s", text, comment)
	}
	w.WriteString(text + "\n")
}

// flow writes the pairs that have a value on one line, if there are any.
func (w *writer) flow(depth int, key string, pairs []pair) {
	var entries []string
	for _, p := range pairs {
		if p.value != "" {
			entries = append(entries, flowScalar(p.key)+": "+flowScalar(p.value))
		}
	}
	if len(entries) > 0 {
		w.line(depth, key+": {"+strings.Join(entries, ", ")+"}", "")
	}
}

var (
	plainInFlow  = regexp.MustCompile(`^[\w/][\w./-]*$`)
	plainInBlock = regexp.MustCompile(`^[\w/][\w./:?&=%,+-]*[\w/]$`)
)

// flowScalar returns text as a YAML value inside braces or brackets.
func flowScalar(text string) string {
	if plainInFlow.MatchString(text) && !strings.EqualFold(text, "null") {
		return text
	}
	return strconv.Quote(strings.ToValidUTF8(text, "\uFFFD")) // Go's escapes are all YAML's too
}

func scalar(text string) string {
	if plainInBlock.MatchString(text) && !strings.EqualFold(text, "null") {
		return text
	}
	return flowScalar(text)
}

// wrap breaks text into lines that hold only printable characters.
func wrap(text string, width int) []string {
	lines := []string{""}
	for _, word := range strings.FieldsFunc(strings.ToValidUTF8(text, ""), func(r rune) bool { return r == ' ' || !strconv.IsPrint(r) }) {
		if last := &lines[len(lines)-1]; len(*last)+len(word) < width {
			*last = strings.TrimPrefix(*last+" "+word, " ")
		} else {
			lines = append(lines, word)
		}
	}
	return lines
}
