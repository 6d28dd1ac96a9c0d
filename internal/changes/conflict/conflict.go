// Package conflict decides between a local edit and a record that has changed
// at the source since. It does no I/O of its own.
package conflict

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/freshet-sync/freshet/loaders"
)

// UpdatedAt is the path of a record's time of change where nothing names another.
const UpdatedAt = "updatedAt|updated_at"

// serverKeys are kept by the source itself, so an edit's values never count.
var serverKeys = []string{"createdAt", "created_at", "updatedAt", "updated_at", "deletedAt", "deleted_at"}

// Decide applies the strategy of w. An error comes from one of its hooks.
func Decide(ctx context.Context, w *loaders.Write, c loaders.Conflict) (loaders.Resolution, error) {
	switch w.Conflict {
	case loaders.ServerWins:
		return loaders.Resolution{Choice: loaders.AcceptServer}, nil
	case loaders.ClientWins:
		return loaders.Resolution{Choice: loaders.AcceptClient}, nil
	case loaders.LastWriteWins:
		return lastWrite(c), nil
	case loaders.Manual:
		if w.Resolve == nil {
			return loaders.Resolution{Choice: loaders.Defer}, nil
		}
		return checked(w.Resolve(ctx, c))
	}
	if w.Merge != nil {
		record, err := w.Merge(ctx, c)
		if err == nil && record == nil && c.Kind == loaders.Delete {
			return loaders.Resolution{Choice: loaders.AcceptClient}, nil
		}
		return checked(loaders.Resolution{Choice: loaders.AcceptMerged, Record: record}, err)
	}
	if c.Kind == loaders.Delete {
		// No record keeps both a deletion and the source's change.
		return loaders.Resolution{Choice: loaders.Defer}, nil
	}
	base, local, server := Parse(c.Base), Parse(c.Local), Parse(c.Server)
	for _, key := range Differing(base, local) {
		switch {
		case w.Conflict == loaders.Merge:
			server.set(key, local[key])
		case !KeptBySource(w, key):
			server.set(key, merge(base[key], local[key], server[key]))
		}
	}
	return loaders.Resolution{Choice: loaders.AcceptMerged, Record: server.JSON()}, nil
}

// Diverged reports whether the server's record differs from the base in more
// than its version, which by itself is no reason to doubt an edit.
func Diverged(w *loaders.Write, base, server json.RawMessage) bool {
	return slices.ContainsFunc(Differing(Parse(base), Parse(server)), func(key string) bool { return !isVersion(w, key) })
}

// Applied reports whether the server's record already has all that the edit
// changed, as it does after a write whose answer was lost.
func Applied(w *loaders.Write, c loaders.Conflict) bool {
	if c.Kind == loaders.Delete || c.ServerDeleted {
		return c.Kind == loaders.Delete && c.ServerDeleted
	}
	local, server := Parse(c.Local), Parse(c.Server)
	edited := Differing(Parse(c.Base), local)
	if content := slices.DeleteFunc(slices.Clone(edited), func(key string) bool { return isVersion(w, key) }); len(content) > 0 {
		edited = content // the source gave that write a version of its own
	}
	return !slices.ContainsFunc(edited, func(key string) bool { return !equal(local[key], server[key]) })
}

func isVersion(w *loaders.Write, key string) bool {
	return slices.Contains(strings.Split(UpdatedAt+"|"+w.Version, "|"), key)
}

func lastWrite(c loaders.Conflict) loaders.Resolution {
	switch {
	case c.ServerTime.IsZero():
		return loaders.Resolution{Choice: loaders.Defer}
	case c.EditedAt.After(c.ServerTime):
		return loaders.Resolution{Choice: loaders.AcceptClient}
	}
	return loaders.Resolution{Choice: loaders.AcceptServer}
}

func checked(r loaders.Resolution, err error) (loaders.Resolution, error) {
	if err != nil {
		return loaders.Resolution{}, err
	}
	switch r.Choice {
	case "":
		r.Choice = loaders.Defer
	case loaders.AcceptMerged:
		if _, ok := asObject(r.Record); !ok {
			return loaders.Resolution{}, errors.New("the merged record is not a JSON object")
		}
	case loaders.AcceptServer, loaders.AcceptClient, loaders.Defer, loaders.Discard:
	default:
		return loaders.Resolution{}, fmt.Errorf("unknown choice %q", r.Choice)
	}
	return r, nil
}
