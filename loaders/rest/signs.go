package rest

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/tidwall/gjson"
)

// The usual names of the values with which an answer describes its page, as bare spells them.
var (
	moreSign       = regexp.MustCompile(`^(has(more|next)(pages?|items|results|records)?|more|more(records|results|itemsincollection))$`)
	lastSign       = regexp.MustCompile(`^(endofstream|islast|(is)?lastpage)$`)
	nextSign       = regexp.MustCompile(`^(odata|iot)?next(page|records)?(url|uri|link|cursor|token)?$`)
	previousSign   = regexp.MustCompile(`^(has)?prev(ious)?(page)?(url|uri|link)?$`)
	cutSign        = regexp.MustCompile(`^((is|results?)?truncated|exceededtransferlimit)$`)
	incompleteSign = regexp.MustCompile(`^(incomplete(results|search)|partialresults?|timedout|terminatedearly)$`)
	metaName       = regexp.MustCompile(`^((response)?meta(data)?|pagination|paging|pager|page|(page|results?|paging)?info|summary|cursors?|links|responseheader)$`)
)

// note is a value that an answer has beside its records.
type note struct {
	path, name string // the name is bare
	value      gjson.Result
	// near says that it is in an object around the records, or in one that is
	// named for describing them. Any other may be about something else.
	near bool
	// ofRecord says that its object has an id, and so is more than an envelope.
	ofRecord bool
}

// envelope is all that an answer has beside its records.
type envelope struct {
	notes []note
	// own says that the records are the answer's subject: no other array of objects comes first.
	own bool
}

func readEnvelope(doc document, records recordsPath) envelope {
	var e envelope
	if records.within == "" {
		return e
	}
	const deepest, largest = 4, 16 << 10
	preceded := false
	var walk func(prefix string, members []member, near bool)
	walk = func(prefix string, members []member, near bool) {
		ofRecord := slices.ContainsFunc(members, func(m member) bool { return m.key == "id" })
		for _, m := range members {
			n := note{path: prefix + m.key, name: bare(m.key), value: m.value, near: near, ofRecord: ofRecord}
			switch {
			case n.path == records.within:
				e.own = !preceded
			case m.value.IsObject() && strings.HasPrefix(records.within, n.path+"."):
				walk(n.path+".", membersOf(m.value), near)
			case m.value.IsArray() && !strings.HasPrefix(n.name, "link"):
				preceded = preceded || near && m.value.Get("0.id").Exists()
			default:
				e.notes = append(e.notes, n)
				if m.value.IsObject() && !nextSign.MatchString(n.name) && strings.Count(n.path, ".") < deepest && len(m.value.Raw) < largest {
					walk(n.path+".", membersOf(m.value), near && metaName.MatchString(n.name))
				}
			}
		}
	}
	walk("", doc.members, true)
	return e
}

func membersOf(object gjson.Result) (members []member) {
	for key, value := range object.ForEach {
		members = append(members, member{key.Str, value})
	}
	return members
}

// bare returns a key in lower case, with only its letters and digits.
func bare(key string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, key)
}

// has reports whether a near value has such a name.
func (e envelope) has(name *regexp.Regexp) bool {
	return slices.ContainsFunc(e.notes, func(n note) bool { return n.near && name.MatchString(n.name) })
}

// signs is what an answer says about its page without pagination naming it.
// Without them, a list whose pagination is missing or misspelt would pass for
// its first page, and all other records for deleted. The strings are paths.
type signs struct {
	// more is a flag which says that pages follow, and next a link or token for one.
	more, next string
	// cut says that records are left over, which further pages may hold.
	// incomplete says that some are missing, whatever pages follow.
	cut, incomplete string
	first, last     bool
}

func (e envelope) signs() signs {
	var s signs
	for _, n := range e.notes {
		flag, on := n.value.IsBool(), n.value.Type == gjson.True
		own := n.near && !n.ofRecord
		switch {
		case flag && moreSign.MatchString(n.name), flag && own && lastSign.MatchString(n.name):
			if on == moreSign.MatchString(n.name) {
				s.more = cmp.Or(s.more, n.path)
			} else {
				s.last = true
			}
		case nextSign.MatchString(n.name):
			// HAL and JSON:API may wrap a link that is null.
			if href := n.value.Get("href"); isSet(n.value) && (!n.value.IsObject() || !href.Exists() || isSet(href)) {
				s.next = cmp.Or(s.next, n.path)
			}
		case n.value.IsArray():
			if own && linkIn(n.value) != "" {
				s.next = cmp.Or(s.next, n.path)
			}
		case !n.near:
		case on && cutSign.MatchString(n.name):
			s.cut = n.path
		case on && own && incompleteSign.MatchString(n.name):
			s.incomplete = n.path
		case on && own && (n.name == "done" || n.name == "last"), own && n.name == "pending" && n.value.Raw == "0":
			s.last = true
		case on && n.name == "first", (flag || n.value.Type == gjson.Null) && !on && previousSign.MatchString(n.name):
			s.first = true
		}
	}
	if s.last {
		s.more, s.next = "", ""
	}
	return s
}

// linkIn returns the next page's URL from a string, a link object, or an array
// of links with their relations.
func linkIn(v gjson.Result) string {
	switch {
	case v.IsObject():
		return cmp.Or(v.Get("href").Str, v.Get("url").Str)
	case v.IsArray():
		for _, link := range v.Array() {
			if cmp.Or(link.Get("rel").Str, link.Get("relation").Str) == "next" {
				return linkIn(link)
			}
		}
	case isSet(v):
		return scalarText(v)
	}
	return ""
}
