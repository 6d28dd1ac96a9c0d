package rest

import (
	"encoding/json"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tidwall/gjson"
)

var (
	// Where there is a count of what a filter leaves, the total beside it is of all records.
	filteredName = regexp.MustCompile(`^(filter(ed)?count|recordsfiltered)$`)
	totalName    = regexp.MustCompile(
		`^(total(item|result|record|row)?count|total(items|results|records|entries|elements|docs|hits|objects)|odatacount|numfound|nbhits|numbermatched)$`)
	placeName  = regexp.MustCompile(`^((current)?page(number)?|offset|skip|start(at|index)?)$`)
	lengthName = regexp.MustCompile(`^(perpage|pagesize|size|limit|maxresults|(total)?pages|pagecount)$`)
	amountName = regexp.MustCompile(`currency|subtotal|amount|price|cost|balance|cents|^(tax|vat|discount|shipping)`)

	contentRange = regexp.MustCompile(`^(?:([A-Za-z_-]+)[ =])?(?:\d+-(\d+)|\*)/(\d+|\*)$`)
)

// total returns the number of records in all pages if the answer states it
// plainly. sample holds the first page's records; asked is a parameter's value in
// the request.
func (e envelope) total(records recordsPath, sample []json.RawMessage, asked func(string) string) *int64 {
	leads := e.has(nextSign) || e.has(moreSign) || e.has(lengthName)
	paged, priced := leads || e.has(placeName), e.has(amountName)
	if !e.own || priced && !paged {
		return nil
	}
	subject := bare(records.within[strings.LastIndex(records.within, ".")+1:])
	var best *int64
	bestRank := 0
	for _, n := range e.notes {
		value, rank := n.value, 0
		if value.IsObject() && value.Get("relation").Str == "eq" {
			value = value.Get("value") // Elasticsearch
		}
		count, err := strconv.ParseInt(scalarText(value), 10, 64)
		switch {
		case !n.near || err != nil || count < 0 || count >= 1e15:
		case filteredName.MatchString(n.name):
			rank = 4
		case totalName.MatchString(n.name), n.name == "total"+subject && paged, strings.HasSuffix(n.path, "__count"):
			rank = 3
		case n.name == "totalsize" && slices.ContainsFunc(e.notes, func(n note) bool { return n.name == "done" }),
			n.name == "totalrows" && n.path != "total_rows": // CouchDB's counts a view whatever part is asked for
			rank = 3
		case priced || n.ofRecord || !paged && measures(sample, count):
		case n.name == "total" && !strings.HasSuffix("."+n.path, ".page.total"):
			rank = 2
		case n.name == "count" && (leads || !paged) && asked("count") == "": // beside only a position, it is the page's size
			rank = 1
		}
		if rank > bestRank {
			best, bestRank = &count, rank
		}
	}
	return best
}

// measures reports whether a number may be a sum over the records and not their count.
func measures(records []json.RawMessage, number int64) bool {
	sums := map[string]float64{}
	for _, record := range records {
		for key, value := range parse(record).ForEach {
			if value.Type == gjson.Number && key.Str != "id" {
				sums[key.Str] += value.Num
			}
		}
	}
	for key, sum := range sums {
		if name := bare(key); sum == float64(number) || name == "total" || strings.Contains(name, "amount") {
			return true
		}
	}
	return false
}

// headerTotal returns the total in the headers that are trusted to end a list.
func headerTotal(header http.Header) *int64 {
	return firstCount(header, "X-Total-Count", "X-Total", "X-Wp-Total", "Total-Count")
}

func firstCount(header http.Header, names ...string) *int64 {
	for _, name := range names {
		if total := parseCount(header.Get(name)); total != nil {
			return total
		}
	}
	return nil
}

func parseCount(text string) *int64 {
	n, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err != nil || !(n >= 0 && n < 1e15) {
		return nil
	}
	return new(int64(n))
}

// readRange returns the total that the other headers state, and whether the
// answer is a part that more follows.
func readRange(status int, header http.Header) (total *int64, cut bool) {
	total = firstCount(header, "X-Pagination-Total-Count", "X-Pagination-Item-Count", "X-Total-Results", "X-Total-Items", "X-Total-Records")
	m := contentRange.FindStringSubmatch(strings.TrimSpace(header.Get("Content-Range")))
	if m == nil {
		return total, status == http.StatusPartialContent
	}
	end, whole := parseCount(m[2]), parseCount(m[3])
	if whole != nil && !strings.EqualFold(m[1], "bytes") {
		total = whole
	}
	return total, status == http.StatusPartialContent && end != nil && (whole == nil || *end+1 < *whole)
}

// passTotal returns the number of records in the whole pass as a page has it,
// or zero. The engine takes one that changes for pages that have shifted.
func (p *paging) passTotal(at cursor, f facts, s step) int64 {
	total, count := f.anyTotal(), int64(f.Count)
	switch guessed := !f.counted(); {
	case f.OldTotal, s.doubt != "" && p.onePage:
		return 0
	case at.at == "":
		if guessed && total == count && !s.last {
			return 0 // it may count only this page
		}
	case guessed && (at.Stated == 0 || at.Stated == int64(at.Size) && count > 0):
		return 0
	case p.counts():
	case total == max(at.Total, at.Stated)-at.Seen, !p.followsLinks() && (!s.last || total <= count):
		return 0 // after a cursor it may count only what is left
	}
	return total
}
