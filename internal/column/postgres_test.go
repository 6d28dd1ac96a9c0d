package column_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
	"github.com/freshet-sync/freshet/loaders"
)

// generator makes JSON values near the edges of every type.
type generator struct{ *rand.Rand }

func (g generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g generator) digits(most int) string {
	digits := make([]byte, 1+g.IntN(most))
	for i := range digits {
		digits[i] = "000123456789"[g.IntN(12)]
	}
	return string(digits)
}

func (g generator) number() string {
	return g.pick("", "", "-") + g.pick("0", "1", "1"+g.digits(20), "922337203685477580"+g.digits(1)) +
		g.pick("", "", ".0", "."+g.digits(30)) + g.pick("", "", "", "e"+g.digits(1), "E-"+g.digits(2), "e+"+g.digits(2))
}

func (g generator) time() string {
	day := fmt.Sprintf("%s-%02d-%02d", g.pick("0000", "0001", "1582", "1900", "2000", "2024", "9999"), g.IntN(14), g.IntN(33))
	clock := fmt.Sprintf("%s%02d:%02d:%02d", g.pick("T", " "), g.IntN(25), g.IntN(61), g.IntN(60))
	zone := g.pick("", "Z", "+02:00", "-0930", "+14", " UTC")
	return `"` + day + g.pick("", clock+zone, clock+"."+g.digits(6)+zone) + `"`
}

func (g generator) text() string {
	var s string
	for range g.IntN(6) {
		s += g.pick("a", "é", "😀", " ", `\\`, `\"`, `\/`, `\n`, `\r`, `\t`, `\b`, `\\N`, `\\.`, `\u0000`, `\u0001`, "\x7f",
			`\u2028`, `\ud83d`, `\ude00`, `\uffff`, "\xff", "\xed\xa0\x80", "u0000")
	}
	return `"` + s + `"`
}

func (g generator) value() string {
	switch g.IntN(9) {
	case 0, 1:
		return g.number()
	case 2:
		return `"` + g.pick("", "0", "+") + g.number() + `"`
	case 3, 4:
		return g.time()
	case 5:
		return g.text()
	case 6:
		return g.pick("true", "false", "null", `"t"`, `"No"`, `"infinity"`)
	case 7:
		return "[" + g.value() + ",\n" + g.value() + "]"
	default:
		return "{" + g.text() + ": " + g.value() + `,"a":` + g.value() + "}"
	}
}

func connect(t *testing.T) *pgx.Conn {
	conn, err := pgx.Connect(t.Context(), testenv.Database(t))
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.PgConn().Conn().Close() })
	_, err = conn.Exec(t.Context(), `SET timezone = 'UTC'`)
	require.NoError(t, err)
	return conn
}

func TestPostgreSQLStoresWhatFitsAndReturnsItsCanonicalForm(t *testing.T) {
	t.Parallel()
	conn, g := connect(t), generator{rand.New(rand.NewPCG(1, 2))}
	values := []string{
		"1e131071", "10e131071", "0.1e131072", "1e-16383", "1.0e-16383", "0e131072", "0e-16384", "0e99999999999",
		strings.Repeat(`{"a":`, 2000) + "1" + strings.Repeat("}", 2000),
	}
	for range 3000 {
		values = append(values, g.value())
	}
	for typ := range conversions {
		var canonical, texts []string
		var lines []byte
		for i, raw := range values {
			value, fit := column.AppendJSON(nil, typ, raw, i%4 != 3)
			if fit == column.Misfit || string(value) == "null" {
				continue
			}
			lines = append(column.AppendCopy(fmt.Appendf(lines, "%d\t", len(canonical)), typ, value), '\n')
			canonical, texts = append(canonical, string(value)), append(texts, string(column.AppendText(nil, typ, value)))
		}
		require.Greater(t, len(canonical), 100, typ)
		_, err := conn.Exec(t.Context(), `DROP TABLE IF EXISTS copied; CREATE TABLE copied (n int, v `+column.SQLType(typ)+`)`)
		require.NoError(t, err)
		_, err = conn.PgConn().CopyFrom(t.Context(), bytes.NewReader(lines), `COPY copied FROM STDIN`)
		require.NoError(t, err, typ)

		rows, _ := conn.Query(t.Context(), `
			SELECT to_jsonb(v)::text, v = input::`+column.SQLType(typ)+`
			FROM copied JOIN unnest($1::text[]) WITH ORDINALITY AS given (input, place) ON place = n + 1
			ORDER BY n`, texts)
		var stored string
		var sameFromText bool
		_, err = pgx.ForEachRow(rows, []any{&stored, &sameFromText}, func() error {
			want := canonical[0]
			canonical = canonical[1:]
			require.True(t, sameFromText, want)
			require.True(t, column.Equal(typ, []byte(want), []byte(stored)), "%s came back as %s", want, stored)
			if typ != loaders.JSON {
				require.Equal(t, want, stored)
			}
			return nil
		})
		require.NoError(t, err)
		require.Empty(t, canonical)
	}
}

