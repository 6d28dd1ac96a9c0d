package replica

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/freshet-sync/freshet/internal/mirror/catalog"
	"github.com/freshet-sync/freshet/internal/mirror/changelog"
	"github.com/freshet-sync/freshet/internal/mirror/store"
	"github.com/freshet-sync/freshet/internal/mirror/syncmeta"
	"github.com/freshet-sync/freshet/internal/mirror/usertable"
	"github.com/freshet-sync/freshet/internal/mistake"
)

// errBehind says that this site wrote more while a merge began than the merge
// has taken into account.
var errBehind = errors.New("this site's tables are changing too fast to merge into; the next exchange tries again")

// merger is one attempt to merge a chunk of changes, in one transaction.
type merger struct {
	*exchange
	tx     pgx.Tx
	counts Counts
	out    outgoing
	// edits are the calls that fill the outbox, in the order of their changes.
	edits pgx.Batch
}

// entityMerge is a chunk's work on one table.
type entityMerge struct {
	table   *catalog.Table
	changes []*arrival
	records map[string]*target
	stamps  stampSet
	log     []changelog.Change
	// reserved are the refs made only to be locked.
	reserved []string
}

func (x *exchange) mergeChunk(ctx context.Context, changes []*arrival) error {
	const tries = 10
	for try := 1; ; try++ {
		var m *merger
		err := x.stampTx(ctx, func(tx pgx.Tx) error {
			m = &merger{exchange: x, tx: tx}
			return m.run(ctx, changes)
		})
		switch {
		case err == nil:
			x.note(m.out.tooLarge)
			x.result.Counts = x.result.Plus(m.counts)
			return nil
		case try == tries || !errors.Is(err, errBehind) && !errors.Is(err, catalog.ErrChanged):
			return err
		}
		if err := x.collectLog(ctx); err != nil {
			return err
		}
	}
}

// run locks the rows first and collects the change log second. From then on
// their stamps are complete, and any later local change gets a greater id.
func (m *merger) run(ctx context.Context, changes []*arrival) error {
	entities, members, err := m.group(ctx, changes)
	if err != nil {
		return err
	}
	for _, e := range entities {
		if err := m.lockRecords(ctx, e); err != nil {
			return err
		}
	}
	if err := m.catchUp(ctx); err != nil {
		return err
	}
	targets := map[*arrival]*target{}
	for _, e := range entities {
		if e.stamps, err = readStamps(ctx, m.tx, e.table.ID, "", slices.Collect(maps.Keys(e.records))); err != nil {
			return err
		}
		for id, r := range e.records {
			r.stamps = e.stamps.byID[id]
		}
		for _, c := range e.changes {
			targets[c] = e.records[c.ref]
		}
	}
	for _, c := range changes {
		if r := targets[c]; r != nil {
			m.decide(r, c)
		}
	}
	for _, e := range entities {
		if err := m.write(ctx, e); err != nil {
			return err
		}
	}
	for key, changes := range members {
		if err := m.mergeMembers(ctx, key[1], changes); err != nil {
			return err
		}
	}
	if m.edits.Len() > 0 {
		if err := m.tx.SendBatch(ctx, &m.edits).Close(); err != nil {
			return err
		}
	}
	if err := m.out.save(ctx, m.tx, m.name); err != nil {
		return err
	}
	return m.settle(ctx, m.tx, changes)
}

