package meadow_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/engine"
	"github.com/freshet-sync/freshet/internal/testing/meadowtest"
	"github.com/freshet-sync/freshet/internal/testing/testengine"
	"github.com/freshet-sync/freshet/loaders"
)

const (
	auto    = loaders.ModeAuto
	initial = loaders.ModeInitial
	ongoing = loaders.ModeOngoing
)

func TestTheCloneEqualsTheSourceAfterInitialAndAfterOngoing(t *testing.T) {
	l := newLibrary(t, upTo(20_000), "").mirror("")
	l.change(`UPDATE "Book" SET "Title" = '№ 😀 ' || "Title"`)
	l.call(http.MethodDelete, "Book/19", "")
	l.call(http.MethodDelete, "Book/20000", "")
	l.inject(failNth("~GT~", 3, serverError))
	run := l.sync(initial)
	l.requireEqual()
	require.EqualValues(t, 20_000, run.Steps[0].Total)
	require.NotEmpty(t, l.requests("~LE~"), "the pages were not divided among tasks")
	require.Equal(t, "IDBook bigint, GUIDBook text, UpdateDate timestamp with time zone, Deleted boolean, Price numeric, Details jsonb", l.value(`
		SELECT string_agg(column_name || ' ' || data_type, ', ' ORDER BY ordinal_position) FROM information_schema.columns
		WHERE table_name = 'Book' AND column_name IN ('IDBook', 'GUIDBook', 'UpdateDate', 'Deleted', 'Price', 'Details')`))
	require.Equal(t, `"Deleted" false, "GUIDBook" true, "IDBook" true`, l.indexes())

	run = l.sync(ongoing)
	require.Equal(t, "0 inserted, 0 updated, 0 deleted", counts(run))
	require.LessOrEqual(t, len(l.requests("")), 15)
	require.Empty(t, l.requests("Books/FilteredTo"), "records were fetched whole")

	l.call(http.MethodPut, "Book", `{"IDBook": 5, "Title": "Revised", "Details": {"tags": ["a"]}}`)
	l.call(http.MethodPost, "Book", `{"Title": "New", "Price": 12.5}`)
	l.call(http.MethodDelete, "Book/7", "")
	l.call(http.MethodGet, "Book/Undelete/19", "")
	l.change(`
		UPDATE "Book" SET "Title" = '', "Synopsis" = NULL, "Price" = NULL, "CreateDate" = NULL, "UpdateDate" = now() WHERE "IDBook" % 1000 = 1;
		UPDATE "Book" SET "PublicationYear" = 0, "UpdateDate" = now() WHERE "IDBook" BETWEEN 12002 AND 12900;
		DELETE FROM "Book" WHERE "IDBook" = 15500`)
	require.Equal(t, "1 inserted, 921 updated, 2 deleted", counts(l.sync(ongoing)))
	l.requireEqual()
	require.Equal(t, "{7,15500,20000}", l.value(`SELECT array_agg("IDBook" ORDER BY "IDBook") FROM books."Book" WHERE _deleted_at IS NOT NULL`))
}

func (l *library) indexes() string {
	return l.value(`
		SELECT string_agg(name || ' ' || indisunique, ', ' ORDER BY name)
		FROM pg_index, pg_get_indexdef(indexrelid, 1, true) name WHERE indrelid = 'books."Book"'::regclass`)
}

func TestOngoingSkipsFourMillisecondsAndAppliesSixInEitherDirection(t *testing.T) {
	l := newLibrary(t, upTo(300), "").mirror("")
	l.sync(initial)
	// Among so many that differ, the others are sent too and have to be left out.
	l.change(`
		UPDATE "Book" SET "Title" = 'moved', "UpdateDate" = "UpdateDate" +
			coalesce((ARRAY[6, 4, -4, 5, -5, -6])["IDBook"], 1000) * interval '1 ms'`)
	l.change(meadowtest.AddBooks("SELECT generate_series(301, 1000)"))
	require.Equal(t, "700 inserted, 296 updated, 0 deleted", counts(l.sync(ongoing)))
	require.Equal(t, "{2,3,4,5}", l.value(`SELECT array_agg("IDBook" ORDER BY "IDBook") FROM books."Book" WHERE "Title" <> 'moved' AND "IDBook" <= 300`))
}

