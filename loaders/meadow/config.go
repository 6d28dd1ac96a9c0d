// Package meadow mirrors the tables of a Meadow REST API.
//
// Every pass walks ids in ascending order, each page starting after the last id
// seen, so that no change at the source can hide a record from it.
package meadow

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

const (
	defaultPageSize  = 1000
	largestPageSize  = 100_000
	defaultTolerance = 5 * time.Millisecond
	defaultLookback  = time.Minute
)

// Config describes a source of the type meadow.
type Config struct {
	// BaseURL is the address of the routes, which usually ends in /1.0/.
	BaseURL string `yaml:"base_url" required:"true"`
	// Auth with a username, a password and no type logs in at the Authenticate
	// route. The other types are as for a rest source.
	Auth Auth `yaml:"auth"`
	// Tables names the tables to mirror. Empty means all of the schema file.
	Tables []string `yaml:"tables"`
	// SchemaPath is the path of a compiled model, such as Model-Extended.json.
	// Without it, each table's Schema route is asked.
	SchemaPath string `yaml:"schema_path" path:"true"`
	// PageSize is the most whole records per request. Zero means 1,000.
	PageSize int `yaml:"page_size"`
	// MaxRecords is the most records of a table that one sync reads. Zero means all.
	MaxRecords int `yaml:"max_records"`
	// TableOptions holds other limits for single tables.
	TableOptions map[string]TableOptions `yaml:"table_options"`
	// Tolerance is the greatest difference in UpdateDate that an ongoing sync
	// takes for none. Unset means 5 milliseconds.
	Tolerance *time.Duration `yaml:"tolerance"`
	// Lookback moves the UpdateDate cursor back, for changes that are committed
	// late. Unset means one minute.
	Lookback *time.Duration `yaml:"lookback"`
	// TTL is how long a pass keeps a table fresh. Zero means always stale.
	TTL time.Duration `yaml:"ttl"`
	// AllowMassDelete lets a full scan delete more than half of a table of 100
	// or more rows for being absent.
	AllowMassDelete bool `yaml:"allow_mass_delete"`

	// Headers are sent with every request.
	Headers map[string]string `yaml:"headers"`
	// Query is added to every request.
	Query map[string][]string `yaml:"query"`
	// Timeout bounds one request with its body. Zero means two minutes, since
	// counting a large table is slow.
	Timeout time.Duration `yaml:"timeout"`
	// CAFile holds PEM certificates to trust besides the system's.
	CAFile string `yaml:"ca_file" path:"true"`
	// MaxResponseMB bounds a decompressed answer, in MiB. Zero means 128.
	MaxResponseMB int `yaml:"max_response_mb"`
}

// Auth holds a source's credentials.
type Auth = httpapi.Auth

// TableOptions replaces the source's limits where it is not zero.
type TableOptions struct {
	// PageSize is the most whole records per request.
	PageSize int `yaml:"page_size"`
	// MaxRecords is the most records that one sync reads.
	MaxRecords int `yaml:"max_records"`
}

// Source returns the connector, or a *loaders.DefinitionError. It reads the
// schema file and calls no server. To choose a mode, set the result's Mode.
func (c Config) Source(name string) (loaders.Source, error) {
	if err := c.validate(); err != nil {
		return loaders.Source{}, err
	}
	api, err := newClient(c)
	if err != nil {
		return loaders.Source{}, err
	}
	source := loaders.Source{Name: name, Account: api.http.Account()}
	if api.login != nil {
		source.Account += " user=" + api.login.user.UserName
	}
	if c.SchemaPath == "" {
		d := &discovery{config: c, api: api}
		source.Discovery = &loaders.Discovery{Fetch: d.fetch, Define: d.define}
	} else {
		tables, err := readModel(c.SchemaPath, c.Tables)
		if err != nil {
			return loaders.Source{}, err
		}
		c.Tables = nil
		for _, t := range tables {
			c.Tables = append(c.Tables, t.name)
			source.Entities = append(source.Entities, c.entity(api, t))
		}
	}
	for _, table := range slices.Sorted(maps.Keys(c.TableOptions)) {
		if !slices.Contains(c.Tables, table) {
			return loaders.Source{}, mistake("is not one of the mirrored tables; correct or remove it", "table_options", table)
		}
	}
	source.Check = func(ctx context.Context) error {
		_, err := api.records(ctx, httpapi.Segment(c.Tables[0])+"s/0/1")
		return err
	}
	return source, nil
}

func (c Config) validate() error {
	switch {
	case len(c.Tables) == 0 && c.SchemaPath == "":
		return mistake("name the tables to mirror, as in [Book, Author], or set schema_path", "tables")
	case or(c.Tolerance, 0) < 0:
		return mistake("must not be negative", "tolerance")
	case or(c.Lookback, 0) < 0:
		return mistake("must not be negative", "lookback")
	}
	for i, name := range c.Tables {
		if !isName(name) {
			return mistake(fmt.Sprintf("%q is not a table's name; give each one as in Meadow's schema, as in [Book, Author]", name), "tables")
		}
		if slices.Contains(c.Tables[:i], name) {
			return mistake(name+" is named twice; remove one", "tables")
		}
	}
	for name, options := range c.TableOptions {
		if err := options.validate("table_options", name); err != nil {
			return err
		}
	}
	return TableOptions{c.PageSize, c.MaxRecords}.validate()
}

func (o TableOptions) validate(path ...string) error {
	switch {
	case o.PageSize < 0 || o.PageSize > largestPageSize:
		return mistake(fmt.Sprintf("must be between 1 and %d", largestPageSize), append(path, "page_size")...)
	case o.MaxRecords < 0:
		return mistake("must not be negative", append(path, "max_records")...)
	}
	return nil
}

func (c Config) entity(api *client, t *table) loaders.Entity {
	options := c.TableOptions[t.name]
	r := &reader{
		table:      t,
		api:        api,
		pageSize:   cmp.Or(options.PageSize, c.PageSize, defaultPageSize),
		maxRecords: cmp.Or(options.MaxRecords, c.MaxRecords),
		tolerance:  or(c.Tolerance, defaultTolerance),
	}
	entity := loaders.Entity{
		Name:            t.name,
		Key:             []string{t.id},
		Fields:          t.fields,
		DeclaredOnly:    true,
		ExactNames:      true,
		Tombstone:       t.deleted,
		AllowMassDelete: c.AllowMassDelete,
		List:            &loaders.List{TTL: c.TTL, Page: r.page, Stable: true},
		Get:             &loaders.Loader{BatchSize: min(r.pageSize, getBatchSize), Load: r.get},
	}
	if t.updated != "" {
		entity.List.Incremental = &loaders.Incremental{Field: t.updated, Lookback: or(c.Lookback, defaultLookback)}
	}
	if t.guid != "" {
		entity.Indexes = append(entity.Indexes, loaders.Index{Field: t.guid, Unique: true})
	}
	if t.deleted != "" {
		entity.Indexes = append(entity.Indexes, loaders.Index{Field: t.deleted})
	}
	return entity
}

func or(given *time.Duration, otherwise time.Duration) time.Duration {
	if given == nil {
		return otherwise
	}
	return *given
}

func mistake(problem string, path ...string) error {
	return &loaders.DefinitionError{Path: path, Problem: problem}
}
