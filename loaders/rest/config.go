// Package rest is the source type for JSON APIs that are described in
// freshet.yaml: REST with any common pagination, and GraphQL.
//
// A [Config] mirrors the keys of the file, and [Config.Source] compiles it to
// the contracts of package loaders.
package rest

import (
	"encoding/json"
	"time"

	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/internal/httpapi"
)

// Config describes one API account.
type Config struct {
	// BaseURL is put before every path. Credentials go only to its origin.
	BaseURL string `yaml:"base_url" required:"true"`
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
	// TTL is that of the loaders which set none. Zero means always stale.
	TTL time.Duration `yaml:"ttl"`
	// Timezone is that of the times which the API spells without one, such as America/New_York.
	Timezone string `yaml:"timezone"`
	// Responses say what unusual answers mean, after a request's own.
	Responses []Response `yaml:"responses"`
	// Conflict is the strategy of the entities that set none. The default is auto_preserve.
	Conflict loaders.Strategy `yaml:"conflict" enum:"auto_preserve,server_wins,client_wins,last_write_wins,merge,manual"`
	Entities []Entity         `yaml:"entities"`
}

// Auth holds credentials: a bearer token, a user name and password, an API key
// in a header or the query, or an OAuth2 client.
type Auth = httpapi.Auth

// Response says what an answer means, where its status alone would mislead.
type Response = httpapi.Rule

// Entity describes one record type.
type Entity struct {
	Name string `yaml:"-" key:"true"`
	// ID holds the dotted paths of the id's parts. Empty means "id". In a child
	// that lacks it, parent.id is the id of the record whose collection it is in.
	ID []string `yaml:"id"`
	// TTL replaces the source's as the default of this entity's loaders.
	TTL  *time.Duration `yaml:"ttl"`
	List *List          `yaml:"list"`
	// Get refreshes the list's fields for one ref. A 404 or 410 deletes it.
	Get     *Get     `yaml:"get"`
	Deleted *Deleted `yaml:"deleted"`
	// Absent says what a key that a record leaves out means: clear makes its
	// field NULL, and keep leaves it as it is. Unset, it is kept with a warning.
	Absent loaders.Absent `yaml:"absent" enum:"clear,keep"`
	// Fields are the declared fields of List and Get; the others are inferred.
	Fields      []Field      `yaml:"fields"`
	Loaders     []Loader     `yaml:"loaders"`
	Collections []Collection `yaml:"collections"`
	// Write sends local edits to the API. Without it the entity is read-only.
	Write *Write `yaml:"write"`
	// AllowMassDelete lets a full scan delete more than half of a table of 100
	// or more rows.
	AllowMassDelete bool `yaml:"allow_mass_delete"`
}

// Endpoint describes a request, and where its answer holds the records.
//
// Path, Query, Headers and the strings in Body may hold placeholders: {id},
// {ids}, any stored {field} of the record, {parent.field} of the record in
// whose collection it is, and {since} in an incremental list.
type Endpoint struct {
	// Path is appended to the base URL and may have a query.
	Path string `yaml:"path" shorthand:"true"`
	// Method is GET when empty, or POST if there is a Body.
	Method  string              `yaml:"method"`
	Headers map[string]string   `yaml:"headers"`
	Query   map[string][]string `yaml:"query"`
	// Body is sent as JSON. A string is taken to be JSON text already.
	Body json.RawMessage `yaml:"body"`
	// Records is the dotted path of the records, or of the one record, in the
	// answer. Empty means the whole body.
	Records string `yaml:"records"`
	// TTL replaces the entity's or the source's.
	TTL *time.Duration `yaml:"ttl"`
	// Responses say what unusual answers mean. The first that matches decides.
	Responses []Response `yaml:"responses"`
}

// List pages through all records of an entity.
type List struct {
	Endpoint    `yaml:",inline"`
	Pagination  Pagination   `yaml:"pagination"`
	Incremental *Incremental `yaml:"incremental"`
}

