package dataclone_test

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/spf13/pflag"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/freshet-sync/freshet/internal/cli/dataclone"
	"github.com/freshet-sync/freshet/internal/config"
	"github.com/freshet-sync/freshet/internal/testing/meadowtest"
	"github.com/freshet-sync/freshet/loaders"
)

const source = `"Source": {"ServerURL": "http://127.0.0.1:1/1.0/", "UserID": false, "Password": false}, "SchemaPath": "MODEL"`

// load reads a job from flags and the contents of files, in which MODEL stands for a schema file.
func load(t *testing.T, args string, contents ...string) (dataclone.Job, error) {
	t.Helper()
	dir := t.TempDir()
	model := filepath.Join(dir, "model.json")
	require.NoError(t, os.WriteFile(model, meadowtest.Model(), 0o600))
	var files []string
	for i, content := range contents {
		files = append(files, filepath.Join(dir, strconv.Itoa(i)+dataclone.FileName))
		require.NoError(t, os.WriteFile(files[i], []byte(strings.ReplaceAll(content, "MODEL", model)), 0o600))
	}
	var flags dataclone.Flags
	set := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.Add(set)
	require.NoError(t, set.Parse(dataclone.LongForm(strings.Fields(strings.ReplaceAll(args, "MODEL", model)))))
	return dataclone.Load(flags, files)
}

func TestShortFlagsOfTwoLettersAreRead(t *testing.T) {
	job, err := load(t, "-a http://127.0.0.1:1/1.0/ -u me -p -dh -sp MODEL -d PostgreSQL -dh ::1 -dp=6543 -du app -dw p@ss/:%?# -dn shop -s Ongoing -w 1.5")
	require.NoError(t, err)
	db, err := pgconn.ParseConfig(job.DatabaseURL)
	require.NoError(t, err)
	require.Equal(t, []any{"::1", uint16(6543), "app", "p@ss/:%?#", "shop"}, []any{db.Host, db.Port, db.User, db.Password, db.Database})
	require.Equal(t, loaders.ModeOngoing, job.Source.Mode)
	require.Equal(t, 90*time.Second, job.Delay)
	require.Equal(t, "public", job.Source.Name)
	require.Len(t, job.Source.Entities, 2)
}

func TestFlagsOverrideFilesAndALaterFileReplacesWholeSections(t *testing.T) {
	job, err := load(t, "--db_name flagged",
		`{`+source+`, "Sync": {"DefaultSyncMode": "Ongoing"}, "Destination": {"Provider": "MySQL"}}`,
		`{"Sync": {"SyncEntityList": ["Tag"]},
		  "Destination": {"Provider": "PostgreSQL", "PostgreSQL": {"Server": "db", "port": "5433", "user": "app", "database": "filed", "ssl": true}}}`)
	require.NoError(t, err)
	require.Equal(t, "postgres://app@db:5433/flagged?sslmode=verify-full", job.DatabaseURL)
	require.Equal(t, loaders.ModeInitial, job.Source.Mode)
	require.Len(t, job.Source.Entities, 1)
	require.Equal(t, "Tag", job.Source.Entities[0].Name)
	require.Empty(t, job.Notices)
}

func TestAJobWithoutADestinationLeavesItToTheSettings(t *testing.T) {
	job, err := load(t, "", `{`+source+`}`)
	require.NoError(t, err)
	require.Empty(t, job.DatabaseURL)
}

func TestMySQLAndMSSQLSettingsAreToldWhatToSet(t *testing.T) {
	for args, destination := range map[string]string{
		"--db_provider MySQL": `{}`,
		"-d mssql":            `{}`,
		"--db_port 3306":      `{}`,
		"":                    `{"Provider": "MSSQL"}`,
		"-dh db":              `{"MySQL": {"server": "db"}}`,
	} {
		_, err := load(t, args, `{`+source+`, "Destination": `+destination+`}`)
		require.ErrorContains(t, err, "only to PostgreSQL")
		require.ErrorContains(t, err, "--db_provider PostgreSQL")
	}
}

