package guard

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/guard/postmaster"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lease"
	"failover-monitor/internal/scrub"
	"failover-monitor/internal/tomlfile"
)

func TestTheFirstFormatsAreRead(t *testing.T) {
	f, term := folderAt("../../testdata/guard/v1"), lease.Term{Epoch: 1893466800000, Holder: "west"}
	at := time.Date(2030, 1, 1, 3, 0, 0, 0, time.UTC)
	state, err := load[lease.Stored](f, stateDocument)
	expect.OK(t, err)
	expect.Equal(t, *state, lease.Stored{Record: lease.Record{Term: term, Lent: "west", Longest: 20 * time.Second}, Armed: true, Observe: true})
	waived, err := load[waiver](f, waiverDocument)
	expect.OK(t, err)
	expect.Equal(t, *waived, waiver{Disarmed: true, Until: at.Add(time.Hour), Epoch: term.Epoch, By: "root", At: at})
	owed, err := load[debt](f, debtDocument)
	expect.OK(t, err)
	expect.Equal(t, *owed, debt{Primary: true, PID: 700, Habits: postmaster.Habits{Port: "5432", Log: "/var/log/postgresql/main.log"}})
	for name, want := range map[string]wire.Rejoin{askedDocument: {}, attemptDocument: {State: wire.RejoinRunning, Lines: []string{"A line."}, Progress: "rewinding"}} {
		stored, err := load[attempt](f, name)
		expect.OK(t, err)
		expect.Equal(t, *stored, attempt{"a-run", want})
	}
	read := func(id string, up, began time.Duration) *memo {
		return f.readMemo(func() boot { return boot{id, up, at.Add(began)} })
	}
	expect.Equal(t, read("a-boot", time.Hour, time.Hour).Memo, lease.Memo{Term: term, Monitor: time.Minute, Peer: 2 * time.Minute, Out: 3 * time.Minute})
	expect.Equal(t, read("a-sandbox", time.Hour, 0).Term, term)
	expect.Equal(t, read("another-boot", time.Hour, time.Minute), nil)
	expect.Equal(t, read("another-boot-with-no-calendar", time.Second, 0), nil)
}

const valid = `site = "east"
listen = "127.0.0.1:8406"
peer = "https://db.west.example.com:8406"
token = "0123456789abcdef"
state_dir = "state"
data_dir = "data"
`

func loadText(t *testing.T, text string) (*Config, error) {
	path := filepath.Join(t.TempDir(), "guard.toml")
	expect.OK(t, os.WriteFile(path, []byte(text), 0o600))
	return Load(tomlfile.Source{Program: "guard", Path: path, Scrubber: &scrub.Scrubber{}})
}

func TestABadConfigurationNamesItsCure(t *testing.T) {
	for _, c := range [][3]string{
		{"127.0.0.1:8406", ":8406", "listen: is reachable from other machines without TLS"},
		{"127.0.0.1:8406", "8406", `write it like "10.0.0.2:8406"`},
		{"https://db", "http://db", "peer: would send the token to another machine without TLS"},
		{"com:8406", "com", "peer: needs a host and a port"},
		{"0123456789abcdef", "short", "openssl rand"},
		{"0123456789abcdef", "${vault:secret/guard#token}", "use ${file:PATH}"},
		{"0123456789abcdef", "${ABSENT_TOKEN}", "guard.env"},
		{"site =", "lease = \"20ms\"\nsite =", "lease: must be between 1s and 2m0s"},
		{"site =", "start = \"pg_ctl start\"\nsite =", "start: must be a list"},
		{"site =", "cert_file = \"absent.pem\"\nsite =", "TLS needs both"},
		{"data_dir", "datadir", `did you mean "data_dir"`},
	} {
		_, err := loadText(t, strings.Replace(valid, c[0], c[1], 1))
		expect.Has(t, err, c[2])
	}
}

func TestAnOverrideEndsWhenTheLeaseGoesToTheOtherSite(t *testing.T) {
	c, err := loadText(t, valid)
	expect.OK(t, err)
	expect.OK(t, os.Mkdir(c.StateDir, 0o700))
	local, err := Open(c, "")
	expect.OK(t, err)
	keep := func(epoch uint64, holder string) {
		local.rule.Keep(lease.Stored{Record: lease.Record{Term: lease.Term{Epoch: epoch, Holder: holder}}, Armed: true}, now())
	}
	local.waiver = waiver{Until: time.Now().Add(time.Hour), Epoch: 5}
	for _, holder := range []string{"east", "west"} { // A person may know better than the term that they saw.
		keep(5, holder)
		expect.Equal(t, local.refusal(now()), "")
	}
	keep(6, "west")
	expect.Equal(t, local.refusal(now()), "the lease has gone to west")
}
