// Package dataclone turns the flags and files of meadow-integration's
// "mdwint data-clone" into a meadow source and a destination.
package dataclone

import (
	"cmp"
	"errors"
	"math"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/loaders"
	"github.com/freshet-sync/freshet/loaders/meadow"
)

const (
	// defaultSchema is where queries written for the tool's clone look for its tables.
	defaultSchema     = "public"
	defaultSchemaPath = "schema/Model-Extended.json"
	largestPageSize   = 100_000
)

// Job is one clone.
type Job struct {
	// Source has the mode to sync in.
	Source loaders.Source
	// DatabaseURL is empty if the job leaves the destination to Freshet's settings.
	DatabaseURL string
	// Delay is how long to wait after the sync.
	Delay time.Duration
	// Notices name the options that have no effect, and say why.
	Notices []string
}

// loader reads one job.
type loader struct {
	flags   Flags
	root    *option
	sync    *option
	notices []string
	// origins holds the options behind the keys of meadow.Config, to word its mistakes.
	origins map[string]*option
}

// Load returns the job that flags and files describe. Its error is a *config.Error.
func Load(flags Flags, files []string) (Job, error) {
	root, err := readFiles(files)
	if err != nil {
		return Job{}, err
	}
	l := &loader{flags: flags, root: root, sync: root.get("Sync"), origins: map[string]*option{}}
	job := Job{DatabaseURL: l.destination(), Delay: l.delay()}
	mode, cfg := l.mode(), l.source()
	l.syncOptions(&cfg)
	if len(*root.errs) > 0 {
		return Job{}, (*root.errs)[0]
	}
	if job.Source, err = l.compile(cfg); err != nil {
		return Job{}, err
	}
	job.Source.Mode, job.Source.Schedule = mode, "off"
	for _, o := range root.unused() {
		l.notice(o, "Freshet has no such option")
	}
	job.Notices = l.notices
	return job, nil
}

// flag returns a flag as an option if it was given, else the file's.
func (l *loader) flag(name, value string, inFile *option) *option {
	if value == "" {
		return inFile
	}
	return &option{origin: "--" + name, value: gjson.Result{Type: gjson.String, Str: value}, errs: l.root.errs}
}

func (l *loader) missing(flag, key string) {
	*l.root.errs = append(*l.root.errs, &config.Error{Problem: "give --" + flag + ", or set " + key + " in " + FileName})
}

func (l *loader) notice(o *option, reason string) {
	l.notices = append(l.notices, o.say("not honoured: %s", reason).Error())
}

// syncOption finds a key of Sync, which the tool prefers at the top level.
func (l *loader) syncOption(key string) *option { return cmp.Or(l.root.get(key), l.sync.get(key)) }

func (l *loader) mode() loaders.Mode {
	o := l.flag("sync_mode", l.flags.SyncMode, l.sync.get("DefaultSyncMode"))
	switch word := strings.TrimSpace(o.text()); strings.ToLower(word) {
	case "", "initial":
		return loaders.ModeInitial
	case "ongoing":
		return loaders.ModeOngoing
	case "auto":
		return loaders.ModeAuto
	default:
		o.fail("unknown mode %q%s", word, config.Hint(word, []string{"Initial", "Ongoing", "Auto"}))
		return ""
	}
}

func (l *loader) delay() time.Duration {
	o := l.flag("post_run_delay", l.flags.PostRunDelay, nil)
	const year = 365 * 24 * 60
	minutes, err := strconv.ParseFloat(cmp.Or(o.text(), "0"), 64)
	if err != nil || math.IsNaN(minutes) || minutes < 0 || minutes > year {
		o.fail("must be a number of minutes, such as 5")
	}
	return time.Duration(minutes * float64(time.Minute))
}

