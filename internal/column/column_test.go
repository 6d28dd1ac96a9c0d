package column_test

import (
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/column"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	misfit = ""
	same   = "as declared"
	noon   = `"2024-01-02T12:04:05+00:00"`
)

// conversions holds a value and its canonical form in a declared and an inferred column.
var conversions = map[loaders.Type][][3]string{
	loaders.Integer: {
		{`1234567890123456789`, `1234567890123456789`, same},
		{`-9223372036854775808`, `-9223372036854775808`, same},
		{`9223372036854775808`, misfit, same},
		{`1.0`, `1`, same},
		{`1e3`, `1000`, same},
		{`-0`, `0`, same},
		{`"42"`, `42`, same},
		{`"007"`, `7`, misfit},
		{`" +7 "`, `7`, misfit},
		{`1.5`, misfit, same},
		{`1e999999999999999999999`, misfit, same},
		{`"1,234"`, misfit, same},
		{`""`, misfit, same},
		{`true`, misfit, same},
		{`null`, `null`, same},
	},
	loaders.Number: {
		{`123456789012345678901234567890.123456789`, `123456789012345678901234567890.123456789`, same},
		{`1.50e1`, `15.0`, same},
		{`-15E-4`, `-0.0015`, same},
		{`-0.0`, `0.0`, same},
		{`"19.90"`, `19.90`, same},
		{`".5"`, `0.5`, misfit},
		{`1e131072`, misfit, same},
		{`1e-16384`, misfit, same},
		{`"NaN"`, misfit, same},
		{`"1.234,5"`, misfit, same},
		{`[1]`, misfit, same},
	},
	loaders.Boolean: {
		{`false`, `false`, same},
		{`1`, `true`, misfit},
		{`"0"`, `false`, misfit},
		{`"TRUE"`, `true`, misfit},
		{`"yes"`, `true`, misfit},
		{`"f"`, `false`, misfit},
		{`2`, misfit, same},
		{`""`, misfit, same},
	},
	loaders.Timestamp: {
		{`"2024-01-02T12:04:05Z"`, noon, same},
		{`"2024-01-02t12:04:05.000z"`, noon, same},
		{`"2024-01-02 14:04:05+02"`, noon, same},
		{`"2024-01-02T06:34:05-0530"`, noon, same},
		{`"2024-01-02T13:04:05\u002b01:00"`, noon, same},
		{`"2024-01-02 12:04:05 UTC"`, noon, same},
		{`"2024-01-02 12:04:05"`, noon, misfit},
		{`"Tue, 02 Jan 2024 12:04:05 GMT"`, noon, misfit},
		{`"Tuesday, 02-Jan-24 12:04:05 GMT"`, noon, misfit},
		{`"Tue, 2 Jan 2024 13:04:05 +0100"`, noon, misfit},
		{`"20240102T120405Z"`, noon, misfit},
		{`1704197045`, noon, misfit},
		{`"1704197045"`, noon, misfit},
		{`1704197045000`, noon, misfit},
		{`1704197045000000`, noon, misfit},
		{`1.704197045e9`, noon, misfit},
		{`"1704197045.000100"`, `"2024-01-02T12:04:05.0001+00:00"`, misfit},
		{`-1.5`, `"1969-12-31T23:59:58.5+00:00"`, misfit},
		{`"2024-01-02"`, `"2024-01-02T00:00:00+00:00"`, misfit},
		{`"2024-01-02T12:04:05.1234567Z"`, `"2024-01-02T12:04:05.123457+00:00"`, same},
		{`"2016-12-31T23:59:60Z"`, `"2017-01-01T00:00:00+00:00"`, same},
		{`"9999-12-31T23:59:59.9999999Z"`, `"9999-12-31T23:59:59.999999+00:00"`, same},
		{`"0001-01-01T00:00:00+01:00"`, misfit, same},
		{`"0000-00-00 00:00:00"`, `null`, same},
		{`"2023-02-29T00:00:00Z"`, misfit, same},
		{`"Tue, 02 Jan 2024 12:04:05 CST"`, misfit, same},
		{`"01/02/2024"`, misfit, same},
		{`"2024"`, misfit, same},
		{`1e30`, misfit, same},
	},
	loaders.Date: {
		{`"2024-02-29"`, `"2024-02-29"`, same},
		{`"2024-01-02T23:00:00-05:00"`, `"2024-01-02"`, misfit},
		{`20240102`, `"2024-01-02"`, misfit},
		{`1704197045`, `"2024-01-02"`, misfit},
		{`"0000-00-00"`, `null`, same},
		{`"01/02/2024"`, misfit, same},
	},
	loaders.Text: {
		{`"a\/\u00e9\ud83d\ude00\u000a\u001F"`, `"a/é😀\n\u001f"`, same},
		{`1.50`, `"1.50"`, same},
		{`true`, `"true"`, same},
		{`{ "a": [1e999999, "b c"] }`, `"{\"a\":[1e999999,\"b c\"]}"`, misfit},
	},
	loaders.JSON: {
		{"{ \"a\" :\n[1.10, true, \"b c\"] }", `{"a":[1.10,true,"b c"]}`, same},
		{`"1e999999"`, `"1e999999"`, same},
		{`{"a":[1e999999]}`, misfit, same},
		{strings.Repeat("[", 2001) + strings.Repeat("]", 2001), misfit, same},
	},
}