func TestEveryOptionWithoutEffectIsNamed(t *testing.T) {
	job, err := load(t, "-d PostgreSQL", `{`+source+`, "LogStreams": [{"level": "info"}],
		"Destination": {"Provider": "MySQL", "MySQL": {"password": "hunter2"}, "PostgreSQL": {"server": "db", "connectionLimit": 20}},
		"SessionManager": {"Sessions": {"api": {"Credentials": {"Key": "hunter2"}}}},
		"Sync": {"PageSize": 100, "MaxRecordsPerEntity": 5, "DateTimePrecisionMS": 1000, "SyncDeletedRecords": false, "PageSiez": 3,
			"UseAdvancedIDPagination": true, "SyncDeletedRecordsQueryString": "includeDeleted=true",
			"SyncEntityOptions": {"Book": {"PageSize": 500, "BisectMinRangeSize": 10}, "Gone": {"PageSize": 1}}}}`)
	require.NoError(t, err)
	var named []string
	for _, notice := range job.Notices {
		require.NotContains(t, notice, "hunter2")
		named = append(named, strings.Split(notice, ": ")[1])
	}
	require.ElementsMatch(t, []string{
		"LogStreams", "Destination.MySQL", "Destination.PostgreSQL.connectionLimit", "SessionManager.Sessions", "Sync.SyncDeletedRecords",
		"Sync.PageSiez", "Sync.SyncEntityOptions.Book.BisectMinRangeSize", "Sync.SyncEntityOptions.Gone",
	}, named)
}

func TestMistakesNameTheFlagOrKey(t *testing.T) {
	for _, c := range []struct{ args, file, want string }{
		{"", `{}`, "give --api_server, or set Source.ServerURL"},
		{"-a http://127.0.0.1:1/", `{}`, "give --schema_path"},
		{"-a example.com", `{` + source + `}`, "--api_server: must be a URL"},
		{"-u me", `{` + source + `}`, "give --api_password"},
		{"-s Ongoin", `{` + source + `}`, `--sync_mode: unknown mode "Ongoin" (did you mean "Ongoing"?)`},
		{"-w soon", `{` + source + `}`, "--post_run_delay: must be a number of minutes"},
		{"-dp 70000", `{` + source + `}`, "--db_port: must be a whole number"},
		{"-dh db:5432", `{` + source + `}`, "--db_host: must be only a host"},
		{"-sp missing.json", `{` + source + `}`, "--schema_path: cannot be read"},
		{"--db_schema freshet", `{` + source + `}`, "is reserved"},
		{"", `{` + source + `, "Sync": {"PageSize": -1}}`, "Sync.PageSize: must be a whole number"},
		{"", `{` + source + `, "Sync": {"SyncEntityList": ["Books"]}}`, "has no table Books"},
		{"", `{` + source + `, "Sync": "fast"}`, "Sync: must be an object"},
		{"", "{\n\"Source\": {},\n}", dataclone.FileName + ":3: not valid JSON"},
		{"", "{\"Source\": {\"Password\": \"caf\xe9\"}}", "not UTF-8"},
		{"", `[]`, "must hold a JSON object"},
	} {
		_, err := load(t, c.args, c.file)
		require.ErrorContains(t, err, c.want)
		require.ErrorAs(t, err, new(*config.Error))
	}
}

func TestAFileSavedOnWindowsIsRead(t *testing.T) {
	const text = "{\r\n\"Source\": {\"ServerURL\": \"http://127.0.0.1:1/\"},\r\n\"Destination\": {\"PostgreSQL\": {\"database\": \"bücher\"}}}"
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
	require.NoError(t, err)
	for _, content := range []string{"\uFEFF" + text, wide} {
		job, err := load(t, "-sp MODEL", content)
		require.NoError(t, err)
		require.Equal(t, "postgres://127.0.0.1:5432/b%C3%BCcher", job.DatabaseURL)
	}
}
