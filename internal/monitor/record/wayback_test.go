package record_test

import (
	"encoding/json"
	"errors"
	"os"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/monitor/record"
)

// The fixture is a drill in its stay, after a failover that was counted and an earlier drill.
func TestTheFirstFormatOfTheWayBackOpens(t *testing.T) {
	dir := t.TempDir()
	expect.OK(t, os.CopyFS(dir, os.DirFS("../../../testdata/wayback/v1")))
	r := record.New(breaker.New(breaker.OS{}, dir+"/failover-triggered", dir), sample.Quiet, sample.AsItIs)
	e := &estate.Estate{Primary: "helsinki", Standby: "nuremberg"}
	r.Reload(e)
	r.RefreshPause()
	runs, due := r.History().Runs, r.Standing.Run.EndedAt.Add(time.Hour)
	expect.Equal(t, []any{r.Standing.ActiveIn(e), r.Drill.Passed, r.Drill.Back, runs[1].Errand.Drill, runs[2].Counted.Rows}, []any{"nuremberg", true, runs[1].ID, r.Drill.Out, int64(1)})
	expect.Has(t, string(r.Standing.Run.Kept["postgres"]["nuremberg"]), `"*"`)

	// A monitor that was down when the failback was due does not move production hours later.
	expect.Equal(t, r.Standing.Sequel(due.Add(record.OrderLife)), &record.Sequel{Command: "failback", At: due})
	expect.Equal(t, r.Standing.Sequel(due.Add(record.OrderLife+time.Second)), nil)

	// A rescue belongs to the last run that had left its site by then.
	for made, want := range map[time.Time]string{runs[2].StartedAt.Add(-time.Second): "", runs[1].StartedAt: runs[2].ID, due: runs[0].ID} {
		run, _ := r.Left("helsinki", made)
		expect.Equal(t, run.ID, want)
	}
}

func TestADroppedFailbackEndsItsDrillAndHandsBackWhatItKept(t *testing.T) {
	store, e := sample.Store(t), new(sample.Sites).Estate()
	r := record.New(store, sample.Quiet, sample.AsItIs)
	end := func(from, to string, errand actions.Errand, phase record.Phase, keep string) {
		t.Helper()
		run := sample.Run(record.Preparing)
		run.From, run.To, run.Errand = from, to, &errand
		expect.OK(t, r.Begin(run))
		ended := sample.Run(phase)
		ended.ID, ended.From, ended.To, ended.Errand, ended.EndedAt = r.Standing.Run.ID, from, to, &errand, time.Now()
		ended.Kept = map[string]map[string]json.RawMessage{keep: {to: []byte("1")}}
		for step, found := range r.Standing.Run.Kept {
			ended.Kept[step] = found
		}
		expect.OK(t, errors.Join(r.Save(ended), r.Settle(e)))
		time.Sleep(time.Millisecond) // An ID is a time.
	}
	end("east", "west", actions.Errand{}, record.Complete, "out")
	expect.Equal(t, r.Standing.Sequel(time.Now()).Command, "failback")
	end("west", "east", actions.Errand{Back: true}, record.Dropped, "back")
	stored := record.Read(store, e)
	expect.Equal(t, []any{stored.ActiveIn(e), stored.Sequel(time.Now()) == nil, len(stored.Run.Kept)}, []any{"west", true, 2})
}
