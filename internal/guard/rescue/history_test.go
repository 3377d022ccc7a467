package rescue

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"testing"

	"failover-monitor/internal/guard/rescue/wal"
	"failover-monitor/internal/lab/expect"
)

func TestWhatTheNewPrimaryKnows(t *testing.T) {
	t.Parallel()
	_, old, next := startPair(t)
	old.do("CREATE TABLE t (id int); CREATE TABLE doomed (id int); INSERT INTO doomed VALUES (1); ANALYZE t")
	for i, name := range []string{"both", "here", "undone", "neither"} {
		// Dropping a table gives the commit's record all of its parts.
		old.do("CREATE TABLE t_"+name+" ()", fmt.Sprintf("BEGIN; SAVEPOINT s; INSERT INTO t VALUES (%d); DROP TABLE t_%s; PREPARE TRANSACTION '%[2]s'", i, name))
	}
	job := promote(old, next)
	old.do("COMMIT PREPARED 'both'")
	next.do("COMMIT PREPARED 'both'", "ROLLBACK PREPARED 'undone'")
	expect.Equal(t, old.rescue(job).Summary, Summary{})

	old.do("COMMIT PREPARED 'here'", "COMMIT PREPARED 'undone'", "INSERT INTO doomed VALUES (2), (3); DELETE FROM doomed WHERE id = 1", "DROP TABLE doomed")
	r := old.rescue(job).incomplete("still waits in the new primary's", "the new primary rolled it back", `"doomed" was dropped`, `"doomed": 2 rows were written and 1 deleted`)
	expect.Equal(t, r.load("postgres"), sheets{"written t": {"(1)", "(2)"}})

	expect.OK(t, next.Crash(t.Context()))
	r = old.rescue(job).incomplete("could not say whether", `database "postgres": 2 rows were written and 1 deleted`)
	expect.Equal(t, r.load("postgres"), sheets{"written t": {"(0)", "(1)", "(2)"}})
}

func TestTheOldServersHistory(t *testing.T) {
	t.Parallel()
	share(t, startAlone(t), tornRecord, laterTimeline, walThatIsGone, damagedWAL, wraparound)
}

func (s server) restart(script string) {
	s.Helper()
	expect.OK(s, s.Crash(s.Context()))
	s.shell(`cd "$PGDATA"; ` + script)
	expect.OK(s, s.Start(s.Context()))
}

func (s server) walFile() string {
	return "pg_wal/" + s.do("SELECT pg_walfile_name(pg_current_wal_insert_lsn())")[0]
}

func tornRecord(s server) {
	s.do("CREATE TABLE t (id int)")
	job := s.fork()
	s.do("INSERT INTO t VALUES (1)", "SELECT pg_logical_emit_message(true, 'long', repeat('x', 17 << 20))")
	second := s.walFile()
	expect.OK(s, s.Crash(s.Context()))
	s.shell(`rm "$PGDATA/` + second + `"`)
	survey, err := Survey(s.Context(), job)
	expect.OK(s, err)
	expect.Equal(s, survey.String(), "1 lost transaction, with 1 row inserted or updated and 0 deleted")
	s.restart("")
	s.do("INSERT INTO t VALUES (2)")
	expect.OK(s, s.Restart(s.Context()))
	s.do("INSERT INTO t VALUES (3)")
	s.restart("")
	expect.Equal(s, s.rescue(job).complete().load("postgres"), sheets{"written t": {"(1)", "(2)", "(3)"}})
}

func laterTimeline(s server) {
	s.do("CREATE TABLE t (id int)")
	job := s.fork()
	s.do("INSERT INTO t VALUES (1)", "SELECT pg_switch_wal()", "INSERT INTO t VALUES (2)")
	s.restart("touch standby.signal")
	s.do("SELECT pg_promote()", "INSERT INTO t VALUES (3)", "CHECKPOINT")
	_, err := Survey(s.Context(), job)
	expect.Has(s, err, "has gone on to timeline 2")
	job.Timeline++
	expect.Equal(s, s.rescue(job).complete().load("postgres"), sheets{"written t": {"(1)", "(2)", "(3)"}})
}

