package rest_test

import (
	"context"
	"fmt"
	"net/http"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
)

// session begins a transaction of the user's, in which it runs sql.
func (m *mirror) session(sql string) pgx.Tx {
	m.t.Helper()
	conn, err := pgx.Connect(m.t.Context(), m.Config.DatabaseURL+"&application_name=reports")
	require.NoError(m.t, err)
	m.t.Cleanup(func() { _ = conn.Close(context.Background()) })
	tx, err := conn.Begin(m.t.Context())
	require.NoError(m.t, err)
	_, err = tx.Exec(m.t.Context(), sql)
	require.NoError(m.t, err)
	return tx
}

func TestALockedRowHoldsUpNoOtherAndArrivesOnceItIsFree(t *testing.T) {
	t.Parallel()
	for name, sql := range map[string]string{
		"updated":  `UPDATE shop.items SET name = 'mine' WHERE id = 1`,
		"selected": `SELECT FROM shop.items WHERE id = 1 FOR UPDATE`,
		"inserted": `INSERT INTO shop.items (id) VALUES (26)`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := incrementalAPI(t, stampedItems(25)...)
			m := oneProcess(t, a.url, "", incrementalList("0s")+getItem)
			m.quiet()
			tx := m.session(sql)
			a.put(stamped(1, 3000, "new"), stamped(26, 3001, "new"), stamped(25, 4000, "new"))
			run := m.fails(fmt.Sprintf("the row is locked by a transaction of process %d (user postgres, reports", tx.Conn().PgConn().PID()))
			require.EqualValues(t, 1, run.Failed)
			m.has("2", `SELECT count(*) FROM shop.items WHERE name = 'new'`)

			require.NoError(t, tx.Rollback(t.Context()))
			m.quiet()
			m.has("1 25 26", `SELECT id FROM shop.items WHERE name = 'new' ORDER BY id`)
		})
	}
}

func TestALockedParentHoldsUpNoOthersCollection(t *testing.T) {
	t.Parallel()
	a, part := newAPI(t, numbered(3)...), 7
	a.intercept = func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path != "/items" {
			fmt.Fprintf(w, `[{"id":%d}]`, part)
		}
		return r.URL.Path != "/items"
	}
	m := newMirror(t, a.url, `entities: {parts: {}, items: {list: {path: /items, records: data, ttl: 1h}, collections: {parts: {path: "/items/{id}/parts"}}}}`)
	m.quiet()
	tx := m.session(`UPDATE shop.items SET name = 'mine' WHERE id = 2`)
	a.change(func() { part = 8 })
	m.fails("id 2: the row is locked")
	m.has("8 7 8", `SELECT child_id FROM shop.items_parts ORDER BY parent_id`)
	require.NoError(t, tx.Rollback(t.Context()))
	m.quiet()
	m.has("8 8 8", `SELECT child_id FROM shop.items_parts ORDER BY parent_id`)
}

func TestALockedTableEndsTheRunWithItsHolder(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(2)...)
	m := newMirror(t, a.url, "entities: {items: {list: {path: /items, records: data}}}")
	m.quiet()
	m.session(`LOCK TABLE shop.items IN SHARE MODE`)
	a.put(`{"id":1,"name":"new"}`)
	require.EqualValues(t, 1, m.fails("is locked by a transaction of process").Failed)
}

func TestARecordThatBreaksADeferredForeignKeyFailsAlone(t *testing.T) {
	t.Parallel()
	a := newAPI(t, `{"id":1,"boss":1}`)
	m := mirrorItems(t, a.url, "list: {LIST}")
	m.quiet()
	m.exec(`ALTER TABLE shop.items ADD FOREIGN KEY (boss) REFERENCES shop.items DEFERRABLE INITIALLY DEFERRED`)
	a.put(`{"id":2,"boss":5}`, `{"id":3,"boss":99}`, `{"id":4,"boss":1}`, `{"id":5,"boss":1}`)
	require.EqualValues(t, 1, m.fails("id 3: ").Failed)
	m.has("1 2 4 5", `SELECT id FROM shop.items ORDER BY id`)
}

func TestAStatementTimeoutThatIsAlwaysHitSpendsTheAttempts(t *testing.T) {
	t.Parallel()
	a := newAPI(t, numbered(1)...)
	m := mirrorItems(t, a.url, "list: {LIST}")
	m.quiet()
	m.exec(`
		CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			RAISE query_canceled USING MESSAGE = 'canceling statement due to statement timeout';
		END $$;
		CREATE TRIGGER slow BEFORE UPDATE ON shop.items FOR EACH ROW EXECUTE FUNCTION slow()`)
	a.put(`{"id":1,"name":"new"}`)
	require.EqualValues(t, 2, m.fails("statement timeout").Requests)
}
