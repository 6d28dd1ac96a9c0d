package metrics

import (
	"context"

	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/work/verify"
)

var (
	doubts            = gauge("freshet_doubts", "Standing reasons why a table may not equal its source.", "source", "entity", "kind")
	verifyDifferences = gauge("freshet_verify_differences", "Records that differed from the source at the latest verification.", "source", "entity", "verdict")
	verifyChecked     = gauge("freshet_verify_checked_records", "Records that the latest verification compared.", "source", "entity")
	verifyIncomplete  = gauge("freshet_verify_incomplete", "Whether the latest verification could not read something.", "source", "entity")
	lastVerify        = gauge("freshet_last_verify_timestamp_seconds", "When the latest verification ended.", "source", "entity")
)

func doubtGauges(ctx context.Context, s scrape) error {
	for _, name := range s.Catalog.SourceNames() {
		source, err := s.Catalog.Source(ctx, name)
		if err != nil {
			return err
		}
		standing, err := syncmeta.Doubts(ctx, s.Pool, source)
		if err != nil {
			return err
		}
		counts := map[[2]string]float64{}
		for _, d := range standing {
			counts[[2]string{d.Entity, string(d.Kind)}]++
		}
		for _, e := range source.Entities {
			for _, kind := range syncmeta.DoubtKinds {
				s.set(doubts, counts[[2]string{e.Name, string(kind)}], name, e.Name, string(kind))
			}
		}
	}
	return nil
}

func verifyGauges(ctx context.Context, s scrape) error {
	for _, source := range s.Catalog.SourceNames() {
		results, err := s.Verifier.Standing(ctx, source)
		if err != nil {
			return err
		}
		for _, r := range results {
			if r.Status == verify.Running {
				continue
			}
			s.set(verifyDifferences, float64(r.Wrong), source, r.Entity, verify.Wrong)
			s.set(verifyDifferences, float64(r.Behind), source, r.Entity, verify.Behind)
			s.set(verifyChecked, float64(r.Checked), source, r.Entity)
			s.set(verifyIncomplete, oneIf(len(r.Errors) > 0), source, r.Entity)
			s.set(lastVerify, float64(r.EndedAt.Unix()), source, r.Entity)
		}
	}
	return nil
}