func walThatIsGone(s server) {
	c := s.client("postgres")
	c.do("CREATE TABLE early (id int); CREATE TABLE t (id int); INSERT INTO early VALUES (0)", "SELECT pg_switch_wal()", "BEGIN; INSERT INTO early VALUES (1)")
	first := s.walFile()
	s.do("SELECT pg_switch_wal()", "INSERT INTO early VALUES (2)", "CHECKPOINT")
	job, second := s.fork(), s.walFile()
	c.do("COMMIT")
	s.shell(`rm "$PGDATA/` + first + `"`)
	r := s.rescue(job).incomplete("may have written in WAL that is gone")
	expect.Equal(s, r.load("postgres"), sheets{"written early": {"(1)"}})
	expect.Equal(s, r.Transactions, 1)

	s.do("SELECT pg_switch_wal()", "CHECKPOINT")
	s.shell(`rm "$PGDATA/` + second + `"`)
	s.rescue(job).incomplete("the WAL from " + wal.LSN(job.Fork).String())
	s.do("INSERT INTO t VALUES (3)")
	expect.Equal(s, s.rescue(job).incomplete("is gone or damaged").load("postgres"), sheets{"written t": {"(3)"}})
}

func damagedWAL(s server) {
	s.do("CREATE TABLE t (id int)", "SELECT pg_switch_wal()")
	job, name := s.fork(), s.walFile()
	s.do("INSERT INTO t VALUES (1)", "SELECT pg_switch_wal()", "INSERT INTO t VALUES (2)")
	file, err := os.OpenFile(filepath.Join(job.DataDir, name), os.O_WRONLY, 0)
	expect.OK(s, err)
	defer file.Close()
	_, err = file.WriteAt([]byte{0xEE}, int64(job.Fork%(16<<20))+5)
	expect.OK(s, err)
	expect.Equal(s, s.rescue(job).incomplete("is gone or damaged").load("postgres"), sheets{"written t": {"(2)"}})

	// Another timeline's log has nothing after the fork, but nothing before it either.
	job = s.fork()
	job.Timeline++
	survey, err := Survey(s.Context(), job)
	expect.OK(s, err)
	expect.Has(s, survey.Reasons, "is gone or damaged")
	s.do("CHECKPOINT")
}

func wraparound(s server) {
	job := s.fork()
	s.do("VACUUM FREEZE")
	s.shell(`pg_ctl stop -m fast; head -c 262144 /dev/zero >"$PGDATA/pg_xact/0FFF"`)
	setNextXID(s, job.DataDir, 5<<32-20)
	expect.OK(s, s.Start(s.Context()))
	s.do("CREATE TABLE t (id int); INSERT INTO t VALUES (0)", "CHECKPOINT")
	job = s.fork()
	c := s.client("postgres")
	for i := range 40 {
		c.do(fmt.Sprintf("INSERT INTO t VALUES (%d)", i+1))
	}
	expect.Equal(s, c.do("SELECT txid_current() >> 32"), []string{"5"})
	want := sheets{"written t": c.rows("SELECT * FROM t WHERE id > 0")}
	expect.Equal(s, s.rescue(job).complete().load("postgres"), want)
	c.do("VACUUM FULL t")
	expect.Equal(s, s.rescue(job).incomplete("rewritten").load("postgres"), want)
}

// setNextXID changes the control file of a server that is shut down. The machine's pg_resetwal may be of another release.
func setNextXID(t testing.TB, dataDir string, next uint64) {
	path := filepath.Join(dataDir, "global", "pg_control")
	control, err := os.ReadFile(path)
	expect.OK(t, err)
	order, table, length := binary.NativeEndian, crc32.MakeTable(crc32.Castagnoli), 200
	for crc32.Checksum(control[:length], table) != order.Uint32(control[length:]) {
		length += 4
	}
	order.PutUint64(control[64:], next)
	order.PutUint32(control[84:], uint32(next-1000)) // the oldest
	order.PutUint32(control[length:], crc32.Checksum(control[:length], table))
	expect.OK(t, os.WriteFile(path, control, 0))
}
