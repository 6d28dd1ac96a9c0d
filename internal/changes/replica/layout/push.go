package layout

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/google/uuid"

	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/storage/spool"
)

const defaultBatchSize = 100_000_000

// Append implements Log. It writes the batches and then, once, the author's
// manifest, which it extends and never replaces: if the manifest cannot be
// read, nothing is written. It writes no other author's.
func (b Batching) Append(ctx context.Context, changes record.Changes) error {
	p := push{Batching: b, path: Path(Manifests, b.Author)}
	defer p.entries.Close()
	defer p.batch.Close()
	loaded := false
	for c, err := range changes {
		if err == nil && !loaded {
			loaded, err = true, p.loadManifest(ctx)
		}
		if err == nil {
			err = p.add(ctx, c)
		}
		if err != nil {
			return err
		}
	}
	if p.inBatch == 0 {
		return nil
	}
	if err := p.writeBatch(ctx); err != nil {
		return err
	}
	return p.writeManifest(ctx)
}

type push struct {
	Batching
	path string // of the manifest

	entries spool.Spool // of the manifest, the old ones first
	count   int
	old     int
	newest  []byte   // the greatest change id among the old entries
	recent  []digest // sorted; of the last old entries, once needed

	batch   spool.Spool
	batchID string
	inBatch int

	buffer, entry []byte
}

func (p *push) loadManifest(ctx context.Context) error {
	known, err := p.mark(ctx, p.path)
	if err != nil {
		return err
	}
	content, file, err := Open(ctx, p.Files, p.path, MaxManifest)
	if errors.Is(err, fs.ErrNotExist) && known == "" {
		return nil
	} else if err != nil {
		return err
	}
	defer content.Close()
	err = record.ReadManifest(content, func(change, batch []byte) error {
		if bytes.Compare(change, p.newest) > 0 {
			p.newest = append(p.newest[:0], change...)
		}
		return p.addEntry(change, batch)
	})
	if err == nil && file.Version != known {
		// Marking the extended manifest would hide the other writer's batches.
		err = errors.New("this site's manifest has entries that the site has not read; the next exchange reads them first")
	}
	if err != nil {
		return &FileError{p.path, err}
	}
	p.old = p.count
	return nil
}

func (p *push) addEntry(change, batch []byte) error {
	p.entry = record.AppendEntry(p.entry[:0], change, batch)
	p.count++
	_, err := p.entries.Write(p.entry)
	return err
}

func (p *push) add(ctx context.Context, c record.Change) error {
	if listed, err := p.listed(c.ID); listed || err != nil {
		return err
	}
	const longestHeader = 5
	p.buffer = record.Append(p.buffer[:0], c)
	if p.inBatch > 0 && longestHeader+p.batch.Size()+int64(len(p.buffer)) > cmp.Or(p.BatchSize, defaultBatchSize) {
		if err := p.writeBatch(ctx); err != nil {
			return err
		}
	}
	if p.inBatch == 0 {
		p.batchID = uuid.Must(uuid.NewV7()).String()
	}
	p.inBatch++
	if _, err := p.batch.Write(p.buffer); err != nil {
		return err
	}
	return p.addEntry([]byte(c.ID), []byte(p.batchID))
}

type digest [16]byte

func digestOf(id []byte) digest {
	sum := sha256.Sum256(id)
	return digest(sum[:len(digest{})])
}

func compareDigests(a, b digest) int { return bytes.Compare(a[:], b[:]) }

// listed reports whether the manifest has the change already, as it does after
// a crash just past a push. To bound memory it knows only the last million
// entries; an earlier change is then published twice, which readers ignore.
func (p *push) listed(id string) (bool, error) {
	const remembered = 1_000_000
	if p.old == 0 || id > string(p.newest) {
		return false, nil
	}
	if p.recent == nil {
		entries := p.entries.Reader()
		p.recent = make([]digest, 0, min(p.old, remembered))
		i := 0
		header := bytes.NewReader(record.AppendManifestHeader(nil, p.count))
		err := record.ReadManifest(io.MultiReader(header, entries), func(change, _ []byte) error {
			if i++; i > p.old-remembered && i <= p.old {
				p.recent = append(p.recent, digestOf(change))
			}
			return nil
		})
		if err != nil {
			return false, err
		}
		slices.SortFunc(p.recent, compareDigests)
	}
	_, found := slices.BinarySearchFunc(p.recent, digestOf([]byte(id)), compareDigests)
	return found, nil
}

func (p *push) writeBatch(ctx context.Context) error {
	path := Path(Batches, p.batchID)
	if _, err := Put(ctx, p.Files, path, joined(record.AppendBatchHeader(nil, p.inBatch), &p.batch)); err != nil {
		return err
	}
	p.batch.Close()
	p.inBatch = 0
	// Marked before the manifest names it, it is never taken for another database's.
	return p.Marks.Set(ctx, map[string]string{path: seen})
}

func (p *push) writeManifest(ctx context.Context) error {
	const roomForEncryption = 16 << 20
	if p.entries.Size() > MaxManifest-roomForEncryption {
		return &FileError{p.path, fmt.Errorf("the manifest would pass the limit of %d bytes; run freshet replicate --new-author to start another", int64(MaxManifest))}
	}
	file, err := Put(ctx, p.Files, p.path, joined(record.AppendManifestHeader(nil, p.count), &p.entries))
	if err != nil {
		return err
	}
	return p.Marks.Set(ctx, map[string]string{p.path: file.Version, lastBatch: p.Author + "/" + p.batchID})
}

func joined(header []byte, body *spool.Spool) func(io.Writer) error {
	return func(w io.Writer) error {
		if _, err := w.Write(header); err != nil {
			return err
		}
		_, err := body.WriteTo(w)
		return err
	}
}
