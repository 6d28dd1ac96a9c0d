// Package guard decides whether the mirror may lose what the source no longer
// shows. A token that has expired or lost a scope often gets empty lists and 404s,
// which look just like deletions. Every removal that the source has not spelled
// out in a tombstone is judged here: by a scan, by get, by an optional loader,
// and of all of a collection's members.
package guard

import (
	"context"
	"fmt"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
)

const (
	// largeTable is the size from which losing over half of a table is refused.
	largeTable = 100
	// FewRefs is how many may all go at once in the ordinary course of things.
	FewRefs = 10
)

// Access is what is known about whether the source still shows anything.
type Access int

// The states of that knowledge.
const (
	// Shown: it has just given other records.
	Shown Access = iota
	// Unasked: the loss is too small to be worth a request.
	Unasked
	// Hidden: it has nothing for any of the other refs that were tried.
	Hidden
	// Untestable: the mirror has nothing else that it could be asked for.
	Untestable
)

// Loss is what some answers would take from the mirror.
type Loss struct {
	// Loader gave the answers. The list's and get's delete records; another's clear its fields or members.
	Loader string
	Refs   int64
	Access Access
	// Allowed says that the user has vouched for losses of any size.
	Allowed bool
	// Listed says that the entity has a list, whose next scan brings back what was deleted in error.
	Listed bool
	// Live is how many refs there are, and Base how many there were when this run of deletions began.
	Live, Base int64
	// Doubted says that earlier deletions were refused. Where there is a list, only
	// a scan ends that: Scanned says that one has just missed these refs.
	Doubted, Scanned bool
}

func (l Loss) deletes() bool { return l.Loader == catalog.ListLoader || l.Loader == catalog.GetLoader }

// Verdict is what becomes of a loss.
type Verdict int

// The verdicts.
const (
	Accept Verdict = iota
	// AcceptAndTell is for a loss that is small, cannot be checked, and would be mended if it were wrong.
	AcceptAndTell
	Refuse
)

// WorthAsking reports whether a loss that came with no other record calls for a request that shows Access.
func (l Loss) WorthAsking() bool {
	switch {
	case l.Allowed:
		return false
	case !l.deletes():
		return l.Refs >= 3
	}
	return l.Refs >= 2 || !l.Listed
}

// Judge decides about a loss, and unless it simply accepts it, says why.
func Judge(l Loss) (Verdict, string) {
	const cure = "set allow_mass_delete: true on the entity, or run sync --clear"
	lost := l.Refs + max(l.Base-l.Live, 0)
	what := fmt.Sprintf("%s has nothing for %d records that it had something for", l.Loader, l.Refs)
	if l.Loader == catalog.ListLoader {
		what = fmt.Sprintf("the list has none of its %d records", l.Refs)
	}
	switch {
	case l.Allowed || l.Refs == 0:
		return Accept, ""
	case l.Loader == catalog.ListLoader && l.Base >= largeTable && lost*2 > l.Base:
		return Refuse, fmt.Sprintf("the scan lacks %d of the %d records, so none was deleted; "+
			"check that the credentials still see them, and if they are really gone, %s", lost, l.Base, cure)
	case l.Doubted && l.Listed && !l.Scanned:
		return Refuse, "deletions are in doubt, so none is made until a scan of the list shows which records are gone; see freshet status"
	case l.deletes() && l.Base >= largeTable && lost*2 > l.Base:
		return Refuse, fmt.Sprintf("over half of the %d records seem to be gone, so no more are deleted; "+
			"check that the credentials still see them, and if they are really gone, %s", l.Base, cure)
	case l.Access == Shown || l.Access == Unasked || l.Loader == catalog.GetLoader && l.Refs == 1 && l.Access == Untestable:
		return Accept, ""
	case l.Access == Untestable && l.deletes() && l.Listed:
		return AcceptAndTell, what + "; they are deleted, and return with the next sync if the credentials had only lost sight of them. " +
			"If that is ordinary, set allow_mass_delete: true on the entity"
	case l.Access == Untestable && !l.deletes() && l.Refs < FewRefs:
		return AcceptAndTell, what + "; check that the credentials still see them. If that is ordinary, set allow_mass_delete: true on the entity"
	}
	return Refuse, l.Loader + " has nothing for any record that was tried, so nothing is removed; " +
		"check that the credentials still see them, and if all is really gone, " + cure
}

// LossOf returns a loss of t's, in a run that rebuilds the table or not.
func LossOf(t *catalog.Table, loader string, refs int64, rebuild bool) Loss {
	return Loss{Loader: loader, Refs: refs, Allowed: rebuild || t.Entity.AllowMassDelete, Listed: t.Entity.List != nil}
}

// Check judges a loss with what SyncMeta knows of earlier ones, and raises the doubt that the verdict leaves.
func Check(ctx context.Context, q db.Querier, t *catalog.Table, l Loss) (Verdict, string, error) {
	if l.deletes() && l.Refs > 0 && !l.Allowed {
		var err error
		if l.Base, l.Doubted, err = syncmeta.DeletionBase(ctx, q, t, l.Live); err != nil {
			return Refuse, "", err
		}
	}
	verdict, reason := Judge(l)
	var err error
	switch {
	case verdict == Refuse && (l.Scanned || !l.Doubted):
		err = syncmeta.RaiseDoubt(ctx, q, t, l.Loader, syncmeta.DoubtDeletions, reason)
	case verdict == AcceptAndTell && l.deletes():
		err = syncmeta.RaiseDoubt(ctx, q, t, l.Loader, syncmeta.DoubtEmptied, reason)
	}
	return verdict, reason, err
}
