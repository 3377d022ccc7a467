package leases

import (
	"os"
	"testing"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lease"
)

// The active site is east in every case.
func TestWhoShouldHaveTheLeaseOutsideARun(t *testing.T) {
	server := func(role, condition string, timeline int) *wire.Report {
		return &wire.Report{Site: "west", Role: role, Server: condition, Timeline: timeline}
	}
	old, promoted, replica := server(wire.Primary, wire.Stopped, 1), server(wire.Primary, wire.Running, 2), server(wire.Replica, wire.Running, 2)
	for name, c := range map[string]struct {
		holder     string
		moved      bool
		east, west *wire.Report
		want       string
	}{
		"a new pair":                              {"", false, promoted, replica, "east"},
		"a new pair that the breaker has wrong":   {"", false, replica, promoted, "west"},
		"a new pair with two primaries":           {"", false, promoted, promoted, ""},
		"a new pair of which one is silent":       {"", true, promoted, nil, ""},
		"the breaker was removed after a run":     {"west", false, old, promoted, "west"},
		"that, and the new primary is restarting": {"west", false, old, server(wire.Primary, wire.Stopped, 2), "west"},
		"that, and the new primary is silent":     {"west", false, old, nil, "west"},
		"that, and it is being rebuilt":           {"west", false, old, server("", wire.Stopped, 0), "west"},
		"it was removed before the promotion":     {"west", false, old, server(wire.Replica, wire.Running, 1), "east"},
		"people have failed back":                 {"west", false, server(wire.Primary, wire.Stopped, 3), server(wire.Primary, wire.Stopped, 2), "east"},
		"people have promoted beside a primary":   {"west", false, server(wire.Primary, wire.Stopped, 3), promoted, "west"},
		"a run has skipped the promotion":         {"west", true, promoted, nil, "east"},
		"the latch is older than a failback":      {"west", true, old, promoted, "west"},
	} {
		t.Run(name, func(t *testing.T) { expect.Equal(t, rightful(c.holder, "east", c.moved, c.east, c.west), c.want) })
	}
}

func TestTheFirstFormatOfTheRecordIsRead(t *testing.T) {
	doc, err := breaker.Load[stored](breaker.New(breaker.OS{}, os.DevNull, "../../../testdata/guard/v1"), document)
	expect.OK(t, err)
	expect.Equal(t, doc, stored{
		Record:  lease.Record{Term: lease.Term{Epoch: 1893466800000, Holder: "west"}, Lent: "east", Longest: 20 * time.Second},
		Cluster: "7000000000000000001", Run: "20300101-030000-000",
	})
}
