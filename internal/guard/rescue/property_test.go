package rescue

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"failover-monitor/internal/lab/expect"
)

var (
	forks     = flag.Uint64("forks", 3, "how many random forks to rescue")
	firstSeed = flag.Uint64("seed", 1, "the first fork's seed")
)

// row is what a client knows of one: its value, and whether the transaction that wrote it committed after the fork.
type row struct {
	value int
	lost  bool
}

// writer has keys of its own, so that it never waits for another, in pages that they all share.
type writer struct {
	client
	base int
	// committed is its rows, and atFork what they were then. Open has them as the transaction sees them, and as at each of its savepoints.
	committed, atFork map[int]row
	open              []map[int]row
	prepared          bool
}

const keysEach = 40

// statement changes the rows at random, and returns the SQL that does the same.
func (w *writer) statement(dice *rand.Rand, rows map[int]row) string {
	id, other, fresh := w.base+dice.IntN(keysEach), w.base+dice.IntN(keysEach), row{dice.IntN(1e6), true}
	old, exists := rows[id]
	_, taken := rows[other]
	// Some of the padding is long enough to be stored apart.
	insert := fmt.Sprintf("INSERT INTO t VALUES (%d, %d, repeat('x', %d))", id, fresh.value, []int{0, 100, 900, 3000}[dice.IntN(4)])
	switch roll := dice.IntN(8); {
	case roll == 0 && !exists:
		rows[id] = fresh
		return fmt.Sprintf("COPY t (id, v) FROM PROGRAM 'echo %d,%d' CSV", id, fresh.value)
	case roll == 1:
		if !exists {
			rows[id] = fresh
		}
		return insert + " ON CONFLICT DO NOTHING"
	case !exists:
		rows[id] = fresh
		return insert
	case roll == 2:
		rows[id] = fresh
		return insert + " ON CONFLICT (id) DO UPDATE SET v = excluded.v"
	case roll == 3:
		return fmt.Sprintf("SELECT FROM t WHERE id = %d FOR %s", id, []string{"UPDATE", "KEY SHARE"}[dice.IntN(2)])
	case roll == 4 && !taken:
		delete(rows, id)
		rows[other] = row{old.value, true}
		return fmt.Sprintf("UPDATE t SET id = %d WHERE id = %d", other, id)
	case roll == 5:
		delete(rows, id)
		return fmt.Sprintf("DELETE FROM t WHERE id = %d", id)
	}
	rows[id] = fresh
	return fmt.Sprintf("UPDATE t SET v = %d WHERE id = %d", fresh.value, id)
}

func (w *writer) step(dice *rand.Rand) {
	last := len(w.open) - 1
	switch roll := dice.IntN(20); {
	case w.prepared || last >= 0 && roll < 3:
		w.end(dice.IntN(4) > 0)
	case last < 0:
		w.do("BEGIN")
		w.open = append(w.open, maps.Clone(w.committed))
	case roll == 3:
		w.do(fmt.Sprintf("PREPARE TRANSACTION '%d'", w.base))
		w.prepared = true
	case roll < 6:
		w.do("SAVEPOINT s")
		w.open = append(w.open, maps.Clone(w.open[last]))
	case roll == 6 && last > 0:
		w.do("ROLLBACK TO s; RELEASE s")
		w.open = w.open[:last]
	default:
		w.do(w.statement(dice, w.open[last]))
	}
}

func (w *writer) end(commit bool) {
	verb := "ROLLBACK"
	if commit {
		verb, w.committed = "COMMIT", w.open[len(w.open)-1]
	}
	if w.prepared {
		verb += fmt.Sprintf(" PREPARED '%d'", w.base)
	}
	w.do(verb)
	if w.open, w.prepared = nil, false; w.atFork == nil {
		for id, r := range w.committed {
			w.committed[id] = row{r.value, false}
		}
	}
}

func play(dice *rand.Rand, s server, writers []*writer, steps int) {
	for range steps {
		if chores := []string{"CHECKPOINT", "VACUUM (TRUNCATE off) t", "VACUUM (FREEZE, TRUNCATE off) t", "SELECT count(*) FROM t"}; dice.IntN(60) == 0 {
			s.do(chores[dice.IntN(len(chores))])
		}
		writers[dice.IntN(len(writers))].step(dice)
	}
}

func TestRandomForks(t *testing.T) {
	t.Parallel()
	l, _, _ := startPair(t)
	from, to := l.Primary, l.Standby
	for seed := *firstSeed; seed < *firstSeed+*forks && !t.Failed(); seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			if seed > *firstSeed {
				from, to = to, from
				expect.OK(t, l.Rebuild(t.Context(), to))
			}
			randomFork(rand.New(rand.NewPCG(seed, 0)), server{t, from.Postgres}, server{t, to.Postgres})
		})
	}
}

func randomFork(dice *rand.Rand, old, next server) {
	old.do(`DROP TABLE IF EXISTS t; CREATE TABLE t (id int PRIMARY KEY, v int, pad text) PARTITION BY HASH (id); ALTER TABLE t ALTER pad SET STORAGE external;
		CREATE TABLE t0 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0); CREATE TABLE t1 PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1)`)
	var writers []*writer
	for i := range 4 {
		writers = append(writers, &writer{client: old.client("postgres"), base: i * keysEach, committed: map[int]row{}})
	}
	play(dice, old, writers, 800)
	job := promote(old, next)

	// The new primary decides what was prepared, and goes its own way with the same keys and transaction numbers.
	var others []*writer
	for _, w := range writers {
		other := &writer{client: next.client("postgres"), base: w.base, committed: maps.Clone(w.committed), prepared: w.prepared}
		if commit := dice.IntN(2) == 0; w.prepared {
			other.open = []map[int]row{maps.Clone(w.open[len(w.open)-1])}
			if other.end(commit); commit {
				w.end(true)
			}
		}
		w.atFork, others = maps.Clone(w.committed), append(others, other)
	}
	play(dice, next, others, 100)
	play(dice, old, writers, 20+dice.IntN(800))
	for _, w := range append(others, writers...) {
		if w.prepared {
			w.end(dice.IntN(2) == 0)
		}
	}
	old.restart("")

	var want, got [2][]string
	for _, w := range writers {
		for id := w.base; id < w.base+keysEach; id++ {
			_, had := w.atFork[id]
			if now, has := w.committed[id]; now.lost {
				want[0] = append(want[0], fmt.Sprintf("(%d,%d,", id, now.value))
			} else if had && !has {
				want[1] = append(want[1], fmt.Sprintf("(%d)", id))
			}
		}
	}
	r := old.rescue(job).complete()
	loaded := r.load("postgres")
	for i, what := range []string{"written", "deleted"} {
		for _, text := range append(loaded[what+" t0"], loaded[what+" t1"]...) {
			got[i] = append(got[i], text[:max(strings.LastIndex(text, ",")+1, len(text)*i)])
		}
		slices.Sort(got[i])
		slices.Sort(want[i])
	}
	expect.Equal(old, got, want)
	expect.Equal(old, [2]int64{r.Rows, r.Deletes}, [2]int64{int64(len(want[0])), int64(len(want[1]))})
	old.Log(r.Summary)
}