func TestDeclaredColumnsReadUsualSpellingsAndInferredOnesLoseNothing(t *testing.T) {
	for typ, cases := range conversions {
		for _, c := range cases {
			if c[2] == same {
				c[2] = c[1]
			}
			for declared, want := range map[bool]string{true: c[1], false: c[2]} {
				out, fit := column.AppendJSON([]byte("kept"), typ, c[0], declared)
				require.Equal(t, "kept"+want, string(out), "%s as %s, declared: %t", c[0], typ, declared)
				require.Equal(t, want == misfit, fit == column.Misfit, c[0])
				require.NotEqual(t, column.Repaired, fit, c[0])
			}
		}
	}
}

func TestCharactersThatPostgreSQLRefusesAreReplacedAndReported(t *testing.T) {
	for bad, want := range map[string]string{
		`a\u0000b`: "a\uFFFDb", `\ud83d`: "\uFFFD", `\ude00\ud83d\u0041`: "\uFFFD\uFFFDA", "caf\xe9": "caf\uFFFD", "\x00": "\uFFFD",
	} {
		out, fit := column.AppendJSON(nil, loaders.Text, `"`+bad+`"`, false)
		require.Equal(t, `"`+want+`"`, string(out))
		require.Equal(t, column.Repaired, fit)

		out, fit = column.AppendJSON(nil, loaders.JSON, `[{"`+bad+`":"ok"}]`, false)
		require.Equal(t, `[{"`+want+`":"ok"}]`, string(out))
		require.Equal(t, column.Repaired, fit)
	}
	_, fit := column.AppendJSON(nil, loaders.Text, "\"\\\\u0000 \\ufffd \uFFFD\"", false)
	require.Equal(t, column.Fits, fit)
	require.Equal(t, "\"\uFFFD\uFFFD\\\"\\t\"", string(column.AppendString(nil, "\x00\xff\"\t")))
}

func TestInferenceChoosesTheNarrowestTypeThatTakesAllValues(t *testing.T) {
	for values, want := range map[string]loaders.Type{
		`null`: "", `1 null -2`: loaders.Integer, `1 1.0`: loaders.Number, `9223372036854775808`: loaders.Number,
		`true false`: loaders.Boolean, `"2024-01-02T03:04:05+01:00"`: loaders.Timestamp, `"2024-01-02"`: loaders.Date,
		`"2024-01-02T03:04:05"`: loaders.Text, `"2024-13-02"`: loaders.Text, `"7"`: loaders.Text, `1 "a"`: loaders.Text,
		`true 1`: loaders.Text, `"2024-01-02" "2024-01-02T03:04:05Z"`: loaders.Text, `"a" {}`: loaders.JSON, `[] 1`: loaders.JSON,
	} {
		var got loaders.Type
		for raw := range strings.FieldsSeq(values) {
			got = column.Unify(got, column.Infer(raw))
		}
		require.Equal(t, want, got, values)
	}
}

