package rest

import (
	"cmp"
	"encoding/json"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// verdict is a source's word on whether more pages follow, if it gave one.
type verdict int8

const (
	unknown verdict = iota
	yes
	no
)

func verdictOf(more bool) verdict {
	if more {
		return yes
	}
	return no
}

// facts are all that paging needs of an answer. The page's validator keeps
// them, so that a 304 leads on just as the full answer did.
type facts struct {
	Count       int    `json:"n,omitempty"`
	Fingerprint uint64 `json:"f,omitempty"`
	// Next is the following page's address, for the types that are told it.
	Next  string  `json:"next,omitempty"`
	More  verdict `json:"more,omitempty"`
	Total *int64  `json:"total,omitempty"`
	// Stated is a total that was found by its name. It is reported, but does not
	// end or split the list: a wrong guess must lose no record.
	Stated *int64 `json:"stated,omitempty"`
	// IsFirst and Ends are signs that no page comes before, and none after.
	IsFirst bool `json:"first,omitempty"`
	Ends    bool `json:"ends,omitempty"`
	// FromOne says that the answer to offset 0 gives its own offset as 1.
	FromOne bool `json:"one,omitempty"`
	// Head and Tail are digests of the first and last record of a page at an offset.
	Head uint64 `json:"head,omitempty"`
	Tail uint64 `json:"tail,omitempty"`

	// These come from headers, which an ETag does not cover.
	LinkMore    verdict `json:"link,omitempty"`
	LinkLast    string  `json:"last,omitempty"`
	HeaderTotal *int64  `json:"count,omitempty"`

	// Signs need no keeping, since a page that they cast doubt on gets no validator.
	Signs signs `json:"-"`
	// Self says that Next is the page's own address.
	Self bool `json:"-"`
	// Bounded says that the pass is incremental.
	Bounded bool `json:"-"`
	// OldTotal says that the total is from a header that a 304 has not repeated.
	OldTotal bool `json:"-"`
}

// counted reports whether there is a total that is trusted to end the list.
func (f facts) counted() bool { return f.Total != nil || f.HeaderTotal != nil }

func (f facts) total() int64    { return *cmp.Or(f.Total, f.HeaderTotal, new(int64)) }
func (f facts) stated() int64   { return *cmp.Or(f.Stated, new(int64)) }
func (f facts) anyTotal() int64 { return *cmp.Or(f.Total, f.HeaderTotal, f.Stated, new(int64)) }

// insists reports whether the answer says in so many words that more follows.
func (f facts) insists() bool { return f.More == yes || f.More == unknown && f.Signs.more != "" }

func (p *paging) readBody(doc document) facts {
	var f facts
	if flag := doc.get(p.hasMore); p.hasMore != "" && flag.Exists() {
		f.More = verdictOf(isSet(flag))
	}
	if flag := doc.get(p.done); p.done != "" && flag.Type != gjson.Null && f.More != no {
		f.More = verdictOf(!isSet(flag))
	}
	if p.total != "" {
		f.Total = parseCount(scalarText(doc.get(p.total)))
	}
	if p.next == "" {
		return f
	}
	next := doc.get(p.next)
	if p.kind == "next_url" {
		f.Next = linkIn(next)
	} else if isSet(next) || f.More == yes && isID(next) && scalarText(next) != "" {
		f.Next = compact(next)
	}
	return f
}

// compact returns JSON text without the tabs that would end a cursor's address.
func compact(v gjson.Result) string {
	return strings.Clone(strings.ReplaceAll(v.Raw, "\t", " "))
}

func (p *paging) readRecords(f *facts, records []json.RawMessage, key []string) {
	if f.Count = len(records); f.Count == 0 {
		return
	}
	parts := []string{strconv.Itoa(f.Count)}
	for _, i := range []int{0, f.Count / 2, f.Count - 1} {
		parts = append(parts, keyOf(records[i], key)...)
	}
	f.Fingerprint = digest(parts...)
	if p.kind == "offset" {
		f.Head, f.Tail = digest(keyOf(records[0], key)...), digest(keyOf(records[f.Count-1], key)...)
	}
	// The id before a last record that has none still moves the list on.
	for i := f.Count - 1; p.kind == "keyset" && p.next == "" && i >= 0 && f.Next == ""; i-- {
		if id := lookup(parse(records[i]), key[0]); isID(id) {
			f.Next = compact(id)
		}
	}
}

// keyOf returns the parts of a record's id as they are spelled, with the whole record for one that it lacks.
func keyOf(raw json.RawMessage, key []string) []string {
	record, parts := parse(raw), make([]string, len(key))
	for i, path := range key {
		parts[i] = cmp.Or(lookup(record, path).Raw, record.Raw)
	}
	return parts
}

// readLinks adds what the headers say. Those of a 304 replace the saved ones.
func (p *paging) readLinks(f *facts, client *httpapi.Client, resp *httpapi.Response) (err error) {
	if p.kind == "next_url" && f.Next != "" && !resp.NotModified {
		if f.Next, err = client.Link(resp, f.Next); err != nil {
			return err
		}
	}
	if total := headerTotal(resp.Header); !p.noTotal {
		f.OldTotal = total == nil && f.HeaderTotal != nil && f.Total == nil
		f.HeaderTotal = cmp.Or(total, f.HeaderTotal)
	}
	links := parseLinks(resp.Header)
	if cmp.Or(links["next"], links["last"], links["prev"], links["previous"], links["first"]) == "" {
		return nil
	}
	// With only a link back, the server may just not be one that links forward.
	if f.LinkMore = unknown; links["next"] != "" || links["first"] != "" || links["last"] != "" {
		f.LinkMore = verdictOf(links["next"] != "")
	}
	f.IsFirst = f.IsFirst || cmp.Or(links["prev"], links["previous"]) == "" && links["last"] != "" ||
		linkParams(links["first"]).Get(p.position.name) == "1"
	if f.LinkLast = ""; links["last"] != "" {
		f.LinkLast, _ = client.Link(resp, links["last"]) // it only serves to split
	}
	if p.kind == "link" {
		if f.Next = ""; links["next"] != "" {
			f.Next, err = client.Link(resp, links["next"])
		}
	}
	return err
}

// pageValidator is what the engine keeps of a page as its Validator.
type pageValidator struct {
	Request string `json:"request"`
	HTTP    string `json:"http"`
	Facts   facts  `json:"facts"`
	Expires int64  `json:"expires,omitempty"` // Unix time
}

func parseValidator(text, request string) pageValidator {
	var v pageValidator
	if text == "" || json.Unmarshal([]byte(text), &v) != nil || v.Request != request || v.Expires != 0 && time.Now().Unix() >= v.Expires {
		return pageValidator{}
	}
	return v
}

// savedFacts returns what a validator holds, whichever request it is for.
func savedFacts(text string) facts {
	var v pageValidator
	_ = json.Unmarshal([]byte(text), &v) // none is as good as no facts
	return v.Facts
}

// validator returns "" for a page whose 304 could hide a page appended after
// it: a last page that may be full, where only headers said that it is the last.
func (p *paging) validator(request, validator string, at cursor, f facts, s step) string {
	v := pageValidator{Request: request, HTTP: validator, Facts: f}
	if s.short {
		return "" // a 304 need not repeat the total, and the shortfall would be forgotten
	}
	if s.last && f.Count > 0 && p.kind != "none" {
		inBody := f.More == no || f.Total != nil && !p.followsLinks() || p.next != ""
		switch isETag := !strings.HasPrefix(validator, "\n"); {
		case inBody && isETag, f.Count < at.Size:
		case at.at == "" && f.Count < p.size:
			// The page is full only if the server's cap is exactly its length.
			v.Expires = time.Now().Add(time.Hour).Unix()
		default:
			return ""
		}
	}
	text, _ := json.Marshal(v) // only numbers and strings
	return string(text)
}
