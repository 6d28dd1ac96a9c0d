package ledger

import (
	"time"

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
}

// Seen is what the pages of a pass have shown.
type Seen struct {
	Pages   int64 `json:"pages,omitempty"`
	Records int64 `json:"records,omitempty"`
	Total   int64 `json:"total,omitempty"`
	// Identified says that some record had an id.
	Identified bool             `json:"identified,omitempty"`
	MaxID      *int64           `json:"max_id,omitempty"`
	Newest     *syncmeta.Cursor `json:"newest,omitempty"`
	// SourceTime is the source's clock at the first page.
	SourceTime time.Time `json:"source_time,omitzero"`
	Partial    bool      `json:"partial,omitempty"`
	// Shifted says that records have moved between pages.
	Shifted bool `json:"shifted,omitempty"`
}

// Add adds what another run of pages has seen.
func (s *Seen) Add(o Seen) {
	s.Pages, s.Records = s.Pages+o.Pages, s.Records+o.Records
	s.Shifted = s.Shifted || o.Shifted
	s.Total = max(s.Total, o.Total)
	s.Identified, s.Partial = s.Identified || o.Identified, s.Partial || o.Partial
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
