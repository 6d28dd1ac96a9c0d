package db_test

import (
	"math"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/db"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

func TestArraysArriveAsTheyWereGiven(t *testing.T) {
	pool, err := db.Open(t.Context(), testenv.Database(t), "test")
	require.NoError(t, err)
	defer pool.Close()
	for _, c := range []struct {
		typ   string
		array any
		want  string
	}{
		{"text", []string{"a", "", "NULL", `é,"{`}, `["a","","NULL","é,\"{"]`},
		{"text", []string{}, `[]`},
		{"text", []string(nil), `null`},
		{"text", []*string{nil, new("a")}, `[null,"a"]`},
		{"bigint", []pgtype.Int8{{Int64: math.MinInt64, Valid: true}, {}, {Int64: 7, Valid: true}}, `[-9223372036854775808,null,7]`},
		{"bigint", []int64{1}, `[1]`},
	} {
		var got string
		require.NoError(t, pool.QueryRow(t.Context(), `SELECT coalesce(array_to_json($1::`+c.typ+`[])::text, 'null')`, c.array).Scan(&got))
		require.Equal(t, c.want, got)
	}
}
