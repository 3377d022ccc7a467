package main

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/report"
)

// withLab runs story with a lab and a daemon that is watching it, and cleans up however it ends.
func withLab(ctx context.Context, binary string, story func(context.Context, *lab.Lab, *narrator) error) error {
	fmt.Println("Starting two sites on loopback: real PostgreSQL, and stand-ins for the hosted services.")
	l, err := lab.Start(ctx)
	if err != nil {
		return err
	}
	defer l.Close()
	daemon, err := lab.Spawn(l.Command(context.WithoutCancel(ctx), binary))
	if err != nil {
		return fmt.Errorf("%w; build it with make, or name it with --monitor", err)
	}
	defer daemon.Stop(syscall.SIGTERM)
	s, err := l.AwaitStatus(ctx, "healthy")
	if err == nil {
		fmt.Printf("The monitor probes every %g s here; the default is 20 s. Its page: http://%s/\n\n", s.IntervalSeconds, l.Listen)
		err = story(ctx, l, newNarrator(l))
	}
	if err != nil {
		return fmt.Errorf("%w\nThe daemon's log:\n%s", err, daemon.Output())
	}
	return nil
}

// outage is the demo.
func outage(ctx context.Context, l *lab.Lab, n *narrator, mode lab.Mode) error {
	const rows = 200
	client := lab.Write(ctx, lab.Load{Route: l.ViaDNS, Writers: 1, Pause: 5 * time.Millisecond})
	defer client.Stop()
	written := func(site *lab.Site) error {
		err := lab.Await(ctx, func() error {
			if n.catchUp(ctx); client.Acknowledged(site) < rows {
				return errors.New("the client cannot write to " + site.Name)
			}
			return nil
		})
		n.say("client", fmt.Sprintf("%s has acknowledged %d rows", site.Name, client.Acknowledged(site)))
		return err
	}
	if err := written(l.Primary); err != nil {
		return err
	}
	n.say("lab", "DESTROYING "+l.Primary.Name)
	if err := l.Destroy(ctx, l.Primary, mode); err != nil {
		return err
	}
	if err := written(l.Standby); err != nil {
		return err
	}
	s, err := l.AwaitStatus(ctx, "failed_over")
	if err != nil {
		return err
	}
	outcome, err := client.Outcome(ctx, l.Standby)
	if err != nil {
		return err
	}
	fmt.Printf("\nThe run is %s, and the breaker is latched.\n", s.Run.Outcome)
	fmt.Printf("Downtime seen by the client: %s\nRows lost: %d of %d acknowledged\n", report.Duration(outcome.Downtime), outcome.Lost, outcome.Acknowledged)
	fmt.Println("To break it yourself and use the page: make demo KEEP=1")
	return nil
}
