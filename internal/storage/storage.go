// Package storage keeps the files that sites exchange: in a bucket, a folder
// or memory, and optionally encrypted with age.
package storage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"net/url"
	"strings"

	"github.com/freshet-sync/freshet/loaders"
)

// Storage is a set of files with slash-separated paths. It is safe for
// concurrent use. Its errors do not repeat the path.
type Storage interface {
	// List yields the files directly in a folder, in no particular order. A
	// folder that does not exist is empty.
	List(ctx context.Context, folder string) iter.Seq2[File, error]
	// Get opens a file. The error wraps fs.ErrNotExist only if the storage said
	// that there is no such file.
	Get(ctx context.Context, path string) (io.ReadCloser, File, error)
	// Put creates or replaces a file with what write produces, atomically:
	// after an error or a crash, readers find the old file or the whole new one.
	Put(ctx context.Context, path string, write func(io.Writer) error) (File, error)
}

// File describes a stored file.
type File struct {
	Path string
	// Size counts the bytes as stored, that is, after encryption.
	Size int64
	// Version is not empty, and changes when the content does.
	Version string
}

// Config says where the files are and how they are encrypted.
type Config struct {
	URL string

	Passphrase string
	Identity   string
	Recipients []string
	// WorkFactor is the base-2 logarithm of scrypt's cost. Zero means age's default.
	WorkFactor int

	Region          string
	AccessKeyID     string
	SecretAccessKey string
	SessionToken    string
	// WebIdentity takes the keys from a role, as the AWS_* variables say.
	WebIdentity bool
	// Insecure chooses plain HTTP for S3. Nil means only for loopback.
	Insecure *bool
}

// Open returns the storage that c describes, without touching it. A mistake in
// c is a *loaders.DefinitionError that quotes no secret.
func Open(c Config) (Storage, error) {
	backend, err := openBackend(c)
	if err != nil {
		return nil, err
	}
	return withKeys(backend, c)
}

func openBackend(c Config) (Storage, error) {
	scheme, rest, _ := strings.Cut(c.URL, "://")
	switch scheme {
	case "s3":
		return openBucket(c)
	case "memory":
		return openMemory(strings.Trim(rest, "/")), nil
	case "file":
		base, err := url.PathUnescape(rest)
		if err != nil || base == "" {
			return nil, mistake("url", "name a folder, as in file:///var/lib/log, and write a percent sign as %%25")
		}
		return folder(base), nil
	}
	return nil, mistake("url", "use s3://endpoint/bucket/base/, file:///folder/ or memory://name/")
}

func mistake(key, format string, args ...any) error {
	return &loaders.DefinitionError{Path: []string{key}, Problem: fmt.Sprintf(format, args...)}
}

var errBadPath = errors.New("not a path inside the storage")

func checkPath(path string) error {
	if !fs.ValidPath(path) || strings.ContainsAny(path, "\\\x00") {
		return errBadPath
	}
	return nil
}
