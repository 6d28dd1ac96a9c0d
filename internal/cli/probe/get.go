package probe

import (
	"cmp"
	"context"
	"net/url"
	"path"
	"strings"

	"github.com/tidwall/gjson"
)

// findGet tries the usual addresses of a single record.
func (p *prober) findGet(ctx context.Context) {
	r := p.result
	if len(r.ID) != 1 {
		return
	}
	var key gjson.Result
	for _, record := range p.first.records {
		if key = lookup(record, r.ID[0]); key.String() != "" {
			break
		}
	}
	id := key.String()
	list, suffix := p.target.EscapedPath(), ""
	if strings.HasSuffix(list, "/") || path.Ext(list) == ".json" {
		suffix = cmp.Or(path.Ext(list), "/")
	}
	list = strings.TrimSuffix(list, suffix)
	forms, odata := []string{"/{id}" + suffix}, []string{"({id})"}
	if key.Type == gjson.String {
		odata = []string{"('{id:quote}')", "({id})"} // a GUID goes without quotes
	}
	if p.odataLink() != "" {
		forms = append(odata, forms...)
	} else if r.Records == "value" {
		forms = append(forms, odata...)
	}
	fill := strings.NewReplacer("{id}", url.PathEscape(id), "{id:quote}", url.PathEscape(strings.ReplaceAll(id, "'", "''")))
	for _, form := range forms {
		answer, err := p.get(ctx, list+fill.Replace(form), nil)
		if err != nil || strings.Trim(id, ".") == "" {
			continue
		}
		for _, at := range objects(answer.body, 2) {
			if lookup(at.value, r.ID[0]).String() == id {
				r.Get, r.GetRecords = list[max(strings.LastIndex(list, "/"), 0):]+form, at.path
				return
			}
		}
	}
	p.doubt("Found no address for a single record, so refreshing one reads the whole list. If the API has one, add get.")
}
