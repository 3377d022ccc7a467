package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"failover-monitor/internal/lab"
)

// wayBack brings the lost site's machines back, and fails back to it under a writing client.
func (s *stage) wayBack(ctx context.Context, binary string) error {
	old := s.Primary
	fmt.Println()
	s.say("lab", "BRINGING "+old.Name+" back; its guard keeps its database stopped")
	err := errors.Join(s.Set(lab.Refuse, old.Name), s.Set(lab.Open, old.Name))
	if err == nil && old.Guard.Process().Exited() {
		err = old.Guard.Start()
	}
	if err == nil {
		err = lab.Until(ctx, "the guard at "+old.Name, func() bool {
			status := s.catchUp(ctx)
			return len(status.Sites) > 0 && status.Sites[0].Guard.Stopped != ""
		})
	}
	if err != nil {
		return err
	}
	client := lab.Write(ctx, lab.Load{Route: s.ViaDNS, Writers: 1, Pause: 5 * time.Millisecond})
	defer client.Stop()
	s.say("person", "failover-monitor failback --reset")
	command, err := lab.Spawn(s.narrator.lab.Command(ctx, binary, "failback", "--reset", "--yes", "--reason", "the demo"))
	if err != nil {
		return err
	}
	for !command.Exited() {
		s.catchUp(ctx)
		time.Sleep(20 * time.Millisecond)
	}
	if command.Wait() != 0 {
		return errors.New(command.Output())
	}
	if err := s.until(ctx, "watching"); err != nil {
		return err
	}
	outcome, err := client.Outcome(ctx, old)
	rescued, unread := old.Guard.Rescued()
	if err = errors.Join(err, unread); err != nil {
		return err
	}
	fmt.Printf("\n%s is the primary again, %s follows it, and the monitor is armed.\n", old.Name, s.Standby.Name)
	fmt.Printf("Rows lost by the failback: %d of %d acknowledged\n", outcome.Lost, outcome.Acknowledged)
	if len(rescued) > 0 {
		fmt.Printf("Rows that only %s had, now in a CSV file there: %d, with the IDs %d to %d\n", old.Name, len(rescued), rescued[0], rescued[len(rescued)-1])
	}
	if slices.ContainsFunc(s.missing, func(a lab.Ack) bool { return !slices.Contains(rescued, a.ID) }) {
		return errors.New("an acknowledged row is neither in the database nor in the rescue")
	}
	fmt.Println("Every acknowledged row is in the database or in the rescue.")
	return nil
}
