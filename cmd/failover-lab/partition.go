package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/report"
)

const demoLease = 3 * time.Second

// partition is the demo of the guards. The primary's site is cut off and lives on, and each site has a worker that writes to its own database.
func (s *stage) partition(ctx context.Context) error {
	const rows = 200
	old, promoted := s.Primary, s.Standby
	workers := map[*lab.Site]*lab.Client{}
	for _, site := range []*lab.Site{old, promoted} {
		workers[site] = lab.Write(ctx, lab.Load{Route: func() *lab.Site { return site }, Writers: 1, Pause: 5 * time.Millisecond, Insist: true})
		defer workers[site].Stop()
	}
	written := func(site *lab.Site) error {
		return lab.Until(ctx, "a worker cannot write to "+site.Name, func() bool {
			if s.catchUp(ctx); strings.Contains(old.Guard.Output(), "stopping the server") {
				s.once("", "guard", old.Name+" cannot renew its lease, and stops its database")
			}
			return workers[site].Acknowledged(site) >= rows
		})
	}
	if err := written(old); err != nil {
		return err
	}
	s.say("lab", "CUTTING "+old.Name+" off from the monitor and from "+promoted.Name+"; it lives on, and its worker keeps writing")
	if err := errors.Join(s.Set(lab.Blackhole, old.Name), written(promoted), s.until(ctx, "failed_over")); err != nil {
		return err
	}
	before := workers[old].Acks()
	last, first := before[len(before)-1].At, workers[promoted].Acks()[0].At
	fmt.Printf("\nThe last write at %s, the old primary:    %6.2fs\n", old.Name, last.Sub(s.start).Seconds())
	fmt.Printf("The first write at %s, the new primary: %6.2fs\n", promoted.Name, first.Sub(s.start).Seconds())
	if !last.Before(first) {
		return errors.New("both sites took writes at once")
	}
	var err error
	s.missing, err = workers[old].Missing(ctx, promoted)
	fmt.Printf("Neither took a write for %s, and never both. Rows that only %s has: %d.\n", report.Duration(first.Sub(last)), old.Name, len(s.missing))
	return err
}