// Pagination says how to get from one page to the next.
type Pagination struct {
	// Type is none (the default), link, next_url, cursor, keyset, page or offset.
	Type string `yaml:"type" shorthand:"true" enum:"none,link,next_url,cursor,keyset,page,offset"`
	// Param carries the cursor, last id, page number or offset. In a body it is
	// a dotted path. The types page and offset default to their own name.
	Param string `yaml:"param"`
	// In is "query" or "body": where Param and SizeParam go. The default is the
	// body if the request has one.
	In string `yaml:"in" enum:"query,body"`
	// Start is the number of the first page, or the first offset. Unset, whether
	// that is 0 or 1 is found out.
	Start *int `yaml:"start"`
	// SizeParam carries Size, the number of records to ask for.
	SizeParam string `yaml:"size_param"`
	Size      int    `yaml:"size"`
	// Next is the dotted path of the next page's URL or cursor in the answer.
	Next string `yaml:"next"`
	// HasMore is the dotted path of a flag that is false on the last page.
	HasMore string `yaml:"has_more"`
	// Done is the dotted path of a flag that is true on the last page.
	Done string `yaml:"done"`
	// Total is the dotted path of the number of records in all pages. Under a
	// usual name it is found without; "none" ignores it, as an estimate.
	Total string `yaml:"total"`
}

// Incremental limits a list to the records that changed since the last pass.
type Incremental struct {
	// Field is the dotted path of a record's time of change.
	Field string `yaml:"field"`
	// Param carries the time. It is not needed if the request has {since}.
	Param string `yaml:"param"`
	// In is "query" or "body", as for Pagination.
	In string `yaml:"in" enum:"query,body"`
	// Format is rfc3339, rfc3339_ms, datetime, date, epoch or epoch_ms. Empty
	// spells the time as the source spells Field.
	Format string `yaml:"format" enum:"rfc3339,rfc3339_ms,datetime,date,epoch,epoch_ms"`
	// Lookback moves the time back, for changes that become visible late.
	Lookback time.Duration `yaml:"lookback"`
}

// Get loads the list's fields for one ref, or for BatchSize refs with {ids}.
type Get struct {
	Endpoint  `yaml:",inline"`
	BatchSize int `yaml:"batch_size"`
}

// Deleted says how the source marks a deleted record.
type Deleted struct {
	// Field is the dotted path of a value that is set and not false.
	Field string `yaml:"field" shorthand:"true"`
}

// Field declares one value of a record.
type Field struct {
	Name string `yaml:"-" key:"true"`
	// Type is text, integer, number, boolean, timestamp, date or json. Empty
	// infers it from the values.
	Type string `yaml:"type" shorthand:"true" enum:"text,integer,number,boolean,timestamp,date,json"`
	// From is the value's dotted path in the record. Empty means the key Name.
	From string `yaml:"from"`
	// To is the dotted path at which a write puts the value. Empty means where it is read.
	To string `yaml:"to"`
	// Ref names the entity whose id this field holds.
	Ref string `yaml:"ref"`
	// Static fields are loaded again only when invalidated.
	Static bool `yaml:"static"`
	// TTL replaces the loader's when it is not zero.
	TTL time.Duration `yaml:"ttl"`
}

// Loader supplies further fields, for one ref per request or, with {ids}, for many.
type Loader struct {
	Name     string `yaml:"-" key:"true"`
	Endpoint `yaml:",inline"`
	Fields   []Field `yaml:"fields"`
	// BatchSize is the most refs in {ids}. Zero means 50.
	BatchSize int `yaml:"batch_size"`
	// ID holds the dotted paths of the id's parts in a batch's records. Empty
	// means those of the entity.
	ID []string `yaml:"id"`
	// Optional takes a ref that is not found to have no values, which is
	// otherwise a failure.
	Optional bool `yaml:"optional"`
}

// Collection lists the children of each record.
type Collection struct {
	Name string `yaml:"-" key:"true"`
	// Entity is the children's entity. Empty means the one called Name.
	Entity     string `yaml:"entity"`
	Endpoint   `yaml:",inline"`
	Pagination Pagination `yaml:"pagination"`
	// Optional takes a 404 or 410 to mean no children, which is otherwise a failure.
	Optional bool `yaml:"optional"`
}
