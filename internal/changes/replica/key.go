package replica

import (
	"context"
	"crypto/pbkdf2"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/freshet-sync/freshet/internal/changes/replica/layout"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/storage"
)

// A site with the wrong key must not add files that nobody else can read, and
// one with no key must not add plain files to encrypted ones.

// Check reaches the storage and opens one of its files, unless it is empty.
func Check(ctx context.Context, settings *config.Replicate) (empty bool, err error) {
	files, err := storage.Open(settings.Storage())
	if err != nil {
		return false, err
	}
	return openAny(ctx, files)
}

func openAny(ctx context.Context, files storage.Storage) (empty bool, err error) {
	const triesPerFolder = 4
	var refusals []error
	for _, folder := range []string{layout.Manifests, layout.Changes, layout.Schemas} {
		tries := 0
		for file, err := range files.List(ctx, folder) {
			if err != nil {
				return false, fmt.Errorf("list %s/: %w", folder, err)
			}
			if _, ok := layout.Name(file.Path); !ok || file.Size == 0 {
				continue
			}
			content, _, err := files.Get(ctx, file.Path)
			if err == nil {
				_ = content.Close()
				return false, nil
			}
			refusals = append(refusals, &layout.FileError{Path: file.Path, Err: err})
			if tries++; tries == triesPerFolder {
				break
			}
		}
	}
	if i := slices.IndexFunc(refusals, func(err error) bool { return errors.Is(err, storage.ErrKey) }); i >= 0 {
		return false, refusals[i]
	}
	return len(refusals) == 0, errors.Join(refusals...)
}

// checkKey opens one of the storage's files, unless this key has done so before.
func (x *exchange) checkKey(ctx context.Context) error {
	c := x.settings.Storage()
	sum, err := pbkdf2.Key(sha256.New, c.Passphrase+c.Identity, []byte("freshet replicate "+c.URL), 10_000, sha256.Size)
	if err != nil {
		return err
	}
	// Three bytes notice a changed key, and match far too many to reveal one.
	check := hex.EncodeToString(sum[:3])
	var known bool
	if err := x.pool.QueryRow(ctx, `SELECT key_check = $2 FROM freshet.replicas WHERE source = $1`, x.name, check).Scan(&known); err != nil || known {
		return err
	}
	x.keyCheck = check
	if empty, err := openAny(ctx, x.files); err != nil || empty {
		return err
	}
	return x.trustKey(ctx)
}

// recheckKey is for a pull that met files of another key. Either one site is
// mistaken, or the storage was begun anew and this site's key is out of date.
func (x *exchange) recheckKey(ctx context.Context) error {
	if !errors.Is(errors.Join(x.problems...), storage.ErrKey) {
		return nil
	}
	_, err := openAny(ctx, x.files)
	if errors.Is(err, storage.ErrKey) {
		return errors.New("nothing is pushed until this site can open the storage's files")
	}
	return err
}

func (x *exchange) trustKey(ctx context.Context) error {
	if x.keyCheck == "" {
		return nil
	}
	_, err := x.pool.Exec(ctx, `UPDATE freshet.replicas SET key_check = $2 WHERE source = $1`, x.name, x.keyCheck)
	return err
}
