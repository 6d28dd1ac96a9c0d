package e2e

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSQLPrintsRowsAsATableOrAsExactJSON(t *testing.T) {
	t.Parallel()
	p := newCLIProject(t, `sources: {notes: {type: local, entities: {notes: {fields: {id: text, title: text}}}}}`)
	require.Equal(t, "INSERT 0 2\n", p.run("sql", `INSERT INTO notes.notes (id, title) VALUES ('日本', E'a\x1b[2J\nb'), ('x', NULL)`))
	require.Equal(t, "id    title        n\nx     NULL         1\n日本  a\\x1b[2J\\nb  2\n", p.run("sql", `SELECT id, title, length(id) AS n FROM notes.notes ORDER BY 3`))

	const values = `SELECT 12345678901234567890.50 AS n, 'NaN'::float8 AS nan, true AS b, NULL AS "null", E'\u009b"' AS t,
		'2024-01-02 04:04:05.6+01'::timestamptz AS at, '{"a":[1]}'::jsonb AS j, ARRAY[1, NULL] AS list, '{"a b",""}'::text[] AS words`
	require.Equal(t, `[{"n":12345678901234567890.50,"nan":"NaN","b":true,"null":null,"t":"\u009b\"",`+
		`"at":"2024-01-02T03:04:05.6+00:00","j":{"a": [1]},"list":[1,null],"words":["a b",""]}]`+"\n", p.run("sql", "--json", values))
	require.Equal(t, "[]\n", p.pipe("SELECT 1 WHERE false", "sql", "--json", "-").exits(0))

	require.Contains(t, p.fails(1, "sql", "SELECT titel FROM notes.notes"), `"notes.title"`)
	require.Contains(t, p.fails(1, "sql", "BEGIN; DELETE FROM notes.notes"), "rolled back")
	require.Contains(t, p.pipe("SELECT count(*) * 21 FROM notes.notes WHERE _deleted_at IS NULL;", "sql").exits(0), "42", "through psql")
}
