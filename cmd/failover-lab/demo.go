package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/report"
)

// stage is a lab with monitors watching it.
type stage struct {
	*lab.Lab
	*narrator
	// monitors has the lab as each monitor has it, and daemons their processes.
	monitors []*lab.Lab
	daemons  []*lab.Process
	// missing is the rows that the old primary acknowledged, and the new one lacks.
	missing []lab.Ack
}

// withStage runs story, and cleans up however it ends.
func withStage(ctx context.Context, binary string, clustered, guarded bool, story func(*stage) error) error {
	fmt.Println("Starting two sites on loopback: real PostgreSQL, and stand-ins for the hosted services.")
	l, err := lab.Start(ctx)
	if err != nil {
		return err
	}
	defer l.Close()
	s := &stage{Lab: l, monitors: []*lab.Lab{l}}
	if guarded {
		fmt.Printf("Starting a guard beside each database, with a lease of %s.\n", demoLease)
		err = l.AddGuards(filepath.Join(filepath.Dir(binary), "failover-guard"), demoLease)
	}
	if err = errors.Join(err, l.Configure(lab.Brisk...)); err != nil {
		return err
	}
	if clustered {
		if s.monitors, err = members(l); err != nil {
			return err
		}
	}
	for _, m := range s.monitors {
		daemon, err := lab.Spawn(m.Command(context.WithoutCancel(ctx), binary))
		if err != nil {
			return fmt.Errorf("%w; build it with make, or name it with --monitor", err)
		}
		defer daemon.Stop(syscall.SIGTERM)
		s.daemons = append(s.daemons, daemon)
	}
	for _, m := range s.monitors {
		if _, err = m.AwaitStatus(ctx, "healthy"); err == nil {
			fmt.Printf("%s: http://%s/\n", strings.TrimSpace("The dashboard of the monitor "+m.Member), m.Listen)
		}
	}
	if err == nil && guarded {
		err = s.monitors[0].AwaitLease(ctx)
	}
	if err == nil {
		fmt.Print("It probes every second here, and every 0.3 s after a failure; the default is 20 s.\n\n")
		s.narrator = newNarrator(s.monitors[0])
		err = story(s)
	}
	if err != nil {
		return fmt.Errorf("%w\nThe daemon's log:\n%s", err, s.daemons[0].Output())
	}
	return nil
}

func members(l *lab.Lab) (monitors []*lab.Lab, err error) {
	fmt.Println("Starting three etcd members and three monitors.")
	etcd, err := l.StartEtcd(3)
	for _, name := range lab.Voters {
		var m *lab.Lab
		if err == nil {
			m, err = l.Join(name, etcd, lab.Brisk...)
		}
		monitors = append(monitors, m)
	}
	return monitors, err
}

// loseTheLeader shows what a cluster is for: the leader's false view moves nothing, and its death stops nothing.
func (s *stage) loseTheLeader(ctx context.Context) error {
	status, err := s.monitors[0].AwaitStatus(ctx, "healthy")
	if err != nil {
		return err
	}
	name := status.Cluster.Leader
	i := slices.Index(lab.Voters, name)
	s.narrator.lab = s.monitors[i]
	s.say("lab", "CUTTING the leader, "+name+", off from "+s.Primary.Name+"'s web tier")
	if err := s.Set(lab.Refuse, s.Primary.Name+".api@"+name, s.Primary.Name+".auth@"+name); err != nil {
		return err
	}
	if err := s.until(ctx, "no_quorum"); err != nil {
		return err
	}
	s.say("lab", "KILLING the leader")
	s.daemons[i].Stop(syscall.SIGKILL)
	s.narrator.lab = s.monitors[(i+1)%len(s.monitors)]
	return lab.Await(ctx, func() error {
		if status := s.catchUp(ctx); status.Cluster == nil || status.Cluster.Leader == name || status.Cluster.Leader == "" {
			return errors.New("no new leader")
		}
		return nil
	})
}

func (s *stage) until(ctx context.Context, word string) error {
	return lab.Await(ctx, func() error {
		if status := s.catchUp(ctx); string(status.State) != word && (string(status.Reason) != word || status.State != "held") {
			return errors.New("the monitor is not " + word)
		}
		return nil
	})
}

// outage is the demo. With lag, the standby misses the last writes.
func (s *stage) outage(ctx context.Context, mode lab.Mode, lag bool) error {
	l, n := s.Lab, s.narrator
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
	if len(s.monitors) > 1 {
		if err := s.loseTheLeader(ctx); err != nil {
			return err
		}
	}
	if lag {
		n.say("lab", "CUTTING replication, for a few writes")
		enough := client.Acknowledged(l.Primary) + rows/10
		err := errors.Join(l.Set(lab.Refuse, l.Primary.Name+".replication"), lab.Until(ctx, "more rows", func() bool { return client.Acknowledged(l.Primary) > enough }))
		if err != nil {
			return err
		}
	}
	n.say("lab", "DESTROYING "+l.Primary.Name)
	if err := l.Destroy(ctx, l.Primary, mode); err != nil {
		return err
	}
	if err := written(l.Standby); err != nil {
		return err
	}
	if err := s.until(ctx, "failed_over"); err != nil {
		return err
	}
	outcome, err := client.Outcome(ctx, l.Standby)
	if err != nil {
		return err
	}
	fmt.Printf("\nThe run is complete, and the breaker is latched.\n")
	fmt.Printf("Downtime seen by the client: %s\nRows lost: %d of %d acknowledged\n", report.Duration(outcome.Downtime), outcome.Lost, outcome.Acknowledged)
	s.missing, err = client.Missing(ctx, l.Standby)
	return err
}