func TestAVerbatimValueIsItsOwnCanonicalForm(t *testing.T) {
	t.Parallel()
	g := generator{rand.New(rand.NewPCG(5, 6))}
	verbatim := map[loaders.Type]int{}
	for range 20_000 {
		raw := g.value()
		for typ := range conversions {
			if raw == "null" || !column.Unescaped(raw) || !column.Verbatim(typ, raw) {
				continue
			}
			verbatim[typ]++
			for _, declared := range []bool{false, true} {
				value, fit := column.AppendJSON(nil, typ, raw, declared)
				require.Equal(t, []any{raw, column.Fits}, []any{string(value), fit}, typ)
			}
		}
	}
	require.Len(t, verbatim, 4)
}

func TestNumbersAndTimesMeanWhatPostgreSQLReadsFromThem(t *testing.T) {
	t.Parallel()
	conn, g := connect(t), generator{rand.New(rand.NewPCG(3, 4))}
	for typ, generate := range map[loaders.Type]func() string{loaders.Number: g.number, loaders.Timestamp: g.time, loaders.Date: g.time} {
		var inputs, ours, theirs []string
		for range 2000 {
			raw := generate()
			if value, fit := column.AppendJSON(nil, typ, raw, true); fit == column.Fits && string(value) != "null" {
				inputs, ours = append(inputs, strings.Trim(raw, `"`)), append(ours, string(value))
			}
		}
		require.Greater(t, len(inputs), 1000)
		require.NoError(t, conn.QueryRow(t.Context(),
			`SELECT array(SELECT to_jsonb(input::`+column.SQLType(typ)+`)::text FROM unnest($1::text[]) input)`, inputs).Scan(&theirs))
		require.Equal(t, theirs, ours)
	}
}

func FuzzCanonicalFormIsStorableAndFinal(f *testing.F) {
	for _, cases := range conversions {
		for _, c := range cases {
			f.Add(c[0])
		}
	}
	f.Fuzz(func(t *testing.T, raw string) {
		name := column.Name(raw, false, nil)
		require.True(t, name != "" && len(name) <= 63 && utf8.ValidString(name), name)
		valid := json.Valid([]byte(raw))
		for typ := range conversions {
			value, fit := column.AppendJSON(nil, typ, raw, true) // must not panic on invalid JSON either
			if !valid || fit == column.Misfit {
				continue
			}
			require.True(t, json.Valid(value) && utf8.Valid(value), "%s", value)
			require.NotContains(t, string(column.AppendText(nil, typ, value)), "\x00")
			require.False(t, bytes.ContainsAny(column.AppendCopy(nil, typ, value), "\n\r\t"))
			again, fit := column.AppendJSON(nil, typ, string(value), true)
			require.Equal(t, column.Fits, fit)
			require.Equal(t, string(value), string(again))
		}
		if typ := column.Infer(raw); valid && typ != loaders.Number && typ != loaders.JSON {
			_, fit := column.AppendJSON(nil, typ, raw, false)
			require.NotEqual(t, column.Misfit, fit, "a value does not fit the type inferred from it")
		}
	})
}
