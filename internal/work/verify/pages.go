package verify

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/jsonscan"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/convert"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/loaders"
)

// Pages that give nothing new have ended in a loop once they weigh endless. A
// filter may leave many pages empty, but hardly any that only repeat.
const emptyPage, repeatedPage, endless = 1, 200, 1000

// reading is a walk through the pages of the list, or of one parent's collection.
type reading struct {
	// Cursors are those still to read, next first. There are none before the first page.
	Cursors []string `json:"cursors,omitempty"`
	// MaxPages ends a sample's reading, and MaxSplit lets it jump ahead.
	MaxPages int64     `json:"max_pages,omitempty"`
	MaxSplit int       `json:"max_split,omitempty"`
	Began    time.Time `json:"began,omitzero"`
	Pages    int64     `json:"pages,omitempty"`
	// Records counts the distinct ones. Total is the least that the source has said there are.
	Records int64 `json:"records,omitempty"`
	Total   int64 `json:"total,omitempty"`
	Idle    int   `json:"idle,omitempty"`
	// Gap says why the pages do not hold all records.
	Gap string `json:"gap,omitempty"`
	// Second says that the pages are read once more, because they can shift, or
	// because of a Collision: two of them gave different records of one id.
	Second    bool `json:"second,omitempty"`
	Collision bool `json:"collision,omitempty"`
}

func (r *reading) cursor() string {
	if len(r.Cursors) == 0 {
		return ""
	}
	return r.Cursors[0]
}

func (c *calls) askPage(ctx context.Context, it *item) {
	req := loaders.PageRequest{Cursor: it.cursor(), MaxSplit: it.MaxSplit, Parent: it.target, Mode: loaders.ModeOngoing}
	var read func(context.Context, loaders.PageRequest) (loaders.Page, error)
	if it.target != nil {
		read = c.table.Collection(c.Step).Page
	} else {
		read, req.Mode = c.table.Entity.List.Page, loaders.ModeFull
		req.Stored = func(context.Context, string, []string) (map[string]json.RawMessage, error) { return nil, nil }
	}
	var page loaders.Page
	it.err = c.call(ctx, func(ctx context.Context) (err error) {
		if page, err = read(ctx, req); err == nil && (page.NotModified || len(page.Unchanged) > 0) {
			err = errNotAsked
		}
		return err
	})
	if it.err == nil {
		it.page = &page
	}
}

func (c *check) settlePages(ctx context.Context, tx pgx.Tx, items []*item, began time.Time) (err error) {
	t := c.table
	if collection := t.Collection(c.Step); collection != nil {
		if t, err = c.Catalog.TableIn(ctx, tx, t.Source, collection.Entity); err != nil {
			return err
		}
	}
	for _, it := range items {
		if it.page == nil {
			continue
		}
		if it.Began.IsZero() {
			it.Began = began
		}
		if err := c.newLook(t, it.id).settlePage(ctx, tx, it); err != nil {
			return err
		}
	}
	return nil
}

// settlePage compares a page's records, and decides what is read next.
func (l *look) settlePage(ctx context.Context, tx pgx.Tx, it *item) error {
	given, err := l.identify(ctx, tx, it)
	if err != nil {
		return err
	}
	var found []*difference
	if l.parent == "" || onlyCollected(l.records.Entity) {
		if found, err = l.compare(ctx, tx, given.records); err != nil {
			return err
		}
	}
	if l.parent != "" {
		if found, err = l.compareMembers(ctx, tx, given.ids, found); err != nil {
			return err
		}
	}
	found = slices.DeleteFunc(found, func(d *difference) bool { return given.odd[d.ID] != nil })
	for _, d := range given.odd {
		found = append(found, d)
	}
	fresh, err := l.keep(ctx, tx, given.ids, found)
	if err != nil {
		return err
	}
	page := it.page
	if page.Total > 0 && (it.Total == 0 || page.Total < it.Total) {
		it.Total = page.Total
	}
	if page.Missed != "" {
		it.Gap = page.Missed
	} else if page.Partial && it.Gap == "" {
		it.Gap = "its loader leaves records out on purpose"
	}
	if l.parent == "" {
		if l.Done = it.Records; it.Total > 0 && l.Total > 0 {
			l.Total = it.Total
		}
	}
	if given.unseen > 0 {
		it.Idle = 0
	} else if !it.Again && len(page.Records) > 0 {
		it.Idle += repeatedPage
	} else {
		it.Idle += emptyPage
	}
	if it.Again = !it.Again && len(fresh) > 0; it.Again {
		return nil
	}
	return l.turnPage(ctx, tx, it)
}

func (l *look) turnPage(ctx context.Context, tx pgx.Tx, it *item) error {
	page, cursor := it.page, it.cursor()
	it.Pages++
	if it.Cursors = slices.Concat(it.Cursors[min(len(it.Cursors), 1):], page.Split); len(page.Split) > 0 {
		it.MaxSplit = 0
	}
	if page.Next != "" && (page.Next != cursor || len(page.Records) > 0) {
		it.Cursors = append(it.Cursors, page.Next)
	}
	switch more := len(it.Cursors) > 0; {
	case more && it.Idle >= endless:
		it.err = errors.New("its pages go on and give no new record; check pagination")
	case more && it.Pages == it.MaxPages:
		it.done = true
		return l.endSample(ctx, tx, it)
	case !more:
		return l.endReading(ctx, tx, it)
	}
	return nil
}

