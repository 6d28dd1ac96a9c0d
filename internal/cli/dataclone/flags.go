package dataclone

import (
	"strings"

	"github.com/spf13/pflag"
)

// Flags are the flags of mdwint data-clone. They take precedence over its files.
type Flags struct {
	APIServer, APIUsername, APIPassword                        string
	DBProvider, DBHost, DBPort, DBUsername, DBPassword, DBName string
	SchemaPath, SyncMode, PostRunDelay                         string
	// DBSchema is Freshet's own addition.
	DBSchema string
}

type flag struct {
	value              *string
	name, short, usage string
}

func (f *Flags) all() []flag {
	return []flag{
		{&f.APIServer, "api_server", "a", "`URL` of the Meadow API, such as https://example.com/1.0/"},
		{&f.APIUsername, "api_username", "u", "`user` to log in as"},
		{&f.APIPassword, "api_password", "p", "`password` to log in with"},
		{&f.DBProvider, "db_provider", "d", "`provider` of the destination: PostgreSQL"},
		{&f.DBHost, "db_host", "dh", "`host` of the destination"},
		{&f.DBPort, "db_port", "dp", "`port` of the destination"},
		{&f.DBUsername, "db_username", "du", "`user` at the destination"},
		{&f.DBPassword, "db_password", "dw", "`password` at the destination"},
		{&f.DBName, "db_name", "dn", "`database` at the destination"},
		{&f.DBSchema, "db_schema", "", "`schema` that holds the tables (default " + defaultSchema + ")"},
		{&f.SchemaPath, "schema_path", "sp", "`file` of the compiled model"},
		{&f.SyncMode, "sync_mode", "s", "`mode`: Initial (the default), Ongoing or Auto"},
		{&f.PostRunDelay, "post_run_delay", "w", "`minutes` to wait before exiting"},
	}
}

// Add defines the flags in set. Parse them from the result of LongForm.
func (f *Flags) Add(set *pflag.FlagSet) {
	for _, flag := range f.all() {
		if len(flag.short) > 1 {
			flag.usage, flag.short = flag.usage+"; also -"+flag.short, ""
		}
		set.StringVarP(flag.value, flag.name, flag.short, "", flag.usage)
	}
}

// LongForm spells out the short flags of two letters, such as -dh, which pflag
// would take for -d with the value "h".
func LongForm(args []string) []string {
	long, takesValue := map[string]string{}, map[string]bool{}
	for _, flag := range new(Flags).all() {
		takesValue["--"+flag.name], takesValue["--"+strings.ReplaceAll(flag.name, "_", "-")] = true, true
		if flag.short != "" {
			long["-"+flag.short] = "--" + flag.name
		}
	}
	out := make([]string, len(args))
	isValue := false
	for i, arg := range args {
		if name, _, _ := strings.Cut(arg, "="); long[name] != "" && !isValue {
			arg = long[name] + arg[len(name):]
		}
		out[i], isValue = arg, !isValue && takesValue[arg]
	}
	return out
}
