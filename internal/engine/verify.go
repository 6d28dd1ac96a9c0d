package engine

import (
	"context"

	"github.com/freshet-sync/freshet/internal/work/verify"
)

// StartVerify begins a verification of a source, or joins the same one. A request
// for neither all records nor a number of them gets the source's own sample.
func (e *Engine) StartVerify(ctx context.Context, source string, req verify.Request) (id string, joined bool, err error) {
	if cfg := e.Config.Source(source); cfg != nil && cfg.Verify.Sample != nil && !req.All && req.Sample == 0 {
		req.Sample = *cfg.Verify.Sample
	}
	// Only a repair may change a table.
	if req.Repair {
		if _, err := e.Schema.Apply(ctx, source); err != nil {
			return "", false, err
		}
	}
	return e.Verifier.Start(ctx, source, req)
}
