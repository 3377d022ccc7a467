package decide_test

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/decide"
)

var update = flag.Bool("update", false, "rewrite the output in the scenario transcripts")

// TestScenarios plays each transcript against the real rule. testdata/scenarios/README.md has the verbs.
func TestScenarios(t *testing.T) {
	paths, err := filepath.Glob("../../testdata/scenarios/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("no scenarios: %v", err)
	}
	for _, path := range paths {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".txt"), func(t *testing.T) {
			want, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			got := play(t, string(want))
			if *update {
				if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
					t.Fatal(err)
				}
			} else if got != string(want) {
				t.Errorf("the transcript now reads:\n%s", got)
			}
		})
	}
}

func play(t *testing.T, script string) string {
	var out strings.Builder
	w := newWorld()
	for line := range strings.Lines(script) {
		if strings.HasPrefix(line, "  |") {
			continue
		}
		out.WriteString(line)
		switch words := strings.Fields(line); {
		case len(words) == 0 || words[0][0] == '#':
		case words[0] == "new":
			w = newWorld()
		case words[0] == "expect":
			// This is written by hand, so -update cannot bless a wrong verdict.
			if string(w.verdict.Reason) != words[1] {
				t.Errorf("at %s the reason is %s, want %s: %s", w.now.Sub(epoch), w.verdict.Reason, words[1], w.verdict.Sentence)
			}
		default:
			for _, printed := range w.do(t, words[0], append(words[1:], "", "")) {
				out.WriteString("  | " + printed + "\n")
			}
		}
	}
	return out.String()
}

var epoch = time.Date(2030, 1, 1, 3, 0, 0, 0, time.UTC)

// world is just enough of two sites to give the rule consistent rounds. A position is a second of writing.
type world struct {
	settings decide.Settings
	state    decide.State
	verdict  decide.Verdict
	open     []decide.Reason
	now      time.Time

	probes                          map[string]string
	primary, standby, link, canary  string
	idle, dead, latched, stall      bool
	written, received               uint64
	heard, pausedUntil, certificate time.Time
	receiverTimeout                 time.Duration
}

func newWorld() *world {
	return &world{
		settings: decide.Settings{
			Mode: decide.Auto, Interval: 20 * time.Second, Timeout: 5 * time.Second, Failures: 3, Corroborate: 1,
			MaxDataLoss: time.Minute, Database: true,
		},
		now: epoch, heard: epoch, receiverTimeout: time.Minute, written: 1, received: 1,
		probes: map[string]string{"api": "up", "db": "up", "auth": "up"}, primary: "reachable", standby: "ready", link: "streaming",
	}
}

func (w *world) do(t *testing.T, verb string, args []string) []string {
	duration := func(text string) time.Duration {
		d, err := time.ParseDuration(text)
		if err != nil {
			t.Fatal(err)
		}
		return d
	}
	switch verb {
	case "round":
		n, _ := strconv.Atoi(args[0])
		var lines []string
		for range max(n, 1) {
			lines = append(lines, w.round()...)
		}
		return lines
	case "probe":
		w.probes[args[0]] = args[1]
	case "site":
		w.site(args[0])
	case "primary":
		w.primary = args[0]
	case "standby":
		w.standby = args[0]
	case "replication":
		w.link = args[0]
	case "canary":
		w.canary = args[0]
	case "idle":
		w.idle = true
	case "latch":
		w.latched = true
	case "unlatch":
		w.latched = false
	case "stall":
		w.stall = true
	case "pause":
		w.pausedUntil = w.now.Add(duration(args[0]))
	case "certificate":
		w.certificate = w.now.Add(duration(args[0]))
	case "advance":
		w.advance(duration(args[0]))
	case "restart":
		stored, err := json.Marshal(w.state.Memory)
		w.state = decide.State{}
		if err != nil || json.Unmarshal(stored, &w.state.Memory) != nil {
			t.Fatal("the memory does not survive JSON")
		}
	default:
		w.set(t, verb+" "+args[0], args[1], duration)
	}
	return nil
}

func (w *world) set(t *testing.T, what, value string, duration func(string) time.Duration) {
	switch what {
	case "set mode":
		w.settings.Mode = decide.Mode(value)
	case "set corroborate":
		w.settings.Corroborate, _ = strconv.Atoi(value)
	case "set max_data_loss":
		w.settings.MaxDataLoss = duration(value)
	case "set wal_receiver_timeout":
		w.receiverTimeout = duration(value)
	case "set promote_while_streaming":
		w.settings.PromoteWhileStreaming = value == "true"
	case "set database":
		w.settings.Database = value == "true"
	default:
		t.Fatalf("unknown command %q", what)
	}
}

func (w *world) site(how string) {
	probe := map[string]string{"up": "up", "crashes": "refused", "vanishes": "timeout", "unreachable": "timeout"}[how]
	for name := range w.probes {
		w.probes[name] = probe
	}
	w.primary, w.dead = "unreachable", how == "crashes" || how == "vanishes"
	switch {
	case how == "up":
		w.primary, w.link = "reachable", "streaming"
	case how == "crashes":
		w.link = "closed"
	case how == "vanishes" && w.link == "streaming":
		w.link = "silent"
	}
}