func TestInitialOnlyCreatesAboveTheLocalMax(t *testing.T) {
	l := newLibrary(t, upTo(50), "").mirror("mode: initial")
	l.sync(auto)
	l.call(http.MethodPut, "Book", `{"IDBook": 5, "Title": "Revised"}`)
	l.call(http.MethodDelete, "Book/7", "")
	l.change(meadowtest.AddBooks("VALUES (51), (9000)"))
	run := l.sync(auto)
	require.Equal(t, "2 inserted, 0 updated, 0 deleted", counts(run))
	require.EqualValues(t, 2, run.Steps[0].Total)
	require.Equal(t, l.requests(""), l.requests("FBV~IDBook~GT~50~"))
	require.Len(t, l.requests(""), 2)

	require.Equal(t, "0 inserted, 1 updated, 1 deleted", counts(l.sync(ongoing)))
	l.requireEqual()
}

func TestInitialRefillsATableThatWasEmptied(t *testing.T) {
	l := newLibrary(t, upTo(50), "").mirror("")
	l.sync(initial)
	for _, sql := range []string{`DELETE FROM books."Book" WHERE "IDBook" > 40`, `TRUNCATE books."Book"`, `DROP TABLE books."Book"`} {
		_, err := l.engine.Pool.Exec(t.Context(), sql)
		require.NoError(t, err)
		l.engine = testengine.Open(t, l.engine.Config)
		l.sync(initial)
		l.requireEqual()
	}
}

func TestVerySparseIDsAreDividedEvenlyInFewRequests(t *testing.T) {
	l := newLibrary(t, upTo(1990)+" UNION VALUES (-5), (0), (2147483647) UNION SELECT generate_series(1, 7) * 300000000", "").mirror("page_size: 100")
	l.sync(initial)
	l.requireEqual()
	require.Less(t, len(l.requests("")), 40)
	require.NotEmpty(t, l.requests("~GT~798~FBV~IDBook~LE~1198~"))
}

func TestInitialLeavesNoGapAfterPagesEndedOutOfOrder(t *testing.T) {
	l := newLibrary(t, upTo(2000), "").mirror("page_size: 100")
	l.inject(failAll("~GT~500~", serverError))
	require.Contains(t, l.failure(initial), "HTTP 500")
	require.Equal(t, "1700 up to 2000", l.value(`SELECT count(*) || ' up to ' || max("IDBook") FROM books."Book"`))

	l.inject(nil)
	l.engine = testengine.Open(t, l.engine.Config)
	require.Equal(t, "300 inserted, 0 updated, 0 deleted", counts(l.sync(initial)))
	l.requireEqual()
}

func TestWithNoModeTheCursorFollowsChangesDeletesAndUndeletes(t *testing.T) {
	l := newLibrary(t, upTo(300), "").mirror("lookback: 1s")
	l.sync(auto)
	l.requireEqual()

	l.call(http.MethodPut, "Book", `{"IDBook": 5, "Title": "Revised"}`)
	l.call(http.MethodPost, "Book", `{"Title": "New"}`)
	l.call(http.MethodDelete, "Book/7", "")
	require.Equal(t, "1 inserted, 1 updated, 1 deleted", counts(l.sync(auto)))
	require.Equal(t, "NULL", l.value(`SELECT "UpdateDate" FROM books."Book" WHERE "Title" = 'New'`), "only its id shows that it is new")
	require.Len(t, l.requests(""), 1)
	require.Len(t, l.requests("FBV~UpdateDate~GE~"), 1)
	l.requireEqual()

	l.call(http.MethodGet, "Book/Undelete/7", "")
	require.Equal(t, "0 inserted, 1 updated, 0 deleted", counts(l.sync(auto)))
	l.requireEqual()

	// Neither change shows to the cursor, so they wait for the full resync.
	l.change(`UPDATE "Book" SET "Title" = 'Restored', "UpdateDate" = '2020-01-01' WHERE "IDBook" = 9; DELETE FROM "Book" WHERE "IDBook" = 11`)
	_, err := l.engine.Pool.Exec(t.Context(), `UPDATE freshet.lists SET scanned_at = scanned_at - interval '8 days'`)
	require.NoError(t, err)
	require.Equal(t, "0 inserted, 1 updated, 1 deleted", counts(l.sync(auto)))
	require.NotEmpty(t, l.requests("LiteExtended"))
	l.requireEqual()

	l.change(meadowtest.AddBooks("VALUES (11)"))
	l.sync(ongoing)
	l.requireEqual()
}

