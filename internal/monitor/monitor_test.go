package monitor_test

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/notify"
	"failover-monitor/breaker"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/api"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor"
	"failover-monitor/probes"
)

// watched is a disk that calls a function before each write.
type watched struct {
	breaker.OS
	before func(name string)
}

func (d watched) Create(path string, data []byte) error {
	d.before(filepath.Base(path))
	return d.OS.Create(path, data)
}

func (d watched) Replace(path string, data []byte) error {
	d.before(filepath.Base(path))
	return d.OS.Replace(path, data)
}

// run starts a monitor in the current bubble, until the test ends.
func run(t *testing.T, e *monitor.Estate, node *cluster.Node, before func(name string)) *monitor.Monitor {
	dir := t.TempDir()
	if node != nil {
		dir = filepath.Dir(node.LatchPath)
	}
	m := monitor.New(e, monitor.Options{Breaker: breaker.New(watched{before: before}, dir+"/latch", dir), Cluster: node, Log: sample.Quiet, Clean: sample.AsItIs})
	done := make(chan struct{})
	go func() {
		m.Run(t.Context())
		m.Close()
		close(done)
	}()
	t.Cleanup(func() { <-done })
	return m
}

// answers asks for each view. On the fake clock, one that waited would never return.
func answers(m *monitor.Monitor) (codes []int) {
	for _, path := range []string{"/v1/status", "/healthz", "/metrics"} {
		response := httptest.NewRecorder()
		api.Handler(m, "test", api.Local).ServeHTTP(response, httptest.NewRequest(http.MethodGet, path, nil))
		codes = append(codes, response.Code)
	}
	return codes
}

// hang blocks its callers once it is armed, until the test ends.
type hang struct {
	t          *testing.T
	armed, hit atomic.Bool
}

func (h *hang) wait() {
	if h.armed.Load() {
		h.hit.Store(true)
		<-h.t.Context().Done()
	}
}

func (h *hang) leavesTheViewsAnswering(m *monitor.Monitor, provoke func()) {
	time.Sleep(time.Second)
	h.armed.Store(true)
	go provoke()
	time.Sleep(45 * time.Second)
	expect.Equal(h.t, []any{h.hit.Load(), answers(m)}, []any{true, []int{200, 200, 200}})
	time.Sleep(time.Minute)
	expect.Equal(h.t, answers(m), []int{200, 503, 200})
}

func TestTheViewsAnswerWhileTheDiskHangs(t *testing.T) {
	for _, file := range []string{"memory.json", "outbox.json"} {
		synctest.Test(t, func(t *testing.T) {
			h := &hang{t: t}
			m := run(t, new(sample.Sites).Estate(), nil, func(name string) {
				if name == file {
					h.wait()
				}
			})
			h.leavesTheViewsAnswering(m, func() { m.RejectReload(errors.New("a typo")) })
		})
	}
}

// loneEtcd is an etcd with one client, whose leases never end.
type loneEtcd struct {
	*hang
	mu       sync.Mutex
	keys     map[string]cluster.Entry
	revision int64
}

func (*loneEtcd) Grant(context.Context, time.Duration) (int64, error) { return 1, nil }
func (*loneEtcd) Renew(context.Context, int64) (bool, error)          { return true, nil }
func (*loneEtcd) Revoke(context.Context, int64) error                 { return nil }
func (*loneEtcd) Alarms(context.Context) ([]string, error)            { return nil, nil }
func (*loneEtcd) Notify(context.Context, func())                      {}

func (e *loneEtcd) Snapshot(context.Context, map[string]cluster.Entry) (map[string]cluster.Entry, int64, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return maps.Clone(e.keys), e.revision, nil
}

func (e *loneEtcd) Commit(_ context.Context, _ map[string]int64, writes ...cluster.Write) (bool, int64, error) {
	e.wait()
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, w := range writes {
		e.revision++
		e.keys[w.Key] = cluster.Entry{Value: w.Value, Revision: e.revision, Lease: w.Lease}
	}
	return true, e.revision, nil
}

func onEtcd(t *testing.T, e *monitor.Estate) (*monitor.Monitor, *loneEtcd) {
	dir := t.TempDir()
	etcd := &loneEtcd{hang: &hang{t: t}, keys: map[string]cluster.Entry{}}
	node := cluster.New(etcd, cluster.Config{Member: "ams", Voters: []string{"ams"}, Lease: 10 * time.Second, Local: breaker.OS{}, LatchPath: dir + "/latch"})
	return run(t, e, node, func(string) {}), etcd
}

func TestTheViewsAnswerWhileEtcdHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, etcd := onEtcd(t, new(sample.Sites).Estate())
		etcd.leavesTheViewsAnswering(m, func() { _, _ = m.Do(t.Context(), monitor.Request{Command: "pause", For: "1h", Reason: "test"}) })
	})
}

func TestAHealthyMemberWritesNothingToEtcd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sites := new(sample.Sites)
		m, etcd := onEtcd(t, sites.Estate())
		after := func(wait time.Duration) int64 {
			time.Sleep(wait)
			_, revision, _ := etcd.Snapshot(t.Context(), nil)
			return revision
		}
		expect.Equal(t, after(time.Minute), after(time.Hour))
		expect.Equal(t, m.Status().Cluster.Members[0].Counts(), true)
		sites.EastDown.Store(true)
		after(2 * time.Minute)
		expect.Equal(t, sites.Promoted.Load(), true)
	})
}

func TestAMemberWhoseRoundsStopWithdrawsItsVote(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, e := &hang{t: t}, new(sample.Sites).Estate()
		check := e.Sites["east"].Probes[0].Check
		e.Sites["east"].Probes[0].Check = func(ctx context.Context) probes.Result { h.wait(); return check(ctx) }
		m, _ := onEtcd(t, e)
		time.Sleep(time.Minute + time.Second)
		h.armed.Store(true)
		time.Sleep(40 * time.Second)
		member := m.Status().Cluster.Members[0]
		expect.Equal(t, []bool{member.Present, member.Fresh}, []bool{true, false})
	})
}

type channel string

func (c channel) Name() string                            { return string(c) }
func (channel) Takes(alert.Action) bool                   { return true }
func (channel) Send(context.Context, alert.Message) error { return nil }

func TestFiveWritesComeBeforeAPromotion(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sites := new(sample.Sites)
		e := sites.Estate()
		first, _ := new(notify.Settings).Build(nil)
		e.Plan = append([]actions.Stage{{Name: "notify", Step: first, Timeout: 3 * time.Second}}, e.Plan...)
		e.Channels = []alert.Channel{channel("pager"), channel("chat")}
		var mu sync.Mutex
		var writes []string
		run(t, e, nil, func(name string) {
			mu.Lock()
			defer mu.Unlock()
			if name, _, _ = strings.Cut(name, "-"); !sites.Promoted.Load() && (name == "run" || len(writes) > 0) {
				writes = append(writes, name)
			}
		})
		time.Sleep(time.Second)
		sites.EastDown.Store(true)
		time.Sleep(time.Minute)
		mu.Lock()
		defer mu.Unlock()
		// The journal, the latch, the page, the step's intent, and that the promotion may follow.
		expect.Equal(t, writes, []string{"run", "latch", "outbox.json", "run", "run"})
	})
}
