package layout

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/storage"
)

// Basic is the layout with one file per change.
type Basic struct{ Site }

const (
	// lastChange marks the path of the file that this site wrote last.
	lastChange = "last change"
	// groupSize bounds the bytes of the changes that are held at once.
	groupSize = 8 << 20
	// transfers is small because each may need 256 MiB for a passphrase.
	transfers = 4
)

// Append implements Log. It takes nothing away from a file that exists.
func (b Basic) Append(ctx context.Context, changes record.Changes) error {
	group, size := map[string]record.Change{}, 0
	var encoded []byte
	for c, err := range changes {
		if err != nil {
			return err
		}
		if !plainName.MatchString(c.ID) {
			return fmt.Errorf("the change id %q cannot name a file", c.ID)
		}
		path := Path(Changes, c.ID)
		if first, ok := group[path]; ok {
			c, _ = combine(first, c)
		}
		group[path], encoded = c, record.Append(encoded[:0], c)
		if size += len(encoded); size >= groupSize || len(group) == lookups {
			if err := b.write(ctx, group); err != nil {
				return err
			}
			group, size = map[string]record.Change{}, 0
		}
	}
	return b.write(ctx, group)
}

// combine adds to a change what another copy of it has. A site that publishes
// its rows again knows only some of a change's fields, and may not know its author.
func combine(first, second record.Change) (both record.Change, added bool) {
	both = first
	if first.Author == record.Relayed {
		both.Author = second.Author
	}
	both.Fields = slices.Clone(first.Fields)
	for _, f := range second.Fields {
		if !slices.ContainsFunc(first.Fields, func(known record.Field) bool { return known.Name == f.Name }) {
			both.Fields = append(both.Fields, f)
		}
	}
	return both, both.Author != first.Author || len(both.Fields) > len(first.Fields)
}

func (b Basic) write(ctx context.Context, group map[string]record.Change) error {
	if len(group) == 0 {
		return nil
	}
	paths := slices.Sorted(maps.Keys(group))
	known, err := b.Marks.Get(ctx, paths...)
	if err != nil {
		return err
	}
	writes, writeCtx := errgroup.WithContext(ctx)
	writes.SetLimit(transfers)
	versions := make([]string, len(paths))
	for i, path := range paths {
		writes.Go(func() (err error) {
			versions[i], err = b.writeFile(writeCtx, path, group[path], known[path])
			return err
		})
	}
	if err := writes.Wait(); err != nil {
		return err
	}
	marks := map[string]string{lastChange: paths[len(paths)-1]}
	for i, path := range paths {
		marks[path] = versions[i]
	}
	return b.Marks.Set(ctx, marks)
}

// writeFile returns the file's new mark.
func (b Basic) writeFile(ctx context.Context, path string, c record.Change, mark string) (string, error) {
	if err := ctx.Err(); err != nil {
		return "", err
	}
	if mark != "" {
		stored, err := b.read(ctx, path)
		var added bool
		switch {
		case errors.Is(err, fs.ErrNotExist):
		case err != nil:
			return "", err
		default:
			if c, added = combine(stored, c); !added {
				return mark, nil
			}
		}
	}
	file, err := Put(ctx, b.Files, path, func(w io.Writer) error {
		_, err := w.Write(record.Append(nil, c))
		return err
	})
	return file.Version, err
}

// Deliver implements Log.
func (b Basic) Deliver(ctx context.Context, accept func(context.Context, record.Changes) error) error {
	missing, err := b.mark(ctx, lastChange)
	if err != nil {
		return err
	}
	var unreadable FileErrors
	err = b.List(ctx, Changes, func(files []storage.File, marks map[string]string) error {
		var group []storage.File
		var size int64
		for _, file := range files {
			if file.Path == missing {
				missing = ""
				if err := b.checkLast(ctx, file, marks[file.Path]); err != nil {
					return err
				}
			}
			if marks[file.Path] == file.Version {
				continue
			}
			group = append(group, file)
			if size += file.Size; size >= groupSize {
				if err := b.deliver(ctx, group, accept, &unreadable); err != nil {
					return err
				}
				group, size = nil, 0
			}
		}
		return b.deliver(ctx, group, accept, &unreadable)
	})
	if err == nil && missing != "" {
		err = b.reportLoss(ctx, lastChange)
	}
	if err != nil {
		return err
	}
	return unreadable.Err()
}

// checkLast notices a loss that another site has made good in part, by writing
// this site's last change again.
func (b Basic) checkLast(ctx context.Context, file storage.File, mark string) error {
	if mark == file.Version {
		return nil
	}
	if c, err := b.read(ctx, file.Path); err == nil && c.Author == record.Relayed { // deliver reports a failure
		return b.reportLoss(ctx, lastChange)
	}
	return nil
}

func (b Basic) deliver(ctx context.Context, files []storage.File, accept func(context.Context, record.Changes) error, unreadable *FileErrors) error {
	changes, failures := make([]record.Change, len(files)), make([]error, len(files))
	var reads errgroup.Group
	reads.SetLimit(transfers)
	for i, file := range files {
		reads.Go(func() error {
			changes[i], failures[i] = b.read(ctx, file.Path)
			return nil
		})
	}
	_ = reads.Wait()
	read, marks := changes[:0], map[string]string{}
	for i, file := range files {
		if failures[i] == nil {
			read, marks[file.Path] = append(read, changes[i]), file.Version
		} else if err := unreadable.Note(failures[i]); err != nil {
			return err
		}
	}
	if len(read) == 0 {
		return nil
	}
	if err := accept(ctx, record.Stream(read)); err != nil {
		return err
	}
	return b.Marks.Set(ctx, marks)
}

func (b Basic) read(ctx context.Context, path string) (record.Change, error) {
	content, _, err := Open(ctx, b.Files, path, MaxBatch)
	if err != nil {
		return record.Change{}, err
	}
	defer content.Close()
	c, err := record.Read(content)
	if err != nil {
		return c, &FileError{path, err}
	}
	return c, nil
}