func (l *loader) source() meadow.Config {
	source := l.root.get("Source")
	server := l.flag("api_server", l.flags.APIServer, source.get("ServerURL"))
	user := l.flag("api_username", l.flags.APIUsername, source.get("UserID"))
	password := l.flag("api_password", l.flags.APIPassword, source.get("Password"))
	schema := l.flag("schema_path", l.flags.SchemaPath, l.root.get("SchemaPath"))
	tables := l.syncOption("SyncEntityList")
	l.origins["base_url"], l.origins["schema_path"], l.origins["tables"] = server, schema, tables

	cfg := meadow.Config{
		BaseURL:    server.text(),
		Auth:       meadow.Auth{Username: user.text(), Password: password.text()},
		SchemaPath: schema.text(),
		Tables:     tables.texts(),
		Query:      map[string][]string{},
		Timeout: max(source.get("RequestTimeout").milliseconds(),
			cmp.Or(source.get("MaxRequestTimeout").milliseconds(), 5*time.Minute)),
	}
	if token := source.get("SessionToken").text(); token != "" && !user.given() {
		cfg.Query["SessionToken"] = []string{token}
	}
	if _, err := os.Stat(defaultSchemaPath); err == nil {
		cfg.SchemaPath = cmp.Or(cfg.SchemaPath, defaultSchemaPath)
	}
	switch {
	case !server.given():
		l.missing("api_server", "Source.ServerURL")
	case user.given() && !password.given():
		l.missing("api_password", "Source.Password")
	case password.given() && !user.given():
		l.missing("api_username", "Source.UserID")
	case cfg.SchemaPath == "" && len(cfg.Tables) == 0:
		l.missing("schema_path", "SchemaPath or Sync.SyncEntityList")
	}
	if sessions := l.root.get("SessionManager").get("Sessions"); sessions.given() {
		l.notice(sessions, "Freshet logs in with Source.UserID and Source.Password; for other credentials, use a meadow source in freshet.yaml")
		sessions.children = nil
	}
	return cfg
}

func (o *option) milliseconds() time.Duration {
	return time.Duration(o.number(math.MaxInt32)) * time.Millisecond
}

func (l *loader) syncOptions(cfg *meadow.Config) {
	limits := l.limits(l.sync.get("PageSize"), l.syncOption("MaxRecordsPerEntity"))
	cfg.PageSize, cfg.MaxRecords = limits.PageSize, limits.MaxRecords
	if precision := l.syncOption("DateTimePrecisionMS"); precision.given() {
		cfg.Tolerance = new(precision.milliseconds())
	}
	l.alwaysOn(l.syncOption)
	deleted := l.syncOption("SyncDeletedRecordsQueryString")
	query, err := url.ParseQuery(strings.TrimPrefix(deleted.text(), "?"))
	if err != nil {
		deleted.fail("must be a query, such as includeDeleted=true")
	}
	for name, values := range query {
		cfg.Query[name] = values
	}
	cfg.TableOptions = map[string]meadow.TableOptions{}
	for _, table := range l.syncOption("SyncEntityOptions").entries() {
		table.used = true
		cfg.TableOptions[table.key()] = l.limits(table.get("PageSize"), table.get("MaxRecordsPerEntity"))
		l.alwaysOn(func(key string) *option { return table.get(key) })
	}
}

func (*loader) limits(pageSize, maxRecords *option) meadow.TableOptions {
	return meadow.TableOptions{PageSize: pageSize.number(largestPageSize), MaxRecords: maxRecords.number(math.MaxInt32)}
}

// alwaysOn notes the options that are switched off although Freshet cannot do without them.
func (l *loader) alwaysOn(get func(key string) *option) {
	if o := get("SyncDeletedRecords"); o != nil && !o.value.Bool() {
		l.notice(o, `Freshet always mirrors deletes; query WHERE NOT "Deleted" to leave them out`)
	}
	if o := get("UseAdvancedIDPagination"); o != nil && !o.value.Bool() {
		l.notice(o, "Freshet always pages by id")
	}
}

// compile builds the source, and words its mistakes in the job's own terms.
func (l *loader) compile(cfg meadow.Config) (loaders.Source, error) {
	name := cmp.Or(l.flags.DBSchema, defaultSchema)
	options := cfg.TableOptions
	cfg.TableOptions = nil
	source, err := cfg.Source(name)
	if err == nil && len(options) > 0 {
		for _, table := range l.syncOption("SyncEntityOptions").entries() {
			if source.Entity(table.key()) == nil && !slices.Contains(cfg.Tables, table.key()) {
				l.notice(table, "no table of this name is cloned")
				delete(options, table.key())
			}
		}
		cfg.TableOptions = options
		source, err = cfg.Source(name)
	}
	if err == nil {
		err = source.Validate()
	}
	if mistake, ok := errors.AsType[*loaders.DefinitionError](err); ok && len(mistake.Path) > 0 && l.origins[mistake.Path[0]] != nil {
		return source, l.origins[mistake.Path[0]].say("%s", mistake.Problem)
	}
	if err != nil {
		return source, &config.Error{Problem: err.Error()}
	}
	return source, nil
}