func TestEqualIgnoresOnlySpelling(t *testing.T) {
	equal := func(typ loaders.Type, a, b string) bool { return column.Equal(typ, []byte(a), []byte(b)) }
	require.True(t, equal(loaders.Number, `1.0`, `1.00`))
	require.True(t, equal(loaders.JSON, `{"b":[1e2],"a":0,"a":"x"}`, `{"a": "x", "b": [100]}`))
	require.True(t, equal(loaders.Text, ``, `null`))
	require.False(t, equal(loaders.Number, `9007199254740993`, `9007199254740992`))
	require.False(t, equal(loaders.Number, `-1`, `1`))
	require.False(t, equal(loaders.Text, `"1.0"`, `"1.00"`))
	require.False(t, equal(loaders.Text, `"null"`, `null`))
	require.False(t, equal(loaders.JSON, `[1,2]`, `[2,1]`))
	require.False(t, equal(loaders.JSON, `{"a":null}`, `{}`))
}

func TestTimeKeepsNanoseconds(t *testing.T) {
	got, ok := column.Time(`"2024-01-02T04:04:05.123456789+01:00"`)
	require.True(t, ok)
	require.Equal(t, time.Date(2024, 1, 2, 3, 4, 5, 123456789, time.UTC), got)
	_, ok = column.Time(`null`)
	require.False(t, ok)
}

func TestNamesAreSnakeCase(t *testing.T) {
	for key, want := range map[string]string{
		"updatedAt": "updated_at", "userID": "user_id", "HTTPStatus": "http_status", "userIDs": "user_ids",
		"IPv4Address": "ipv4_address", "sha256Hash": "sha256_hash", "First Name": "first_name", "a.b-c": "a_b_c",
		"_links": "_links", "a__b": "a__b", "Is_Active": "is_active", "@type": "type", "Größe": "größe", "名前": "名前",
	} {
		require.Equal(t, want, column.Name(key, false, nil))
		require.Equal(t, key, column.Name(key, true, nil))
	}
}

func TestEveryKeyGetsItsOwnStableName(t *testing.T) {
	long := strings.Repeat("é", 40)
	reserved := []string{"_deleted_at", "_deleted_locally_at", "_rescued", "_id", "_replaced_by", "xmin", "ctid", "tableoid"}
	awkward := append([]string{"", long + "a", long + "b", "_rescued\x00" + long}, reserved...)
	for _, exact := range []bool{false, true} {
		names := map[string]bool{}
		for i, key := range append(awkward, "userId", "user_id", "UserID", "+1", "-1", "😀", "!", "a\x00", "a\xff", "XMIN") {
			name := column.Name(key, exact, func(name string) bool { return names[name] })
			require.False(t, names[name], name)
			require.NotContains(t, reserved, name)
			require.True(t, name != "" && len(name) <= 63 && utf8.ValidString(name) && !strings.Contains(name, "\x00"), name)
			if i < len(awkward) {
				require.Equal(t, name, column.Name(key, exact, nil), "the name depends on other keys")
			}
			names[name] = true
		}
	}
	// Existing tables have this name, so the hash must never change.
	require.Equal(t, "xmin_1c1cb476", column.Name("xmin", false, nil))
}

var ordinary = map[loaders.Type]string{
	loaders.Text: `"Zoë said \"hello\""`, loaders.Integer: `1234567`, loaders.Number: `19.90`, loaders.Boolean: `1`,
	loaders.Timestamp: `"2024-01-02T03:04:05.678Z"`, loaders.Date: `"2024-01-02"`, loaders.JSON: `{"a": [1, "b"]}`,
}

func TestOrdinaryValuesAllocateNothing(t *testing.T) {
	value, line := make([]byte, 0, 128), make([]byte, 0, 128)
	for typ, raw := range ordinary {
		require.Zero(t, testing.AllocsPerRun(10, func() {
			column.Infer(raw)
			value, _ = column.AppendJSON(value[:0], typ, raw, true)
			line = column.AppendCopy(line[:0], typ, value)
		}), typ)
	}
}

func BenchmarkConvert(b *testing.B) {
	for typ, raw := range ordinary {
		b.Run(string(typ), func(b *testing.B) {
			var value, line []byte
			for b.Loop() {
				value, _ = column.AppendJSON(value[:0], typ, raw, true)
				line = column.AppendCopy(line[:0], typ, value)
			}
		})
	}
}
