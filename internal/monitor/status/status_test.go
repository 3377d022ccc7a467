package status_test

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/alert"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/readiness"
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

type state = *snapshot.Snapshot

var (
	primary = decide.Database{Reached: true, Timeline: 2}
	replica = decide.Database{Reached: true, Replica: true, Timeline: 2, Receiver: decide.Receiver{Running: true}}
)

func databases(active, other decide.Database) func(state) {
	return func(s state) {
		s.Estate.Rule.Database = true
		s.Last.Round.Active.Name, s.Last.Round.Standby.Name = s.Active(), s.Estate.Other(s.Active())
		s.Last.Round.Active.Database, s.Last.Round.Standby.Database = active, other
	}
}

func made(phase record.Phase, changes ...func(state)) snapshot.Snapshot {
	s := sample.Watching()
	if phase != "" {
		s = sample.Latched(phase)
	}
	for _, change := range changes {
		change(&s)
	}
	return s
}

func held(reason decide.Reason) func(state) {
	return func(s state) { s.Last = sample.Look(reason, reason) }
}

func faulty(reason decide.Reason) func(state) {
	return func(s state) { s.Last.Verdict.Faults = []decide.Finding{{Reason: reason, Cure: "Cure it."}} }
}

func TestHowBadItIsAndWhatComesNext(t *testing.T) {
	both := databases(primary, primary)
	planned := func(s state) { s.Run.Kind = actions.Switchover }
	home := func(s state) { s.Run.From, s.Run.To, s.Run.Errand = "west", "east", &actions.Errand{Back: true} }
	drill := func(ended string) func(state) {
		return func(s state) { s.Run.EndedAt, s.Run.Errand = s.At, &actions.Errand{Stay: time.Hour, Ended: ended} }
	}
	for name, c := range map[string]struct {
		s    snapshot.Snapshot
		want string
	}{
		"healthy":                {made(""), "ok Nothing to do."},
		"no daemon":              {made("", func(s state) { s.Looping = false }), "critical systemctl start"},
		"no daemon, latched":     {made(record.Complete, func(s state) { s.Looping = false }), "critical systemctl start"},
		"one member's daemon":    {made("", func(s state) { s.Looping, s.Seat.Leads, s.Seat.Leader = false, false, "fra" }), "warning systemctl start"},
		"starting":               {made("", func(s state) { s.Settled = s.Last.Round.End }), "warning Wait"},
		"no leader":              {made("", func(s state) { s.Seat.Unled = "no etcd" }), "critical failover-monitor cluster list"},
		"counting":               {made("", func(s state) { s.Last = sample.Look(decide.Counting) }), "warning Wait"},
		"an approval":            {made("", held(decide.AwaitingApproval)), "critical failover-monitor approve"},
		"a loss beyond --force":  {made("", held(decide.DataLoss), func(s state) { s.Last.Verdict.Discards = "x" }), "critical Repair east, or accept the loss: failover-monitor failover --force --discard-data"},
		"a full disk":            {made("", func(s state) { s.Storage.Refused = "is full" }), "critical Free space"},
		"unwritable":             {made("", faulty(decide.CannotWrite)), "critical Cure it."},
		"a fault":                {made("", faulty(decide.ReplicationBroken)), "warning Read the PostgreSQL log at west"},
		"not ready":              {made("", func(s state) { s.Readiness = &readiness.Readiness{} }), "warning failover-monitor check"},
		"paused":                 {made("", func(s state) { s.Pause.Until = s.At.Add(time.Hour) }), "warning failover-monitor unpause"},
		"observing":              {made("", func(s state) { s.Estate.Rule.Mode = decide.Observe }), "warning Once you trust"},
		"two writable":           {made("", both), "critical failover-monitor fence"},
		"two, after a failover":  {made(record.Complete, both), "critical failover-monitor fence"},
		"two, in a switchover":   {made(record.Asked, planned, both), "critical Stop PostgreSQL at east"},
		"two, and a lost sample": {made(record.Complete, func(s state) { s.Pages = []alert.Message{{Key: "two_writable"}} }), "critical failover-monitor fence"},
		"failing over":           {made(record.Asked), "critical Wait"},
		"switching over":         {made(record.Asked, planned), "warning Wait"},
		"a run that is held":     {made(record.Preparing, held(decide.StillStreaming), func(s state) { s.Waiting = true }), "critical Stop the database at east"},
		"a failed step":          {made(record.Stopped), "critical Fix what made the step promote fail, then: failover-monitor resume"},
		"failed over":            {made(record.Complete, databases(primary, replica), func(s state) { s.Pages = []alert.Message{{Key: "run/1", Urgent: true}} }), "warning failover-monitor failback"},
		"from a site still lost": {made(record.Complete, databases(primary, decide.Database{Error: "timeout"})), "warning Bring east back"},
		"and the new one fails":  {made(record.Complete, held(decide.Latched)), "critical Repair west"},
		"a step is undone":       {made(record.Complete, func(s state) { s.Pages = []alert.Message{{Key: "run/1/undone/dns", Urgent: true, Cure: "Redo."}} }), "critical Redo."},
		"a drill's stay":         {made(record.Complete, drill("")), "warning Wait: the drill fails back"},
		"a stalled drill":        {made(record.Complete, drill("paused")), "warning failover-monitor failback"},
		"home, with no replica":  {made(record.Complete, home, databases(primary, decide.Database{})), "warning failover-monitor failback"},
		"only the reset left":    {made(record.Complete, home, databases(primary, replica)), "warning failover-monitor reset"},
	} {
		t.Run(name, func(t *testing.T) {
			got := status.Of(c.s)
			expect.Has(t, fmt.Sprint(got.Severity, " ", got.Next), c.want)
		})
	}
}

func TestThePictureOfTheSites(t *testing.T) {
	route := func(step actions.StepRecord) func(state) {
		return func(s state) { step.Name, step.Role = "dns", actions.Route; s.Run.Steps = append(s.Run.Steps, step) }
	}
	for want, s := range map[string]snapshot.Snapshot{
		"all none, east>west streaming, 2 false":  made("", databases(primary, replica)),
		"all none, west>east streaming, 2 false":  made("", databases(replica, primary)),
		"all none, west>east unknown, 0 false":    made(record.Complete, route(actions.StepRecord{Status: actions.Pending}), databases(primary, decide.Database{})),
		"some some, west>east streaming, 2 false": made(record.Complete, route(actions.StepRecord{Status: actions.Failed, Attempted: true}), databases(primary, replica)),
		"none all, west>east broken, 2 true":      made(record.Complete, route(actions.StepRecord{Status: actions.Done}), databases(primary, primary)),
	} {
		got := status.Of(s)
		east, r := got.Sites[0], got.Replication
		expect.Equal(t, fmt.Sprintf("%s %s, %s>%s %s, %d %t", east.Traffic, got.Sites[1].Traffic, r.From, r.To, r.State, east.Timeline, east.Stray), want)
	}
}

func TestACheckGoesStaleWithTroubleThatItDidNotSee(t *testing.T) {
	stale := func(change func(state)) bool {
		return status.Of(made("", change, func(s state) {
			s.Readiness = &readiness.Readiness{Ready: true, Findings: []readiness.Finding{{Subject: "certificate_expiring"}}}
		})).ReadinessStale
	}
	expect.Equal(t, stale(faulty(decide.CertificateExpiring)), false)
	expect.Equal(t, stale(faulty(decide.ReplicationBroken)), true)
	expect.Equal(t, stale(func(s state) { s.Last = sample.Look(decide.Counting) }), true)
}
