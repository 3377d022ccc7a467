package simulation

import (
	"encoding/json"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/monitor"
)

func readJSON[T any](t *testing.T, name string) (value T) {
	data, err := os.ReadFile("../../testdata/cluster/v1/" + name)
	expect.OK(t, err)
	expect.OK(t, json.Unmarshal(data, &value))
	return value
}

// visitor returns a reader of an etcd that holds the given keys.
func visitor(t *testing.T, keys map[string]string) (*process, *cluster.Node) {
	p := &process{world: newWorld(schedule{}), member: "ams", own: map[string][]byte{}}
	p.etcd = newEtcd()
	for key, value := range keys {
		p.etcd.keys[key] = cluster.Entry{Value: []byte(value), Revision: 1, Lease: 7}
	}
	node := cluster.New(backend{p}, cluster.Config{Member: "ams", Voters: voters, Lease: time.Second, Part: cluster.Reader, Local: p, LatchPath: latchPath})
	node.Publish(cluster.Report{Plan: "plan"})
	expect.OK(t, node.Sync(t.Context()))
	return p, node
}

func (p *process) statusThrough(node *cluster.Node) monitor.Status {
	options := p.options()
	options.Cluster, options.Mute = node, true
	m := monitor.New(p.estate(), options)
	defer m.Close()
	return m.Status()
}

func TestEtcdFormat1OpensWholeAndAnotherDoesNotCount(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		keys := readJSON[map[string]string](t, "keys.json")
		keys["members/par"] = strings.Replace(keys["members/par"], `"format":1`, `"format":2`, 1)
		p, node := visitor(t, keys)
		s := p.statusThrough(node)
		expect.Equal(t, []any{s.State, s.ActiveSite, len(s.Pages)}, []any{monitor.FailedOver, "west", 1})
		fra, par := s.Cluster.Members[1], s.Cluster.Members[2]
		expect.Equal(t, []any{fra.Differs, fra.Vote.Reason, fra.Vote.Writable, par.Differs}, []any{"", "healthy", true, "format"})
		expect.Equal(t, node.Lacks(breaker.Latch{Run: "19991231-120000-000", At: time.Unix(946641600, 0)}), false)
	})
}

func TestExportFormat1RestoresAndNeverOverwrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		export := readJSON[cluster.Export](t, "export.json")
		p, node := visitor(t, nil)
		expect.Has(t, node.Restore(t.Context(), "other", export), `the export is of "sim"`)
		for range 2 {
			expect.OK(t, node.Restore(t.Context(), "sim", export))
		}
		s := p.statusThrough(node)
		expect.Equal(t, []any{s.State, s.Pause.By}, []any{monitor.FailedOver, "ops"})
		again, err := cluster.ExportFrom(node, "sim", latchPath, stateDir)
		expect.OK(t, err)
		expect.Equal(t, again, export)

		_, node = visitor(t, map[string]string{"state/latch": "{}"})
		expect.Has(t, node.Restore(t.Context(), "sim", export), "never overwrites")
	})
}
