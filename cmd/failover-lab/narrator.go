package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/lab"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/report"
	"failover-monitor/internal/scrub"
)

// narrator prints what the daemon and the services show, as it happens.
type narrator struct {
	lab   *lab.Lab
	start time.Time

	sentence, leader string
	told             map[string]bool
}

func newNarrator(l *lab.Lab) *narrator {
	return &narrator{lab: l, start: time.Now(), told: map[string]bool{}}
}

func (n *narrator) say(who, text string) {
	fmt.Printf("%6.2fs  %-12s %s\n", time.Since(n.start).Seconds(), who, scrub.Cut(text, 110))
}

func (n *narrator) once(id, who, text string) {
	if key := id + who + text; !n.told[key] {
		n.told[key] = true
		n.say(who, text)
	}
}

// catchUp prints what is new, and returns the status, which is empty if the daemon did not answer.
func (n *narrator) catchUp(ctx context.Context) monitor.Status {
	s, err := n.lab.Status(ctx)
	if err != nil {
		return s
	}
	if s.Cluster != nil && s.Cluster.Leader != n.leader {
		n.leader = s.Cluster.Leader
		n.say("cluster", "the leader is "+cmp.Or(n.leader, "nobody"))
	}
	for i, alert := range n.lab.PagerDuty.Alerts() {
		if n.once(fmt.Sprint(i), "PagerDuty", alert.Summary); alert.Resolved {
			n.once(fmt.Sprint(i), "PagerDuty", "resolved: "+alert.Summary)
		}
	}
	if s.Run != nil {
		for _, step := range s.Run.Steps {
			for _, note := range step.Notes {
				n.once(s.Run.ID, "  "+step.Name, note.Text)
			}
			if step.Status == actions.Done || step.Status == actions.Failed {
				n.once(s.Run.ID, "  "+step.Name, strings.TrimPrefix(report.Step(step), step.Name+": "))
			}
		}
	}
	sentence := s.Sentence
	if _, because, held := strings.Cut(sentence, "Not failing over: "); held {
		sentence = because
	}
	if line := string(s.State) + sentence; line != n.sentence && s.State != monitor.FailingOver {
		n.sentence = line
		n.say(string(s.State), sentence)
	}
	return s
}
