package testenv

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/freshet-sync/freshet/internal/embedded"
)

// postgresBuilds has the npm version of the oldest PostgreSQL that Freshet
// supports and of the newest. Debian packages only one major version at a time.
var postgresBuilds = map[int]string{
	14: "14.23.0-beta.17",
	18: "18.7.0-beta.19",
}

// InstallPostgres returns a value for FRESHET_POSTGRES_BIN that gives a major
// version of PostgreSQL. The folder lies outside the repository, which the user
// who runs the server may be unable to read.
func InstallPostgres(major int) (string, error) {
	version, ok := postgresBuilds[major]
	if !ok {
		return "", fmt.Errorf("no build of PostgreSQL %d is known, only of %v: name a folder that holds it in FRESHET_POSTGRES_BIN",
			major, slices.Sorted(maps.Keys(postgresBuilds)))
	}
	name := "@embedded-postgres/" + runtime.GOOS + "-" + map[string]string{"amd64": "x64", "arm64": "arm64"}[runtime.GOARCH]
	dir, err := InstallNPM(name + "@" + version)
	if err != nil {
		return "", err
	}
	dir = filepath.Join(dir, "node_modules", name)
	// An npm package cannot hold the links to its shared libraries.
	if err := run(dir, "node", "scripts/hydrate-symlinks.js"); err != nil {
		return "", err
	}
	// The builds have no client.
	installed, err := embedded.PostgresBin(context.Background())
	if err != nil {
		return "", err
	}
	bin := filepath.Join(dir, "native", "bin")
	if err := os.Symlink(filepath.Join(installed, "psql"), filepath.Join(bin, "psql")); err != nil && !errors.Is(err, fs.ErrExist) {
		return "", err
	}
	return bin, nil
}