// endSample says what a list that was left unfinished on purpose does not show.
func (l *look) endSample(ctx context.Context, tx pgx.Tx, it *item) error {
	l.Sampled = true
	if it.Gap != "" {
		it.err = errors.New(it.Gap)
	}
	if l.Repair.Done {
		return nil
	}
	unknown := "a record that the mirror lacks shows only if it is among them"
	if l.table.Entity.Get == nil {
		unknown = "without get, nothing shows of the others, and no row can be found extra"
	}
	l.note("%d records of the list were read, and %s", it.Records, unknown)
	live, err := syncmeta.LiveCount(ctx, tx, l.table)
	if it.Total > 0 && it.Total != live {
		l.note("the source counts %d records, and the mirror has %d; --all shows which differ", it.Total, live)
	}
	return err
}

// endReading decides whether the pages are read a second time, and whether they were whole.
func (l *look) endReading(ctx context.Context, tx pgx.Tx, it *item) error {
	var stable bool
	var unseenSQL string
	args := []any{l.id}
	if l.parent != "" {
		stable, unseenSQL, args = l.table.Collection(l.Step).Stable, l.unseenMembersSQL(), l.memberArgs()
	} else if stable = l.table.Entity.List.Stable; l.table.Entity.Get == nil {
		unseenSQL = l.unlistedSQL()
	}
	short := it.Records < it.Total
	if !it.Second && it.Pages > 1 && it.Gap == "" {
		doubtful := it.Collision || !stable && short
		if !doubtful && !stable && unseenSQL != "" {
			if err := tx.QueryRow(ctx, `SELECT EXISTS (`+unseenSQL+`)`, args...).Scan(&doubtful); err != nil {
				return err
			}
		}
		if doubtful {
			it.reading = reading{Second: true, Began: it.Began, Records: it.Records, Total: it.Total}
			return nil
		}
	}
	if it.done = true; it.Gap != "" {
		it.err = errors.New(it.Gap)
	} else if short {
		it.err = fmt.Errorf("the source counts %d records and gave %d; check pagination, and whether the source caps its results", it.Total, it.Records)
	}
	if l.parent == "" {
		l.Listed, l.Whole = true, it.err == nil
		return nil
	}
	if it.err == nil {
		if err := l.keepExtraMembers(ctx, tx, it.Began); err != nil {
			return err
		}
	}
	return l.countChecked(ctx, tx, []string{l.parent})
}

// identified is a page's records, one for each id.
type identified struct {
	records []*convert.Record
	ids     []string
	// odd holds the records that have no id, or share one.
	odd map[string]*difference
	// unseen counts the ids that the reading has not had before.
	unseen int
}

// identify notes a page's ids as seen.
func (l *look) identify(ctx context.Context, tx pgx.Tx, it *item) (*identified, error) {
	page := &identified{odd: map[string]*difference{}}
	counts := !it.Again && !it.Second // the same records come again then
	places := map[string]int{}
	var digests []int64
	for _, record := range it.page.Records {
		digest := int64(xxhash.Sum64(record)) //nolint:gosec // only the bits matter
		id, err := "", errors.New("it is not a JSON object")
		if jsonscan.IsObject(record) {
			id, err = l.records.RecordID(record)
		}
		i, twice := places[id]
		switch {
		case err != nil && counts:
			d := l.oddRecord(fmt.Sprintf("none:%016x", uint64(digest)), causeNoID, record) //nolint:gosec // as above
			d.Explanation = fmt.Sprintf("the record cannot be stored, because %v: check the entity's id", err)
			page.odd[d.ID] = d
			it.Records++
			page.unseen++
		case err != nil:
		case !twice:
			places[id], digests = len(digests), append(digests, digest)
			page.ids, page.records = append(page.ids, id), append(page.records, &convert.Record{ID: id, JSON: record})
		case digests[i] != digest:
			if page.odd[id] = l.oddRecord(id, causeSharedID, record); counts {
				it.Records++
			}
		}
	}
	// The outer query sees the table as it was before the insert.
	rows, _ := tx.Query(ctx, `
		WITH saved AS (
			INSERT INTO freshet.verify_seen SELECT $1, $2, $3, id, digest, $6 FROM unnest($4::text[], $5::bigint[]) u (id, digest)
			ON CONFLICT (check_id, loader, parent, id) DO UPDATE SET digest = excluded.digest, second = excluded.second
		)
		SELECT u.id, s.digest, s.second FROM unnest($4::text[]) u (id),
		     LATERAL (SELECT * FROM freshet.verify_seen WHERE check_id = $1 AND loader = $2 AND parent = $3 AND id = u.id OFFSET 0) s`,
		l.id, l.loader(), l.parent, page.ids, digests, it.Second)
	added := int64(len(page.ids))
	page.unseen += len(page.ids)
	var id string
	var digest int64
	var second bool
	_, err := pgx.ForEachRow(rows, []any{&id, &digest, &second}, func() error {
		if added--; second != it.Second {
			return nil
		}
		page.unseen--
		if i := places[id]; digest != digests[i] && !it.Again && page.odd[id] == nil {
			page.odd[id], it.Collision = l.oddRecord(id, causeCollision, page.records[i].JSON), true
			if page.odd[id].second = it.Second; counts {
				it.Records++
			}
		}
		return nil
	})
	it.Records += added
	if !l.Repair.Done && (l.loader() == catalog.ListLoader || onlyCollected(l.records.Entity)) {
		l.Checked += added
	}
	return page, err
}

func (l *look) oddRecord(id string, why cause, record []byte) *difference {
	d := l.newDifference(id, Missing)
	d.Fields = []field{newField("record", nil, record)}
	d.blame(Wrong, why, "different records share this id, and the mirror holds one of them: add what tells them apart to the entity's id")
	if why == causeCollision {
		d.Verdict = changing // it may have changed and moved to a later page, which the second reading will show
	}
	return d
}
