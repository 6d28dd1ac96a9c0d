package layout

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/storage"
)

// Batching is the layout with batches of changes and one manifest per author.
// A batch counts only once a manifest names it.
type Batching struct {
	Site
	// BatchSize is the size at which batches are split. Zero means 100 MB.
	BatchSize int64
}

const (
	// lastBatch marks "author/batch" of this site's last push. A manifest only
	// grows, so one that names this batch has all the earlier ones.
	lastBatch = "last batch"
	// mostBatches bounds the batches that one pass takes from a manifest.
	mostBatches = 100_000
)

// Deliver implements Log. It opens only the manifests whose version has
// changed, and only the batches that this site has neither read nor written.
func (b Batching) Deliver(ctx context.Context, accept func(context.Context, record.Changes) error) error {
	last, err := b.mark(ctx, lastBatch)
	if err != nil {
		return err
	}
	lastAuthor, last, _ := strings.Cut(last, "/")
	lost := last != ""
	var unreadable FileErrors
	err = b.List(ctx, Manifests, func(files []storage.File, marks map[string]string) error {
		for _, file := range files {
			ours := file.Path == Path(Manifests, lastAuthor)
			if ours {
				lost = false
			}
			for more := marks[file.Path] != file.Version; more; {
				found, err := b.scan(ctx, file.Path, last)
				if err == nil && ours && !found.hasLast {
					ours, err = false, b.reportLoss(ctx, lastBatch)
				}
				if err == nil {
					more, err = b.deliver(ctx, found, accept, &unreadable)
				}
				if err != nil {
					if err := unreadable.Note(err); err != nil {
						return err
					}
					break
				}
			}
		}
		return nil
	})
	if err == nil && lost {
		err = b.reportLoss(ctx, lastBatch, Path(Manifests, lastAuthor))
	}
	if err != nil {
		return err
	}
	return unreadable.Err()
}

// scanned is what a manifest holds for this site.
type scanned struct {
	storage.File
	unread  map[string]bool // paths of batches
	more    bool            // it names more than mostBatches unread ones
	hasLast bool
	badName error
}

func (b Batching) scan(ctx context.Context, path, last string) (*scanned, error) {
	content, file, err := Open(ctx, b.Files, path, MaxManifest)
	if err != nil {
		return nil, err
	}
	defer content.Close()
	found := &scanned{File: file, unread: map[string]bool{}}
	names := map[string]bool{}
	var lookupErr error
	err = record.ReadManifest(content, func(_, batch []byte) error {
		if names[string(batch)] {
			return nil
		}
		if !plainName.Match(batch) {
			found.badName = &FileError{path, fmt.Errorf("the manifest names the batch %.80q, which is not an id", batch)}
			return nil
		}
		names[string(batch)] = true
		found.hasLast = found.hasLast || string(batch) == last
		if len(names) == lookups {
			lookupErr = b.keepUnread(ctx, names, found)
			clear(names)
		}
		return lookupErr
	})
	if lookupErr != nil {
		return nil, lookupErr
	} else if err != nil {
		return nil, &FileError{path, err}
	}
	return found, b.keepUnread(ctx, names, found)
}

func (b Batching) keepUnread(ctx context.Context, names map[string]bool, found *scanned) error {
	paths := make([]string, 0, len(names))
	for name := range names {
		paths = append(paths, Path(Batches, name))
	}
	marks, err := b.Marks.Get(ctx, paths...)
	for _, path := range paths {
		switch {
		case marks[path] != "":
		case len(found.unread) < mostBatches:
			found.unread[path] = true
		default:
			found.more = true
		}
	}
	return err
}

// deliver reads a manifest's new batches, and marks the manifest if that leaves
// none. It reports whether another pass is needed.
func (b Batching) deliver(ctx context.Context, found *scanned, accept func(context.Context, record.Changes) error, unreadable *FileErrors) (bool, error) {
	if found.Path == Path(Manifests, b.Author) && len(found.unread) > 0 {
		if err := b.Shared(ctx); err != nil {
			return false, err
		}
	}
	before := unreadable.Count
	for _, path := range slices.Sorted(maps.Keys(found.unread)) {
		if err := unreadable.Note(b.deliverBatch(ctx, path, accept)); err != nil {
			return false, err
		}
	}
	switch {
	case found.badName != nil || unreadable.Count > before:
		return false, found.badName
	case found.more:
		return true, nil
	}
	return false, b.Marks.Set(ctx, map[string]string{found.Path: found.Version})
}

func (b Batching) deliverBatch(ctx context.Context, path string, accept func(context.Context, record.Changes) error) error {
	content, _, err := Open(ctx, b.Files, path, MaxBatch)
	if err != nil {
		return err
	}
	defer content.Close()
	err = accept(ctx, func(yield func(record.Change, error) bool) {
		for c, err := range record.ReadBatch(content) {
			if err != nil {
				err = &FileError{path, err}
			}
			if !yield(c, err) {
				return
			}
		}
	})
	if err != nil {
		return err
	}
	return b.Marks.Set(ctx, map[string]string{path: seen})
}
