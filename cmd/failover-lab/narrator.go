package main

import (
	"context"
	"fmt"
	"strings"
	"sync"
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

	mu       sync.Mutex
	sentence string
	told     map[string]bool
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

func (n *narrator) catchUp(ctx context.Context) {
	s, err := n.lab.Status(ctx)
	if err != nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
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
	if s.Sentence != n.sentence && s.State != monitor.FailingOver {
		n.sentence = s.Sentence
		n.say(string(s.State), s.Sentence)
	}
}
