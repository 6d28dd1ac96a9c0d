package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"github.com/freshet-sync/freshet/internal/changes/replica/layout"
	"github.com/freshet-sync/freshet/internal/changes/replica/record"
	"github.com/freshet-sync/freshet/internal/storage"
	st "github.com/freshet-sync/freshet/internal/testing/storagetest"
	"github.com/freshet-sync/freshet/internal/testing/testenv"
)

// ends is a Log with what lies behind it.
type ends struct {
	layout.Log
	// offer makes changes reach the log from behind, and taken returns those that
	// have arrived there since the last call.
	offer func([]record.Change)
	taken func() []record.Change
}

var errBroken = errors.New("broken")

func delivered(t *testing.T, log layout.Log) (changes []record.Change) {
	t.Helper()
	require.NoError(t, log.Deliver(t.Context(), func(_ context.Context, group record.Changes) error {
		for c, err := range group {
			require.NoError(t, err)
			changes = append(changes, c)
		}
		return nil
	}))
	return changes
}

func someChanges(n int) []record.Change {
	changes := make([]record.Change, n)
	for i := range changes {
		changes[i] = foreign("notes", fmt.Sprint(i), field("n", int64(i)), field("s", strings.Repeat("é", i)), field("b", []byte{0}), field("z", nil))
	}
	return changes
}

func TestEveryLogKeepsTheContract(t *testing.T) {
	t.Parallel()
	pool := openPool(t, testenv.Database(t))
	inStorage := func(backend func(testing.TB) storage.Config, open func(layout.Site) layout.Log) func(*testing.T) ends {
		return func(t *testing.T) ends {
			files := st.Open(t, backend(t))
			site := func() layout.Log {
				unexpected := func(context.Context) error { return errBroken }
				return open(layout.Site{Files: files, Marks: marks{pool, uuid.NewString()}, Author: uuid.NewString(), Shared: unexpected, Lost: unexpected})
			}
			other := site()
			return ends{
				Log:   site(),
				offer: func(changes []record.Change) { require.NoError(t, other.Append(t.Context(), record.Stream(changes))) },
				taken: func() []record.Change { return delivered(t, other) },
			}
		}
	}
	logs := map[string]func(*testing.T) ends{"database": func(t *testing.T) ends {
		source := uuid.NewString()
		return ends{
			Log: &database{pool, source, &Counts{}},
			offer: func(changes []record.Change) {
				var out outgoing
				for _, c := range changes {
					out.add(c)
				}
				require.NoError(t, out.save(t.Context(), pool, source))
			},
			taken: func() []record.Change {
				rows, _ := pool.Query(t.Context(), `DELETE FROM freshet.replica_inbox WHERE source = $1 RETURNING record`, source)
				changes, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (record.Change, error) {
					return record.Read(bytes.NewReader(row.RawValues()[0]))
				})
				require.NoError(t, err)
				return changes
			},
		}
	}}
	encrypted := func(t testing.TB) storage.Config {
		c := st.Memory(t)
		c.Identity = st.Key(t).String()
		return c
	}
	for name, backend := range map[string]func(testing.TB) storage.Config{"s3": st.S3, "file": st.Folder, "memory": st.Memory, "age": encrypted} {
		logs["basic in "+name] = inStorage(backend, func(s layout.Site) layout.Log { return layout.Basic{Site: s} })
		logs["batching in "+name] = inStorage(backend, func(s layout.Site) layout.Log { return layout.Batching{Site: s, BatchSize: 500} })
	}
	for name, open := range logs {
		for behaviour, test := range logContract {
			t.Run(name+"/"+behaviour, func(t *testing.T) { test(t, open(t)) })
		}
	}
}

var logContract = map[string]func(*testing.T, ends){
	"an empty log delivers nothing and takes nothing": func(t *testing.T, log ends) {
		require.Empty(t, delivered(t, log))
		require.NoError(t, log.Append(t.Context(), record.Stream(nil)))
		require.Empty(t, log.taken())
	},
	"appended changes arrive whole, once, and do not come back": func(t *testing.T, log ends) {
		changes := someChanges(12)
		require.NoError(t, log.Append(t.Context(), record.Stream(changes[:8])))
		require.NoError(t, log.Append(t.Context(), record.Stream(changes[4:])))
		require.ElementsMatch(t, changes, log.taken())
		require.Empty(t, delivered(t, log))
	},
	"only what is new is delivered": func(t *testing.T, log ends) {
		for range 2 {
			changes := someChanges(6)
			log.offer(changes)
			require.ElementsMatch(t, changes, delivered(t, log))
			require.Empty(t, delivered(t, log))
		}
	},
	"what was not accepted is delivered again": func(t *testing.T, log ends) {
		changes := someChanges(6)
		log.offer(changes)
		require.ErrorIs(t, log.Deliver(t.Context(), func(context.Context, record.Changes) error { return errBroken }), errBroken)
		require.ElementsMatch(t, changes, delivered(t, log))
	},
	"a stream that breaks can be appended again": func(t *testing.T, log ends) {
		changes := someChanges(12)
		err := log.Append(t.Context(), func(yield func(record.Change, error) bool) {
			record.Stream(changes[:9])(yield)
			yield(record.Change{}, errBroken)
		})
		require.ErrorIs(t, err, errBroken)
		require.NoError(t, log.Append(t.Context(), record.Stream(changes)))
		require.ElementsMatch(t, changes, log.taken())
	},
}

func TestBatchesAreSplitBySizeAndWrittenBeforeOneManifest(t *testing.T) {
	t.Parallel()
	files := &st.Watched{Storage: st.Open(t, st.Memory(t))}
	log := layout.Batching{Site: layout.Site{Files: files, Marks: marks{openPool(t, testenv.Database(t)), "s"}, Author: "a"}, BatchSize: 1000}
	require.NoError(t, log.Append(t.Context(), record.Stream(someChanges(40))))
	calls, batches := files.Calls(), st.Paths(t, files, layout.Batches)
	require.Greater(t, len(batches), 3)
	want := []string{"get manifests/a.msgpack"}
	for _, path := range batches {
		require.LessOrEqual(t, len(st.Read(t, files, path)), 1000)
		want = append(want, "put "+path)
	}
	require.Equal(t, append(want, "put manifests/a.msgpack"), calls)
}
