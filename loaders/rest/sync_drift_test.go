package rest_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/testing/testengine"
)

func (m *mirror) columnType(name string) string {
	m.t.Helper()
	return m.query(`SELECT udt_name FROM information_schema.columns WHERE (table_schema, table_name, column_name) = ('shop', 'items', '` + name + `')`)
}

func TestWhatIsNotTextIsRepairedAndCounted(t *testing.T) {
	t.Parallel()
	a := newAPI(t,
		`{"id":1,"note":"a\u0000b","doc":{"k":["a\u0000b"]}}`,
		`{"id":2,"note":"a\ud800b","doc":{"k":["a\udc00b"]}}`,
		"{\"id\":3,\"note\":\"a\xffb\",\"doc\":{\"k\":[\"a\xc3b\"]}}",
		`{"id":4,"note":"a\\u0000b \ud83d\ude00","doc":{"a\u0000b":1}}`)
	m := mirrorItems(t, a.url, "list: {LIST}")
	require.EqualValues(t, 7, m.sync().Repaired)
	m.has("a\uFFFDb,a\uFFFDb,3", `SELECT note, doc #>> '{k,0}', count(*) FROM shop.items WHERE id < 4 GROUP BY 1, 2`)
	m.has("t,1", `SELECT note = 'a\u0000b 😀', doc -> 'a`+"\uFFFD"+`b' FROM shop.items WHERE id = 4`)
	require.EqualValues(t, 4, m.sync(fullSync).Unchanged)
}

func TestNumbersAreStoredExactly(t *testing.T) {
	t.Parallel()
	const long = "123456789012345.678901234567891"
	a := newAPI(t,
		`{"id":9007199254740992,"n":1234567890123456789,"d":`+long+`,"huge":123456789012345678901234567890,"doc":{"d":`+long+`}}`,
		`{"id":9007199254740993}`)
	m := mirrorItems(t, a.url, "list: {LIST}")
	m.sync()
	m.has("9007199254740992,1234567890123456789,"+long+",123456789012345678901234567890,"+long+" 9007199254740993,,,,",
		`SELECT id, n, d, huge, doc -> 'd' FROM shop.items ORDER BY id`)
}

func TestAMisfitIsRescuedWithOneWarningUntilItFits(t *testing.T) {
	t.Parallel()
	a := newAPI(t, `{"id":1,"seen":"03/04/2025 10:15:00"}`, `{"id":2,"seen":"2024-02-30T00:00:00Z"}`, `{"id":3,"seen":"2024-01-02T03:04:05Z"}`)
	m := mirrorItems(t, a.url, "list: {LIST, pagination: {type: page, size_param: size, size: 1}}, fields: {seen: timestamp}")
	run := m.sync()
	require.EqualValues(t, 2, run.Rescued)
	require.Len(t, run.Warnings, 1)
	require.Contains(t, run.Warnings[0], "seen")
	m.has(`,"03/04/2025 10:15:00"`, `SELECT seen, _rescued ->> 'seen' FROM shop.items WHERE id = 1`)

	a.put(`{"id":1,"seen":"2024-01-02T03:04:05Z"}`)
	m.sync()
	m.has("1 3", `SELECT id FROM shop.items WHERE seen IS NOT NULL AND _rescued IS NULL ORDER BY id`)
}

func TestDeclaredColumnsReadTheUsualSpellings(t *testing.T) {
	t.Parallel()
	a := newAPI(t,
		`{"id":1,"at":"2024-01-02T03:04:05Z","n":42,"x":1.5,"on":true}`,
		`{"id":2,"at":"2024-01-02T05:04:05+02:00","n":"42","x":"1.5","on":"true"}`,
		`{"id":3,"at":"2024-01-02 03:04:05","n":42.0,"x":15e-1,"on":1}`,
		`{"id":4,"at":"2024-01-02T03:04:05","n":4.2e1,"x":"1.50","on":"1"}`,
		`{"id":5,"at":1704164645,"n":42,"x":1.5,"on":"TRUE"}`,
		`{"id":6,"at":1704164645000,"n":42,"x":1.5,"on":"yes"}`,
		`{"id":7,"at":"1704164645","n":42,"x":1.5,"on":true}`)
	m := mirrorItems(t, a.url, `list: {LIST}, fields: {at: timestamp, n: integer, x: number, "on": boolean}`)
	m.sync()
	m.has("7", `SELECT count(*) FROM shop.items WHERE at = '2024-01-02 03:04:05Z' AND n = 42 AND x = 1.5 AND "on"`)
}

