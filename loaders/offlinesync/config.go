// Package offlinesync is the source type for servers that speak the REST
// protocol of the Dart package offline_first_sync_drift: a pull by cursor, and
// upserts and deletes that are checked against the time of their base.
package offlinesync

import (
	"cmp"
	"fmt"
	"time"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

const (
	defaultPageSize = 500

	updatedAt = "updatedAt|updated_at"
	deletedAt = "deletedAt|deleted_at"
)

// Config describes one server.
type Config struct {
	// BaseURL is put before every kind. Credentials go only to its origin.
	BaseURL string `yaml:"base_url"`
	Auth    Auth   `yaml:"auth"`
	// Headers and Query are sent with every request.
	Headers map[string]string   `yaml:"headers"`
	Query   map[string][]string `yaml:"query"`
	// Timeout bounds one request with its body. Zero means 30 seconds.
	Timeout time.Duration `yaml:"timeout"`
	// CAFile holds PEM certificates to trust besides the system's.
	CAFile string `yaml:"ca_file" path:"true"`
	// MaxResponseMB bounds a decompressed answer, in MiB. Zero means 128.
	MaxResponseMB int `yaml:"max_response_mb"`

	// TTL is how long a pull keeps the records fresh. Zero means always stale.
	TTL time.Duration `yaml:"ttl"`
	// PageSize is the limit of a pull's pages. Zero means 500.
	PageSize int `yaml:"page_size"`
	// Lookback starts each pull that much before its cursor, for changes that
	// become visible late.
	Lookback time.Duration `yaml:"lookback"`
	// BatchSize is the most operations in one POST /batch. Zero sends each by itself.
	BatchSize int `yaml:"batch_size"`
	// Conflict is the strategy of the entities that set none. The default is auto_preserve.
	Conflict loaders.Strategy `yaml:"conflict" enum:"auto_preserve,server_wins,client_wins,last_write_wins,merge,manual"`
	// DropUnresolved gives up an edit whose conflict stays unresolved.
	DropUnresolved bool     `yaml:"drop_unresolved"`
	Entities       []Entity `yaml:"entities"`
}

// Auth holds credentials: a bearer token, a user name and password, an API key
// in a header or the query, or an OAuth2 client.
type Auth = httpapi.Auth

// Entity describes one kind of record.
type Entity struct {
	Name string `yaml:"-" key:"true"`
	// Kind is its name at the server. Empty means Name.
	Kind string `yaml:"kind"`
	// Fields are declared; the others are inferred from the records.
	Fields []Field `yaml:"fields"`
	// TTL replaces the source's.
	TTL   *time.Duration `yaml:"ttl"`
	Write Write          `yaml:"write"`
	// ReadOnly pushes no edits of this entity.
	ReadOnly bool `yaml:"read_only"`
	// AllowMassDelete lets a full resync delete more than half of a table of 100
	// or more rows.
	AllowMassDelete bool `yaml:"allow_mass_delete"`
}

// Write says how an entity's edits are pushed.
type Write struct {
	// Conflict replaces the source's strategy.
	Conflict loaders.Strategy `yaml:"conflict" enum:"auto_preserve,server_wins,client_wins,last_write_wins,merge,manual"`
	// ConfirmOver holds a transaction that edits more rows until it is confirmed.
	ConfirmOver *int `yaml:"confirm_over"`
}

// Field declares one value of a record.
type Field struct {
	Name string `yaml:"-" key:"true"`
	// Type is inferred from the values when empty.
	Type loaders.Type `yaml:"type" shorthand:"true" enum:"text,integer,number,boolean,timestamp,date,json"`
	// From is the value's dotted path in the record. Empty means the key Name.
	From string `yaml:"from"`
	// Ref names the entity whose id this field holds.
	Ref string `yaml:"ref"`
}

// kind makes the requests for one entity.
type kind struct {
	client   *httpapi.Client
	name     string
	pageSize int
}

func (k kind) path() string { return "/" + httpapi.Segment(k.name) }

// Source compiles the configuration, calling no server. A mistake is returned
// as a *loaders.DefinitionError.
func (c Config) Source(name string) (loaders.Source, error) {
	client, err := httpapi.New(httpapi.Config{
		BaseURL: c.BaseURL, Auth: c.Auth, Headers: c.Headers, Query: c.Query,
		Timeout: c.Timeout, CAFile: c.CAFile, MaxResponseMB: c.MaxResponseMB,
	})
	if err := cmp.Or(err, c.Conflict.Validate("conflict"), notNegative("page_size", c.PageSize),
		notNegative("batch_size", c.BatchSize), notNegative("lookback", c.Lookback)); err != nil {
		return loaders.Source{}, err
	}
	source := loaders.Source{Name: name, Account: client.Account()}
	for _, e := range c.Entities {
		source.Entities = append(source.Entities, c.entity(client, e))
	}
	return source, source.Validate()
}

func (c Config) entity(client *httpapi.Client, e Entity) loaders.Entity {
	k := kind{client: client, name: cmp.Or(e.Kind, e.Name), pageSize: cmp.Or(c.PageSize, defaultPageSize)}
	entity := loaders.Entity{
		Name:            e.Name,
		Tombstone:       deletedAt,
		AllowMassDelete: e.AllowMassDelete,
		List: &loaders.List{
			TTL:         *cmp.Or(e.TTL, &c.TTL),
			Page:        k.pull,
			Incremental: &loaders.Incremental{Field: updatedAt, Lookback: c.Lookback, Ordered: true},
			Stable:      true,
			Revision:    fmt.Sprintf("%q", k.name),
		},
	}
	for _, f := range e.Fields {
		entity.Fields = append(entity.Fields, loaders.Field{Name: f.Name, Type: f.Type, From: f.From, Ref: f.Ref})
	}
	if e.ReadOnly {
		return entity
	}
	entity.Write = &loaders.Write{
		Create: k.push, Update: k.push, Delete: k.push,
		Version:        updatedAt,
		ChecksBase:     true,
		Conflict:       cmp.Or(e.Write.Conflict, c.Conflict),
		DropUnresolved: c.DropUnresolved,
		ConfirmOver:    e.Write.ConfirmOver,
	}
	if c.BatchSize > 0 {
		entity.Write.Batch, entity.Write.BatchSize = k.pushBatch, c.BatchSize
	}
	return entity
}

func notNegative[T int | time.Duration](key string, value T) error {
	if value < 0 {
		return &loaders.DefinitionError{Path: []string{key}, Problem: "must not be negative"}
	}
	return nil
}
