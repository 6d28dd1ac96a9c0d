package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/freshet-sync/freshet/internal/cli/probe"
	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/loaders"
)

func initCommand(a *app) *cobra.Command {
	var request probe.Request
	command := &cobra.Command{
		Use:   "init URL",
		Short: "Probe an endpoint and write a working freshet.yaml",
		Long: `Init reads the list at URL, finds its records, id, pagination and field types,
checks its guesses with a few more GET requests, and writes freshet.yaml.

It never overwrites a file. Credentials in the URL or in headers are written as
${VARIABLES}, never as their values.`,
		Example: `  freshet init http://localhost:3000/posts
  freshet init https://api.github.com/user/repos --token-env GITHUB_TOKEN
  freshet init https://api.example.com/v2/orders -H 'X-Api-Key: ${SHOP_KEY}'`,
		Args: needs("the URL of a list", 1, 1),
		RunE: func(command *cobra.Command, args []string) error {
			file := cmp.Or(config.Find(a.file), config.DefaultFile)
			if err := checkNewFile(file, request); err != nil {
				return err
			}
			request.URL = args[0]
			result, err := probe.Probe(command.Context(), request)
			if errors.Is(err, probe.ErrBadRequest) {
				return usageError{err}
			}
			if err != nil {
				return err
			}
			if err := writeNewFile(file, result.YAML()); err != nil {
				return err
			}
			if err := a.printProbe(file, result); err != nil || len(result.ID) > 0 && !result.FirstPageOnly {
				return err
			}
			return errIncomplete
		},
	}
	flags := command.Flags()
	flags.StringArrayVarP(&request.Headers, "header", "H", nil, "a `header` to send, as \"Name: value\"; may be repeated")
	flags.StringVar(&request.TokenVariable, "token-env", "", "environment `variable` that holds a bearer token")
	flags.StringVar(&request.Source, "name", "", "`name` of the source and its schema (default: from the host)")
	flags.StringVar(&request.Entity, "entity", "", "`name` of the entity and its table (default: from the path)")
	return command
}

// checkNewFile finds what would stop the file from being written or read,
// before any request is spent.
func checkNewFile(file string, request probe.Request) error {
	if _, err := os.Lstat(file); err == nil {
		return fileExists(file)
	}
	if _, err := os.Stat(filepath.Dir(file)); err != nil {
		return usagef("there is no folder %s to write %s in; create it first", filepath.Dir(file), filepath.Base(file))
	}
	names := loaders.Source{Name: cmp.Or(request.Source, "api"), Local: true, Entities: []loaders.Entity{{Name: cmp.Or(request.Entity, "records")}}}
	return names.Validate()
}

func fileExists(file string) error {
	return usagef("%s already exists, and init never overwrites it; remove it, or name another file with --config", file)
}

func writeNewFile(file string, data []byte) error {
	f, err := os.OpenFile(file, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if errors.Is(err, fs.ErrExist) {
		return fileExists(file)
	}
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, os.Remove(file))
	}
	return nil
}

func (a *app) printProbe(file string, r *probe.Result) error {
	pagination := cmp.Or(r.Pagination.Type, "none")
	if a.json {
		return a.out.printJSON(map[string]any{
			"file": file, "source": r.Source, "entity": r.Entity, "records": r.Records, "id": orEmpty(r.ID),
			"pagination": pagination, "get": r.Get, "timezone": r.Timezone, "fields": orEmpty(r.Fields), "requests": r.Requests,
			"unset_variables": orEmpty(r.Unset), "doubts": orEmpty(r.Doubts),
		})
	}
	if r.Pagination.Param != "" {
		pagination += fmt.Sprintf(", by ?%s=", r.Pagination.Param)
	}
	if r.FirstPageOnly {
		pagination = "not found"
	}
	if r.Pagination.Size > 0 {
		pagination += fmt.Sprintf(", %d at a time", r.Pagination.Size)
	}
	a.out.printf("Wrote %s after %s.\n\n", a.out.paint(bold, file), plural(r.Requests, "request"))
	t := a.out.newTable("", "")
	t.add(a.out.paint(dim, "table"), r.Source+"."+column.Name(r.Entity, false, nil))
	t.add(a.out.paint(dim, "records"), cmp.Or(r.Records, "the whole answer"))
	t.add(a.out.paint(dim, "id"), cmp.Or(strings.Join(r.ID, ", "), "not found"))
	t.add(a.out.paint(dim, "pagination"), pagination)
	t.add(a.out.paint(dim, "get"), cmp.Or(r.Get, "not found"))
	if r.Timezone != "" {
		t.add(a.out.paint(dim, "timezone"), r.Timezone)
	}
	t.add(a.out.paint(dim, "fields"), fmt.Sprintf("%d, seen in %s", len(r.Fields), plural(r.Sampled, "record")))
	a.out.printTable("  ", t)
	a.out.printf("\n")
	for _, doubt := range r.Doubts {
		a.out.printf("%s %s\n\n", a.out.paint(yellow, "Check:"), doubt)
	}
	a.out.printf("Next:\n")
	for _, v := range r.Unset {
		a.out.printf("  export %s=...  %s\n", v.Name, a.out.paint(dim, "# "+v.Holds))
	}
	if a.file != "" {
		a.out.printf("  freshet sync --config %s\n", file)
	} else {
		a.out.printf("  freshet sync\n")
	}
	return nil
}