func TestColumnsFollowTheSourceWithoutBreakingAView(t *testing.T) {
	t.Parallel()
	a := newAPI(t, `{"id":1,"price":3,"viewed":1,"stock":4,"later":null,"kept":"a","cleared":"b"}`)
	m := mirrorItems(t, a.url, "list: {LIST}")
	m.sync()
	require.Equal(t, "int8", m.columnType("price"))
	m.exec(`CREATE VIEW public.report AS SELECT id, viewed, kept FROM shop.items`)

	a.put(`{"id":1,"price":3.5,"viewed":1.5,"stock":"plenty","later":true,"cleared":null,"addedOn":"2024-01-02T03:04:05Z"}`)
	m.sync()
	require.Equal(t, "numeric bool timestamptz", m.columnType("price")+" "+m.columnType("later")+" "+m.columnType("added_on"))
	m.has("3.5,,plenty,t,a,", `SELECT price, stock, _rescued ->> 'stock', later, kept, cleared FROM shop.items`)
	// PostgreSQL cannot widen a column under a view, so its value is rescued.
	m.has("1,,a,1.5", `SELECT report.*, _rescued -> 'viewed' FROM public.report, shop.items`)
}

func TestEveryKeyGetsAColumnOfItsOwnThatStays(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("k", 63)
	keys := []string{
		long + "a", long + "b", strings.Repeat("é", 40), strings.Repeat("é", 41), "userId", "user_id", "UserID", "ID", "", " ", "select",
		"xmin", "ctid", "_deleted_at", "_rescued", "a.b", "a*", "@type", "+1", "-1", "1st", `x"; DROP TABLE items; --`, "名前", "a\x00b",
	}
	record := func(id int, keys []string) string {
		text := fmt.Sprintf(`{"id":%d`, id)
		for _, key := range keys {
			name, _ := json.Marshal(key)
			text += fmt.Sprintf(`,%s:"value %x"`, name, key)
		}
		return text + "}"
	}
	a := newAPI(t, record(1, keys))
	m := mirrorItems(t, a.url, "list: {LIST}")
	m.sync()
	columns := func(id int) map[string]string {
		return testengine.Value[map[string]string](t, m.Engine, `
			SELECT jsonb_object_agg(value, key) FROM shop.items i, jsonb_each_text(to_jsonb(i))
			WHERE id = $1 AND _deleted_at IS NULL AND _rescued IS NULL AND value LIKE 'value %'`, id)
	}
	before := columns(1)
	require.Len(t, before, len(keys))

	// A newcomer that comes first takes no name from the others.
	a.change(func() { a.items = []string{record(2, append([]string{long, "user-id"}, keys[1:]...)), a.items[0]} })
	m.sync()
	require.Equal(t, before, columns(1))
	after := columns(2)
	require.Len(t, after, len(keys)+1)
	delete(before, fmt.Sprintf("value %x", keys[0]))
	require.Subset(t, after, before)
}

func TestKeysPastTheColumnLimitAreRescued(t *testing.T) {
	t.Parallel()
	record := `{"id":1`
	for i := range 1700 {
		record += fmt.Sprintf(`,"k%d":%d`, i, 1000+i)
	}
	m := mirrorItems(t, newAPI(t, record+"}").url, "list: {LIST}")
	m.sync()
	m.has("1700,t", `
		SELECT count(*), bool_and(value::int = 1000 + substr(key, 2)::int)
		FROM shop.items i, jsonb_each_text(jsonb_strip_nulls(to_jsonb(i)) || _rescued) WHERE key LIKE 'k%'`)
}

func TestARecordWithoutAnIDIsSetAsideCountedAndShown(t *testing.T) {
	t.Parallel()
	a := newAPI(t, `{"id":1}`, `{"name":"nameless"}`, `{"id":null}`, `"junk"`, `{"id":2}`, `{"id":2}`)
	m := mirrorItems(t, a.url, "list: {LIST}")
	require.EqualValues(t, 3, m.fails("set aside").SetAside)
	m.has("2", liveItems)
	status, err := m.Status(t.Context(), "shop")
	require.NoError(t, err)
	require.Contains(t, fmt.Sprint(status.Entities[0].SetAside), "nameless")
}
