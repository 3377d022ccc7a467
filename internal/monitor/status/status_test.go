package status_test

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/monitor/status"
)

func TestTheStateFollowsFromTheSnapshot(t *testing.T) {
	with := func(s snapshot.Snapshot, change func(*snapshot.Snapshot)) snapshot.Snapshot { change(&s); return s }
	type state = *snapshot.Snapshot
	for want, s := range map[string]snapshot.Snapshot{
		"watching healthy east":     sample.Watching(),
		"suspect counting east":     with(sample.Watching(), func(s state) { s.Last = sample.Look(decide.Counting) }),
		"held blind east":           with(sample.Watching(), func(s state) { s.Last = sample.Look(decide.Blind, decide.Blind) }),
		"held daemon_down east":     with(sample.Watching(), func(s state) { s.Looping = false }),
		"held no_quorum east":       with(sample.Watching(), func(s state) { s.Seat.Unled = "no etcd" }),
		"held cannot_record east":   with(sample.Watching(), func(s state) { s.Storage.Refused = "is full" }),
		"paused paused east":        with(sample.Watching(), func(s state) { s.Pause.Until = s.At.Add(time.Second) }),
		"failing_over running east": sample.Latched(record.Asked),
		"held data_loss east": with(sample.Latched(record.Preparing), func(s state) {
			s.Waiting, s.Last = true, sample.Look(decide.DataLoss, decide.DataLoss)
		}),
		"incomplete interrupted east": with(sample.Latched(record.Asked), func(s state) { s.Executing = false }),
		"incomplete step_failed east": sample.Latched(record.Stopped),
		"failed_over latched west":    sample.Latched(record.Complete),
	} {
		got := status.Of(s)
		expect.Equal(t, fmt.Sprint(got.State, " ", got.Reason, " ", got.ActiveSite), want)
	}
}

func TestListsAreNeverNull(t *testing.T) {
	text, err := json.Marshal(status.Of(sample.Watching()))
	expect.OK(t, err)
	expect.Has(t, string(text), `"holds":[]`, `"pages":[]`, `"recent_failures":[]`, `"state":"unprobed"`)
}
