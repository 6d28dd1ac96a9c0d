package releases

import (
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/exp/apidiff"
)

const module = "github.com/freshet-sync/freshet"

func TestTheGoAPIOfAReleaseIsStillThere(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, release, today version) {
		was, is := publicPackages(t, release), publicPackages(t, today)
		require.Contains(t, was, module)
		for path, old := range was {
			if is[path] == nil {
				t.Errorf("the package %s is gone", path)
				continue
			}
			for _, change := range apidiff.Changes(old, is[path]).Changes {
				// The version of task payloads is there to rise.
				rises := path == module+"/tasks" && strings.HasPrefix(change.Message, "Version: value changed")
				assert.True(t, change.Compatible || rises, "%s: %s", path, change.Message)
			}
		}
		assertKept(t, jsonNames(was), jsonNames(is))
	})
}

// publicPackages returns what another module can import, by path.
func publicPackages(t *testing.T, v version) map[string]*types.Package {
	listed, err := v.goTool("list", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./...")
	require.NoError(t, err)
	listed, err = v.goTool("list", append([]string{"-export", "-f", "{{.ImportPath}} {{.Export}}"},
		slices.DeleteFunc(strings.Fields(listed), isInternal)...)...)
	require.NoError(t, err)
	packages := map[string]*types.Package{}
	for line := range strings.Lines(listed) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		// An importer for each, since adopting changes what it has loaded.
		open := func(string) (io.ReadCloser, error) { return os.Open(file) }
		packages[path], err = importer.ForCompiler(token.NewFileSet(), "gc", open).Import(path)
		require.NoError(t, err)
		adoptInternalTypes(packages[path], packages[path], map[*types.Package]bool{})
	}
	return packages
}

func isInternal(path string) bool {
	return strings.HasPrefix(path, module+"/") && strings.Contains(path+"/", "/internal/")
}

// adoptInternalTypes makes the internal types that a public package exposes its
// own. apidiff compares another package's type by its import path alone, which
// no user can see of an internal one. It compares a package's own types by their
// fields and methods, under any name.
func adoptInternalTypes(public, from *types.Package, seen map[*types.Package]bool) {
	for _, imported := range from.Imports() {
		if seen[imported] || !strings.HasPrefix(imported.Path(), module) {
			continue
		}
		seen[imported] = true
		for _, name := range imported.Scope().Names() {
			if object, ok := imported.Scope().Lookup(name).(*types.TypeName); ok && isInternal(imported.Path()) {
				*object = *types.NewTypeName(object.Pos(), public, name, object.Type())
			}
		}
		adoptInternalTypes(public, imported, seen)
	}
}

// jsonNames returns the keys under which exported structs are encoded, such as
// the payloads of tasks. apidiff passes over tags.
func jsonNames(packages map[string]*types.Package) facts {
	found := facts{}
	for path, pkg := range packages {
		for _, name := range pkg.Scope().Names() {
			object, isType := pkg.Scope().Lookup(name).(*types.TypeName)
			if !isType || !object.Exported() {
				continue
			}
			fields, isStruct := object.Type().Underlying().(*types.Struct)
			for i := 0; isStruct && i < fields.NumFields(); i++ {
				if key, _, _ := strings.Cut(reflect.StructTag(fields.Tag(i)).Get("json"), ","); key != "" && key != "-" {
					found.add("%s.%s.%s has the JSON key %s", path, name, fields.Field(i).Name(), key)
				}
			}
		}
	}
	return found
}