// group sorts the changes by table, and sets the problem of those that fit none.
func (m *merger) group(ctx context.Context, changes []*arrival) (entities []*entityMerge, members map[[2]string][]*arrival, err error) {
	members = map[[2]string][]*arrival{}
	byName, unusable := map[string]*entityMerge{}, map[string]error{}
	for _, c := range changes {
		if byName[c.Entity] == nil && unusable[c.Entity] == nil {
			t, err := m.catalog.TableIn(ctx, m.tx, m.source, c.Entity)
			if _, unknown := errors.AsType[*mistake.UnknownError](err); unknown || errors.Is(err, catalog.ErrNotApplied) {
				unusable[c.Entity] = err
			} else if err != nil {
				return nil, nil, err
			} else {
				byName[c.Entity] = &entityMerge{table: t, records: map[string]*target{}}
				entities = append(entities, byName[c.Entity])
			}
		}
		e, problem := byName[c.Entity], unusable[c.Entity]
		if problem == nil {
			problem = c.address(e.table)
		}
		if c.problem = ""; problem != nil {
			c.problem = problem.Error()
		} else if name := collectionOf(c); name != "" {
			members[[2]string{c.Entity, name}] = append(members[[2]string{c.Entity, name}], c)
		} else {
			e.changes = append(e.changes, c)
		}
	}
	return entities, members, nil
}

func (c *arrival) address(t *catalog.Table) (err error) {
	c.table = t
	if c.id, err = changeID(c.ID); err == nil {
		c.ref, err = t.ParseID(c.RecordID)
	}
	return err
}

// lockRecords locks refs before rows, as the store does, and reads the rows.
func (m *merger) lockRecords(ctx context.Context, e *entityMerge) error {
	if err := e.table.Pin(ctx, m.tx); err != nil {
		return err
	}
	ids := refsOf(e.changes)
	if !m.source.Local {
		// Answering that a record does not exist must not overtake its first load.
		var err error
		if e.reserved, err = syncmeta.Reserve(ctx, m.tx, e.table, ids...); err != nil {
			return err
		}
	}
	if err := m.lockRows(ctx, e, ids); err != nil || m.source.Local {
		return err
	}
	return m.followReplacements(ctx, e)
}

func (m *merger) lockRows(ctx context.Context, e *entityMerge, ids []string) error {
	if err := syncmeta.Lock(ctx, m.tx, e.table, ids...); err != nil {
		return err
	}
	rows, err := usertable.Read(ctx, m.tx, e.table, ids, usertable.WriterLock)
	for _, id := range ids {
		if e.records[id] == nil {
			e.records[id] = &target{entity: e, id: id, row: rows[id], existed: rows[id] != nil}
		}
	}
	return err
}

func (m *merger) catchUp(ctx context.Context) error {
	const mostPages = 4 // the rows stay locked meanwhile
	for range mostPages {
		if page, err := m.collectPage(ctx, m.tx, &m.out); err != nil || !page.More {
			return err
		}
	}
	return errBehind
}

// write stores what was decided for one table.
func (m *merger) write(ctx context.Context, e *entityMerge) error {
	if err := m.answer(ctx, e); err != nil {
		return err
	}
	var edits []store.Edit
	var direct []*target
	inserts := 0
	for _, id := range slices.Sorted(maps.Keys(e.records)) {
		r := e.records[id]
		if r.edit == nil {
			continue
		}
		if edits = append(edits, store.Edit{ID: id, Values: r.edit}); !r.existed {
			inserts++
		}
		if r.direct {
			direct = append(direct, r)
		}
	}
	if len(edits) > 0 {
		written, err := store.ApplyEdits(ctx, m.tx, e.table, edits)
		if err != nil {
			return err
		}
		if len(slices.DeleteFunc(written, func(c changelog.Change) bool { return !c.Insert })) != inserts {
			return errBehind // a row that could not be locked has been inserted since
		}
		if err := m.saveRefs(ctx, e.table, direct); err != nil {
			return err
		}
		if err := changelog.Append(ctx, m.tx, m.name, e.table.Entity.Name, e.log); err != nil {
			return err
		}
	}
	return e.stamps.save(ctx, m.tx)
}

// saveRefs brings SyncMeta in line with rows that bypass the outbox.
func (m *merger) saveRefs(ctx context.Context, t *catalog.Table, records []*target) error {
	if len(records) == 0 {
		return nil
	}
	ids, live := make([]string, len(records)), make([]bool, len(records))
	for i, r := range records {
		ids[i], live[i] = r.id, isLive(r.row)
	}
	return syncmeta.FollowRows(ctx, m.tx, t, ids, live)
}
