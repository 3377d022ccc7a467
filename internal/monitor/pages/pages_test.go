package pages_test

import (
	"strings"
	"testing"

	"failover-monitor/internal/alert"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/pages"
	"failover-monitor/internal/monitor/record"
	"failover-monitor/internal/monitor/seat"
	"failover-monitor/internal/monitor/snapshot"
)

func TestWhichPagesShouldBeOpen(t *testing.T) {
	type state = *snapshot.Snapshot
	held := func(s state) { s.Last = sample.Look(decide.DataLoss, decide.DataLoss) }
	follower := seat.View{Leader: "fra", Member: "ams", Own: "member/ams/"}
	unled := seat.View{Unled: "no etcd", Member: "ams", Own: "member/ams/"}
	for name, c := range map[string]struct {
		phase      record.Phase
		change     func(state)
		open, want string
	}{
		"a hold":                         {change: held, want: "data_loss"},
		"an undecided page stays":        {open: "flapping", want: "flapping"},
		"a cleared page goes":            {change: func(s state) { s.Last.Verdict.Clear = []decide.Reason{decide.Flapping} }, open: "flapping"},
		"a round that saw sites passing": {change: func(s state) { held(s); s.Settled = s.Last.Round.End }},
		"a run hides the rule's pages":   {phase: record.Preparing, change: held},
		"unless it waits":                {phase: record.Preparing, change: func(s state) { held(s); s.Waiting = true }, want: "data_loss"},
		"a person has answered the hold": {phase: record.Preparing, change: func(s state) { held(s); s.Run.By = "ops" }, open: "data_loss"},
		"a run that has been announced":  {phase: record.Preparing, change: func(s state) { s.Announced = "1" }, want: "run/1"},
		"a failed step":                  {phase: record.Stopped, want: "run/1 run/1/step/promote"},
		"a step that is no longer":       {phase: record.Complete, open: "run/0 run/1 run/1/step/promote", want: "run/1"},
		"a reset":                        {open: "run/1 run/1/undone/dns latch_unexplained"},
		"a full disk":                    {change: func(s state) { s.Storage.Error, s.Storage.Refused = "is full", "is full" }, want: "cannot_record cannot_record/held"},
		"a disk that is not yet tested":  {change: func(s state) { s.Storage.Tested = false }, open: "cannot_record", want: "cannot_record"},
		"a check that is yet to come":    {change: func(s state) { s.Estate.CheckEvery = 1 }, open: "not_ready not_ready/vault", want: "not_ready not_ready/vault"},
		"checks that are turned off":     {open: "not_ready not_ready/vault"},
		"a move ends the checks":         {phase: record.Complete, change: func(s state) { s.Estate.CheckEvery = 1 }, open: "not_ready/vault", want: "run/1"},
		"what is no longer configured":   {change: func(s state) { s.Seat.Leader, s.Seat.Cluster = "ams", &cluster.View{} }, open: "undelivered/Slack hook_failed/chat voter/par"},
		"a follower pages only its own":  {change: func(s state) { held(s); s.Seat, s.ReloadError = follower, "bad" }, want: "member/ams/reload_rejected"},
		"with no leader, what it sees":   {change: func(s state) { held(s); s.Seat, s.Unled = unled, true }, want: "member/ams/data_loss"},
		"but not between two leaders":    {change: func(s state) { held(s); s.Seat = unled }},
		"and gives that up to a leader":  {change: func(s state) { held(s); s.Seat = follower }, open: "member/ams/data_loss member/ams/leaderless"},
	} {
		t.Run(name, func(t *testing.T) {
			s := sample.Watching()
			if c.phase != "" {
				s = sample.Latched(c.phase)
			}
			if c.change != nil {
				c.change(&s)
			}
			for key := range strings.FieldsSeq(c.open) {
				s.Pages = append(s.Pages, alert.Message{Key: key})
			}
			// What is wanted is a fixed point, or each turn would page anew.
			for range 2 {
				var keys []string
				s.Pages = pages.Wanted(s)
				for _, page := range s.Pages {
					keys = append(keys, page.Key)
				}
				expect.Equal(t, strings.Join(keys, " "), c.want)
			}
		})
	}
}