func (w *world) advance(d time.Duration) {
	for range d / time.Second {
		w.now = w.now.Add(time.Second)
		if !w.idle && !w.dead {
			w.written++
		}
		switch w.link {
		case "streaming", "hidden":
			// An idle link carries only the answer to a ping, after half of the timeout.
			if w.received < w.written || w.now.Sub(w.heard) > w.receiverTimeout/2 {
				w.received, w.heard = w.written, w.now
			}
		case "slow":
			w.heard = w.now
		}
	}
}

func probe(name, how string) decide.Probe {
	p := decide.Probe{Name: name, ID: name, Trigger: name == "api", Health: decide.Down, Cause: how, Answered: how == "up" || how == "503"}
	switch how {
	case "up":
		p.Health, p.Cause = decide.Up, ""
	case "unknown":
		p.Health, p.Cause = decide.Unknown, "cannot resolve"
	case "mistyped":
		p.ID, p.Cause = name+"-edited", "refused"
	}
	return p
}

func (w *world) databases() (primary, standby decide.Database) {
	primary = decide.Database{Reached: true, Cluster: "7001", Timeline: 1, Position: w.written, Fenced: w.primary == "fenced"}
	standby = decide.Database{Reached: true, Replica: true, Cluster: "7001", Timeline: 1, Position: w.received, ReplayPaused: w.standby == "paused"}
	silence := w.now.Sub(w.heard)
	standby.Receiver = decide.Receiver{Timeout: w.receiverTimeout, Retry: 5 * time.Second}
	if w.link != "closed" && (w.receiverTimeout == 0 || silence < w.receiverTimeout) {
		standby.Receiver = decide.Receiver{Running: true, Silence: silence, Timeout: w.receiverTimeout, SenderPosition: w.received}
	}
	switch w.link {
	case "hidden":
		standby.Receiver = decide.Receiver{Running: true, Hidden: true, Timeout: w.receiverTimeout}
	case "slow":
		standby.Receiver.SenderPosition = w.written
	}
	switch w.primary {
	case "unreachable":
		primary = decide.Database{Error: "no answer"}
	case "unfenceable":
		primary.Unfenceable = "a grant is missing"
	case "recovering":
		primary = decide.Database{Error: "the database system is in recovery mode", Answered: true, Closed: true}
	case "read-only":
		primary.Unwritable = "default_transaction_read_only is on"
	case "restored":
		primary.Timeline, primary.Position = 2, 1
	case "rolled-back":
		primary.Position = 1
	}
	switch w.standby {
	case "unreachable":
		standby = decide.Database{Error: "no answer"}
	case "promoted":
		standby.Replica, standby.Timeline, standby.Receiver = false, 2, decide.Receiver{}
	case "foreign":
		standby.Cluster = "9009"
	case "diverged":
		standby.Timeline = 2
	case "rebuilt":
		standby.Timeline, standby.Position = primary.Timeline, primary.Position
		standby.Receiver.SenderPosition = primary.Position
	case "unpromotable":
		standby.Unpromotable = "a grant is missing"
	}
	return primary, standby
}

func (w *world) round() []string {
	r := decide.Round{
		Start: w.now, End: w.now, Latched: w.latched, PausedUntil: w.pausedUntil,
		Active: decide.Site{Name: "east"}, Standby: decide.Site{Name: "west", Probes: []decide.Probe{{Name: "api", ID: "west", Trigger: true, Health: decide.Down}}},
	}
	for _, name := range []string{"api", "db", "auth"} {
		r.Active.Probes = append(r.Active.Probes, probe(name, w.probes[name]))
		if w.probes[name] == "timeout" {
			r.End = w.now.Add(w.settings.Timeout)
		}
	}
	if r.Active.Probes[0].CertExpiry = w.certificate; w.stall {
		r.End, w.stall = w.now.Add(15*time.Second), false
	}
	if w.canary != "" {
		r.Canaries = []decide.Probe{probe("canary", w.canary)}
	}
	if w.settings.Database {
		r.Active.Database, r.Standby.Database = w.databases()
	}
	w.state, w.verdict = decide.Next(w.settings, w.state, r)
	v := w.verdict
	lines := []string{fmt.Sprintf("%4.0fs %s", r.End.Sub(epoch).Seconds(), v.Reason)}
	if v.Reason == decide.Confirmed {
		lines[0] += ": FAIL OVER"
		if v.Loss != nil {
			lines[0] += ", estimated loss " + v.Loss.String()
		}
	}
	for _, f := range v.Raise {
		if !slices.Contains(w.open, f.Reason) {
			w.open, lines = append(w.open, f.Reason), append(lines, fmt.Sprintf("      page %s: %s", f.Reason, f.Evidence))
		}
	}
	for _, reason := range v.Clear {
		if i := slices.Index(w.open, reason); i >= 0 {
			w.open, lines = slices.Delete(w.open, i, i+1), append(lines, "      resolve "+string(reason))
		}
	}
	w.advance(w.settings.Interval)
	return lines
}
