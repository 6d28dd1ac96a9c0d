package ledger

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/loaders"
)

// Pass is one reading of a list, from its first page to the deletions that follow.
type Pass struct {
	Terms
	// Live is how many refs the entity had when the pass began.
	Live int64 `json:"live,omitempty"`
	// Second says that the pages are being read again, because records may have
	// moved between them. Sweeping says that the absent refs are being dealt with.
	Second   bool `json:"second,omitempty"`
	Sweeping bool `json:"sweeping,omitempty"`
	// Added is how many records earlier readings have written, which this one finds known.
	Added int64 `json:"added,omitempty"`
	// First is what the first reading saw, once there is a second.
	First *Seen `json:"first,omitempty"`
	// Refusal is the source's error for the saved place that this pass has replaced,
	// and RefusedBound that place if it was an incremental list's bound.
	Refusal      string           `json:"refusal,omitempty"`
	RefusedBound *syncmeta.Cursor `json:"refused_bound,omitempty"`
	// Seen is the sum over the tasks that have ended.
	Seen Seen `json:"seen"`
	// Broken says that a run of pages failed. Left holds the checkpoints of those
	// that did, unless Hopeless says that one of them would only fail again.
	Broken   bool         `json:"broken,omitempty"`
	Hopeless bool         `json:"hopeless,omitempty"`
	Left     []Checkpoint `json:"left,omitempty"`
}

// Terms are the same for every page of a pass.
type Terms struct {
	Began      time.Time        `json:"began"`
	Mode       loaders.Mode     `json:"mode,omitempty"`
	Since      *syncmeta.Cursor `json:"since,omitempty"`
	AfterID    string           `json:"after_id,omitempty"`
	InsertOnly bool             `json:"insert_only,omitempty"`
	// Witness is a record that an incremental pass has to give, with its bound moved back by Overlap.
	Witness string        `json:"witness,omitempty"`
	Overlap time.Duration `json:"overlap,omitempty"`
	// Reread is when the pages were last begun anew; zero in the first reading.
	Reread time.Time `json:"reread,omitzero"`
	// Restarted says that the pass replaces one that did not work, and is not itself replaced.
	Restarted bool `json:"restarted,omitempty"`
}

// Seen is what the pages of a pass have shown.
type Seen struct {
	Pages   int64 `json:"pages,omitempty"`
	Records int64 `json:"records,omitempty"`
	// Total is the most records that a page has said there are, and Least the fewest.
	Total int64 `json:"total,omitempty"`
	Least int64 `json:"least,omitempty"`
	// Repeats counts the records that an earlier page had given too, and Known those that the mirror had.
	Repeats int64 `json:"repeats,omitempty"`
	Known   int64 `json:"known,omitempty"`
	// Witnessed says that Terms.Witness was among them.
	Witnessed bool `json:"witnessed,omitempty"`
	// Twins is an id that different records of one page have. Clashes are ids whose
	// record differed from that on an earlier page, as one that has just changed does too.
	Twins   *store.Clash  `json:"twins,omitempty"`
	Clashes []store.Clash `json:"clashes,omitempty"`
	// Missed says why the loader could not reach all records, and Refusal why the source would not go on from a saved place.
	Missed  string `json:"missed,omitempty"`
	Refusal string `json:"refusal,omitempty"`
	// Locked says that some record was not stored because the user had locked its row.
	Locked bool `json:"locked,omitempty"`
	// Unreadable is a time of change that could not be read.
	Unreadable string `json:"unreadable,omitempty"`
	// Identified says that some record had an id.
	Identified bool             `json:"identified,omitempty"`
	MaxID      *int64           `json:"max_id,omitempty"`
	Newest     *syncmeta.Cursor `json:"newest,omitempty"`
	// SourceTime is the source's clock at the first page.
	SourceTime time.Time `json:"source_time,omitzero"`
	Partial    bool      `json:"partial,omitempty"`
	// Shifted says that records have moved between pages, and Shrank that the total has fallen.
	Shrank  bool `json:"shrank,omitempty"`
	Shifted bool `json:"shifted,omitempty"`
}

// mostClashes keeps a checkpoint small.
const mostClashes = 50

// Shortfall returns how many fewer records the pages gave than the source said there are.
func (s *Seen) Shortfall() int64 { return max(s.Least-(s.Records-s.Repeats), 0) }

// Short describes the Shortfall.
func (s *Seen) Short() string {
	cause := "if it caps its results, narrow the request"
	if s.Repeats > 0 {
		cause = "its pages repeat records, so have it sort by the id"
	}
	return fmt.Sprintf("the pages gave %d records, and the source's total is %d; %s, check pagination (start, size), "+
		"or set pagination.total: none if that total is an estimate", s.Records-s.Repeats, s.Least, cause)
}

// Add adds what another run of pages has seen.
func (s *Seen) Add(o Seen) {
	s.Pages, s.Records = s.Pages+o.Pages, s.Records+o.Records
	s.Shifted, s.Shrank = s.Shifted || o.Shifted, s.Shrank || o.Shrank
	s.Total, s.Least = max(s.Total, o.Total), min(cmp.Or(s.Least, o.Least), cmp.Or(o.Least, s.Least))
	s.Repeats, s.Known, s.Witnessed = s.Repeats+o.Repeats, s.Known+o.Known, s.Witnessed || o.Witnessed
	s.Twins, s.Clashes = cmp.Or(s.Twins, o.Twins), slices.Concat(s.Clashes, o.Clashes[:min(len(o.Clashes), max(mostClashes-len(s.Clashes), 0))])
	s.Missed, s.Refusal, s.Unreadable = cmp.Or(s.Missed, o.Missed), cmp.Or(s.Refusal, o.Refusal), cmp.Or(s.Unreadable, o.Unreadable)
	s.Identified, s.Partial, s.Locked = s.Identified || o.Identified, s.Partial || o.Partial, s.Locked || o.Locked
	if o.MaxID != nil && (s.MaxID == nil || *o.MaxID > *s.MaxID) {
		s.MaxID = o.MaxID
	}
	if o.Newest != nil && (s.Newest == nil || !o.Newest.Time.Before(s.Newest.Time)) {
		s.Newest = o.Newest
	}
	if s.SourceTime.IsZero() {
		s.SourceTime = o.SourceTime
	}
}

// Checkpoint is the place of a task in its run of pages.
type Checkpoint struct {
	Terms
	Cursor string `json:"cursor,omitempty"`
	Done   bool   `json:"done,omitempty"`
	// Resumed says that Cursor was saved by an earlier run.
	Resumed bool `json:"resumed,omitempty"`
	// MaxSplit is how many more runs of pages the loader may start.
	MaxSplit int `json:"max_split,omitempty"`
	// Parent is the ref whose collection is being read, and Second as in Pass.
	Parent string `json:"parent,omitempty"`
	Second bool   `json:"second,omitempty"`
	Seen   Seen   `json:"seen"`
	Loop   Loop   `json:"loop"`
}

// Loop holds digests of earlier pages and cursors, to notice when they repeat.
type Loop struct {
	Page         uint64 `json:"page,omitempty"`
	AnchorPage   uint64 `json:"anchor_page,omitempty"`
	AnchorCursor uint64 `json:"anchor_cursor,omitempty"`
	Steps        int    `json:"steps,omitempty"`
	Empty        int    `json:"empty,omitempty"`
	// Fork says that Page is the page that this run of pages was split from.
	Fork bool `json:"fork,omitempty"`
}
