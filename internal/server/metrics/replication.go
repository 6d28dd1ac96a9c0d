package metrics

import (
	"context"

	"github.com/freshet-sync/freshet/internal/changes/replica"
)

var (
	replicationLag  = gauge("freshet_replication_lag_seconds", "For this site, the age of its oldest change that is not pushed; for another, the time since this one had all that it pushed.", "source", "site")
	replicationKept = gauge("freshet_replication_kept_changes", "Changes of another site that cannot be applied.", "source", "site")
)

func replicationGauges(ctx context.Context, s scrape) error {
	statuses, err := replica.Statuses(ctx, s.Pool)
	for _, status := range statuses {
		if source := s.Config.Source(status.Source); source == nil || source.Replicate == nil {
			continue
		}
		for _, site := range status.Sites {
			s.set(replicationLag, site.LagSeconds, status.Source, site.Site.String())
			s.set(replicationKept, float64(site.Kept), status.Source, site.Site.String())
		}
	}
	return err
}