func TestTheCursorPassesMoreRecordsOfOneTimeThanFitAPage(t *testing.T) {
	l := newLibrary(t, upTo(300), "").mirror("page_size: 20")
	l.sync(auto)
	l.change(`UPDATE "Book" SET "Title" = 'bulk', "UpdateDate" = '2025-06-01 00:00:00.123456'`)
	require.Equal(t, "0 inserted, 300 updated, 0 deleted", counts(l.sync(auto)))
	l.requireEqual()

	l.change(`UPDATE "Book" SET "Title" = 'just after', "UpdateDate" = '2025-06-01 00:00:00.125' WHERE "IDBook" = 250`)
	require.Equal(t, "0 inserted, 1 updated, 0 deleted", counts(l.sync(auto)))
	require.LessOrEqual(t, len(l.requests("")), 4, "the bulk write was read whole again")
}

func TestATableWithoutUpdateDateIsNamedAndStopsNothing(t *testing.T) {
	l := newLibrary(t, upTo(5), "")
	l.mirror("schema_path: " + schemaFile(t, string(meadowtest.Model())))
	l.sync(initial)
	require.Empty(t, l.requests("Schema"))
	l.call(http.MethodPut, "Book", `{"IDBook": 5, "Title": "Revised"}`)
	l.change(`UPDATE "Tag" SET "Label" = 'verse' WHERE "IDTag" = 1`)
	run := l.sync(ongoing)
	require.Equal(t, "0 inserted, 2 updated, 0 deleted", counts(run))
	require.Len(t, run.Warnings, 1)
	require.Contains(t, run.Warnings[0], "Tag has no UpdateDate column")
	l.requireEqual()
}

func TestDuplicateGUIDsCostNoRows(t *testing.T) {
	l := newLibrary(t, upTo(2000), "").mirror("page_size: 100")
	l.change(`UPDATE "Book" SET "GUIDBook" = '0x0000000000000000' WHERE "IDBook" % 150 = 0`)
	run := l.sync(initial)
	l.requireEqual()
	require.Contains(t, strings.Join(run.Warnings, "\n"), "GUIDBook")
	require.Equal(t, `"Deleted" false, "GUIDBook" false, "IDBook" true`, l.indexes())
}

func TestMaxRecordsBoundsEachSyncAndDeletesNothing(t *testing.T) {
	l := newLibrary(t, upTo(50), "").mirror("page_size: 20, table_options: {Book: {max_records: 30}}")
	require.Equal(t, "30 inserted, 0 updated, 0 deleted", counts(l.sync(initial)))
	require.Equal(t, "20 inserted, 0 updated, 0 deleted", counts(l.sync(initial)))
	require.Equal(t, "0 inserted, 0 updated, 0 deleted", counts(l.sync(ongoing)))
	l.requireEqual()
}

func TestInvalidatedRefsAreLoadedInOneRequest(t *testing.T) {
	l := newLibrary(t, upTo(50), "").mirror("ttl: 1h")
	l.sync(auto)
	l.sync(auto)
	require.Empty(t, l.requests(""))

	l.change(`UPDATE "Book" SET "Title" = 'quietly' WHERE "IDBook" = 3; DELETE FROM "Book" WHERE "IDBook" = 4`)
	l.call(http.MethodDelete, "Book/5", "")
	_, err := l.engine.Invalidate(t.Context(), engine.Invalidation{Source: "books", Entity: "Book", IDs: []string{"3", "4", "5"}})
	require.NoError(t, err)
	require.Equal(t, "0 inserted, 1 updated, 2 deleted", counts(l.sync(auto)))
	require.Equal(t, l.requests(""), l.requests("FBL~IDBook~INN~3,4,5~"))
	require.Len(t, l.requests(""), 1)
	l.requireEqual()
}

func TestTheModesMeanTheSameOnARESTSource(t *testing.T) {
	l := newLibrary(t, upTo(5), "")
	l.engine = testengine.Open(t, testengine.YAML(t, fmt.Sprintf(`
sources:
  books:
    base_url: %s
    ttl: 1h
    entities:
      books: {id: IDBook, list: {path: Books}}`, l.url)))
	l.sync(initial)
	l.change(`UPDATE "Book" SET "Title" = 'Revised' WHERE "IDBook" = 2; DELETE FROM "Book" WHERE "IDBook" = 3;` + meadowtest.AddBooks("VALUES (6)"))
	const state = `SELECT string_agg(right(title, 1), '' ORDER BY id_book) FROM books.books WHERE _deleted_at IS NULL`

	require.Equal(t, "1 inserted, 0 updated, 0 deleted", counts(l.sync(initial)))
	require.Equal(t, "123456", l.value(state))
	require.Equal(t, "0 inserted, 1 updated, 1 deleted", counts(l.sync(ongoing)))
	require.Equal(t, "1d456", l.value(state))
}
