package observe_test

import (
	"testing"
	"testing/synctest"
	"time"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/observe"
)

func TestAPeekWaitsOutASilenceThatHasOnlyBegun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := new(sample.Sites).Estate()
		e.Rule.Database = true
		looks := 0
		look := observe.Peek(t.Context(), e, decide.State{}, func() decide.Round {
			looks++
			round := sample.Look(decide.Counting).Round
			round.Standby.Database = decide.Database{Reached: true, Replica: true, Receiver: decide.Receiver{Timeout: time.Minute}}
			return round
		})
		expect.Equal(t, []any{looks, look.Own.Unsettled}, []any{e.Rule.Failures, false})
	})
}

func TestWhichWriterIsAStray(t *testing.T) {
	primary := func(timeline int) decide.Database { return decide.Database{Reached: true, Timeline: timeline} }
	for name, c := range map[string]struct {
		active, other decide.Database
		left, want    bool
	}{
		"both write":                           {primary(1), primary(2), false, true},
		"promoted by hand, the primary dead":   {decide.Database{}, primary(2), false, false},
		"the old primary, the new one dead":    {decide.Database{}, primary(1), true, true},
		"failed back by hand":                  {decide.Database{}, primary(3), true, false},
		"the active site rebuilt as a replica": {decide.Database{Reached: true, Replica: true}, primary(1), true, false},
	} {
		j := observe.Judged{Round: decide.Round{Active: decide.Site{Database: c.active}, Standby: decide.Site{Database: c.other}, Left: c.left}}
		j.Rule.Memory.Ledger = decide.Ledger{Cluster: "1", Timeline: 2}
		expect.Equal(t, []any{name, j.StrayWriter()}, []any{name, c.want})
	}
}
