package replica

import (
	"context"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
)

// Status is the state of one source's replication, as this database knows it.
type Status struct {
	Source string `json:"source"`
	// ExchangedAt is when the last exchange ended, and Error what it left undone.
	ExchangedAt *time.Time `json:"exchanged_at"`
	Error       string     `json:"error,omitempty"`
	// Sites has this site first.
	Sites []SiteStatus `json:"sites"`
}

// SiteStatus says how far one site's changes have come.
type SiteStatus struct {
	// Site is its author id.
	Site uuid.UUID `json:"site"`
	Self bool      `json:"self"`
	// LagSeconds is, for this site, the age of its oldest change that is not
	// pushed. For another it is the time since this site last had everything that
	// the other had pushed.
	LagSeconds float64 `json:"lag_seconds"`
	// Pending counts this site's changes that are not pushed, or the other's that
	// are pulled and not merged. Kept are those of them that cannot be applied.
	Pending int64 `json:"pending"`
	Kept    int64 `json:"kept"`
	// LastChangeAt is the time, by its clock, of the other site's newest merged change.
	LastChangeAt *time.Time `json:"last_change_at,omitempty"`
}

// Statuses returns the status of every source that has had an exchange, also if
// its replicate setting has since been removed. It reads no storage.
func Statuses(ctx context.Context, q db.Querier) ([]Status, error) {
	rows, _ := q.Query(ctx, `SELECT source, exchanged_at, error FROM freshet.replicas ORDER BY source`)
	statuses, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (s Status, err error) {
		err = row.Scan(&s.Source, &s.ExchangedAt, &s.Error)
		return s, err
	})
	if err != nil {
		return nil, err
	}
	for i := range statuses {
		s := &statuses[i]
		self, err := ownStatus(ctx, q, s.Source)
		if err != nil {
			return nil, err
		}
		others, err := otherStatuses(ctx, q, s.Source, self.Site)
		if err != nil {
			return nil, err
		}
		s.Sites = append([]SiteStatus{self}, others...)
	}
	return statuses, nil
}

func ownStatus(ctx context.Context, q db.Querier, source string) (SiteStatus, error) {
	s := SiteStatus{Self: true}
	cursor, _, err := changelog.Bookmark(ctx, q, source)
	if err != nil {
		return s, err
	}
	logged, oldest, err := changelog.Backlog(ctx, q, source, cursor)
	if err != nil {
		return s, err
	}
	err = q.QueryRow(ctx, `
		SELECT (SELECT author FROM freshet.change_log_state), coalesce(sum(size), 0) + $2::bigint,
		       greatest(extract(epoch FROM clock_timestamp() - least(min(since), $3)), 0)
		FROM freshet.replica_outgoing WHERE source = $1`, source, logged, timeOrNil(oldest)).Scan(&s.Site, &s.Pending, &s.LagSeconds)
	return s, err
}

func otherStatuses(ctx context.Context, q db.Querier, source string, self uuid.UUID) ([]SiteStatus, error) {
	const most = 200 // each is a series of a metric, and storage can name any number
	rows, _ := q.Query(ctx, `
		SELECT author, newest, coalesce(pending, 0), coalesce(kept, 0),
		       (SELECT greatest(extract(epoch FROM clock_timestamp() - least(coalesce(r.pulled_at, r.started_at), i.oldest)), 0)
		        FROM freshet.replicas r WHERE source = $1)
		FROM (SELECT author, newest FROM freshet.replica_sites WHERE source = $1) s
		FULL JOIN (SELECT author, count(*) AS pending, count(problem) AS kept, min(pulled_at) AS oldest
		           FROM freshet.replica_inbox WHERE source = $1 GROUP BY author) i USING (author)
		WHERE author <> $2
		ORDER BY newest DESC, author LIMIT $3`, source, self, most)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (s SiteStatus, err error) {
		var newest *uuid.UUID
		if err = row.Scan(&s.Site, &newest, &s.Pending, &s.Kept, &s.LagSeconds); newest != nil {
			s.LastChangeAt = new(timeOf(*newest))
		}
		return s, err
	})
}
