package simulation

import (
	"bytes"
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/report"
)

// fixture reads the files that a monitor stored in format 1. They must never be regenerated.
func fixture(t testing.TB) map[string][]byte {
	paths, _ := filepath.Glob("../../testdata/state/v1/*")
	files := map[string][]byte{}
	for _, path := range paths {
		name := stateDir + "/" + filepath.Base(path)
		if filepath.Base(path) == "failover-triggered" {
			name = latchPath
		}
		data, err := os.ReadFile(path)
		expect.OK(t, err)
		files[name] = data
	}
	expect.Equal(t, len(files), 7)
	return files
}

func TestFormat1OpensWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &process{world: newWorld(schedule{})}
		p.files = fixture(t)
		options := p.options()
		m := monitor.New(p.estate(), options)
		s, history := m.Status(), m.History()
		m.Close()
		expect.Equal(t, []any{s.State, s.ActiveSite, s.Pause.By, len(s.Pages)}, []any{monitor.FailedOver, "west", "ops", 1})
		expect.Equal(t, []int{len(history.Runs), len(history.Events), len(history.Unreadable)}, []int{1, 1, 0})
		expect.Equal(t, p.paged("run/"+s.Run.ID), true) // It was still queued.

		// Whatever is read and written again must keep every stored value.
		memory, err := breaker.Load[decide.Memory](options.Breaker, "memory")
		expect.OK(t, err)
		latch, err := options.Breaker.Latch()
		expect.OK(t, err)
		baselines, err := breaker.Load[map[string]map[string]json.RawMessage](options.Breaker, "baselines")
		expect.OK(t, err)
		for name, value := range map[string]any{"baselines": baselines, "memory": memory, "run-" + s.Run.ID: s.Run, "events": history.Events, "pause": s.Pause} {
			var stored struct{ Data any }
			expect.OK(t, json.Unmarshal(fixture(t)[stateDir+"/"+name+".json"], &stored))
			keeps(t, name, stored.Data, value)
		}
		var stored any
		expect.OK(t, json.Unmarshal(fixture(t)[latchPath], &stored))
		keeps(t, "latch", stored, latch)
	})
}

func keeps(t *testing.T, path string, stored, loaded any) {
	t.Helper()
	data, err := json.Marshal(loaded)
	expect.OK(t, err)
	var again any
	expect.OK(t, json.Unmarshal(data, &again))
	switch stored := stored.(type) {
	case map[string]any:
		for key, value := range stored {
			keeps(t, path+"."+key, value, again.(map[string]any)[key])
		}
	case []any:
		for i, value := range stored {
			keeps(t, path, value, again.([]any)[i])
		}
	default:
		expect.Equal(t, []any{path, again}, []any{path, stored})
	}
}

// FuzzStoredState replaces one stored file, raw or under a valid checksum, and runs a
// monitor with both sites healthy. It must not crash, and raw damage must change nothing.
func FuzzStoredState(f *testing.F) {
	files := fixture(f)
	names := slices.Sorted(maps.Keys(files))
	for i, name := range names {
		var stored struct{ Data json.RawMessage }
		expect.OK(f, json.Unmarshal(files[name], &stored))
		f.Add(uint8(i), false, files[name][:len(files[name])/2])
		f.Add(uint8(i), true, []byte("null"))
		f.Add(uint8(i), true, bytes.ReplaceAll(stored.Data, []byte(`"outcome"`), []byte(`"other"`)))
	}
	f.Fuzz(func(t *testing.T, which uint8, sealed bool, data []byte) {
		synctest.Test(t, func(t *testing.T) {
			p := &process{world: newWorld(schedule{})}
			p.files = maps.Clone(files)
			name, options := names[int(which)%len(names)], p.options()
			p.files[name] = append([]byte{}, data...)
			if sealed && name != latchPath {
				_ = breaker.Save(options.Breaker, strings.TrimSuffix(filepath.Base(name), ".json"), json.RawMessage(data))
			}
			m, stop := running(p, p.estate(), options)
			time.Sleep(time.Minute)
			stop()
			for _, run := range m.History().Runs {
				expect.Has(t, report.Text(run)+report.Markdown("", run, report.Targets{}, nil), "Time to recover")
			}
			if s := m.Status(); !sealed || name == latchPath {
				expect.Equal(t, []any{s.Breaker.Latched, p.trace}, []any{true, []string(nil)})
			} else if !s.Breaker.Latched {
				expect.Equal(t, m.History().Runs[0].Outcome, actions.Dropped)
			}
		})
	})
}
