package rejoin

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/postmaster"
	"failover-monitor/internal/guard/rescue/wal"
	"failover-monitor/internal/lab/expect"
)

const fixtures = "../../../testdata/"

func TestTheFirstFormatsAreRead(t *testing.T) {
	at := time.Date(2030, 1, 1, 3, 0, 0, 0, time.UTC)
	j, err := folder{data: fixtures + "guard/v1/data"}.readJournal()
	expect.OK(t, err)
	expect.Equal(t, *j, journal{Stage: retiring, Cluster: "7000000000000000001", Began: at, Ruined: true, Rewound: true, Bare: true, Kept: "/data.kept", Places: []place{
		{Link: "pg_wal", Dir: "/wal", Kept: "/wal.kept"}, {Link: "pg_tblspc/16400", Dir: "/space", Dropped: true},
	}})
	rescued, err := breaker.Load[Rescued](documents(fixtures+"guard/v1"), RescueDocument)
	expect.OK(t, err)
	expect.Equal(t, rescued.Of, snapshot{"7000000000000000001", 0x3000000, 0x3000100})
	expect.Equal(t, []any{rescued.At, rescued.Folder, rescued.Transactions, rescued.Incomplete, rescued.Reasons}, []any{at, "/rescue", int64(2), true, []string{"a reason"}})
	expect.Equal(t, Habits(fixtures+"guard/v1"), postmaster.Habits{Port: "5433", Log: "/main.log"})
}

func TestAJournalThatCannotBeUsedStopsEverything(t *testing.T) {
	f := folder{data: t.TempDir(), changed: func() {}}
	expect.OK(t, os.MkdirAll(f.old(), 0o700))
	_, err := f.readJournal()
	expect.Has(t, err, "its journal cannot be used")
	expect.OK(t, f.advance(&journal{}, "a later stage"))
	_, err = f.readJournal()
	expect.Has(t, err, "newer failover-guard")
}

func TestEitherFormatOfTheFenceIsLifted(t *testing.T) {
	for name, want := range map[string]string{
		"v1.conf": "synchronous_standby_names = '*'\n",
		"v2.conf": "synchronous_standby_names = '*'\ndefault_transaction_read_only = 'off'\n",
	} {
		fence, err := os.ReadFile(fixtures + "fence/" + name)
		dir, own := t.TempDir(), "# Mine.\nsearch_path = '\"it''s\"'\n"
		expect.OK(t, err)
		expect.OK(t, os.WriteFile(filepath.Join(dir, "postgresql.auto.conf"), append([]byte(own), fence...), 0o600))
		a, _ := readAltered(dir)
		fenced, err := a.lift()
		expect.OK(t, err)
		expect.Equal(t, []any{fenced, strings.Join(a, "")}, []any{true, own + want})
	}
}

func TestWhereTwoHistoriesFork(t *testing.T) {
	const first, second = "1\t0/30\treason\n", "1\t0/30\treason\n\n2\t1/0\treason\n"
	for _, c := range []struct {
		ours, theirs history
		want         branch
	}{
		{parseHistory(1, nil), parseHistory(3, []byte(second)), branch{1, 0x30}},
		{parseHistory(2, []byte(first)), parseHistory(3, []byte(second)), branch{2, 1 << 32}},
		{parseHistory(2, []byte("1\t0/40\n")), parseHistory(3, []byte(second)), branch{1, 0x30}},
		{parseHistory(2, []byte("1\t0/20\n")), parseHistory(2, []byte(first)), branch{1, 0x20}},
		{parseHistory(3, []byte(first)), parseHistory(2, []byte(first)), branch{1, 0x30}},
		{parseHistory(2, []byte(first)), parseHistory(2, []byte(first)), branch{2, wal.End}},
	} {
		expect.Equal(t, []branch{c.ours.fork(c.theirs), c.theirs.fork(c.ours)}, []branch{c.want, c.want})
	}
	expect.Equal(t, parseHistory(3, []byte(second)).segment(1<<32-1, 1<<24), "0000000200000000000000FF")
}
