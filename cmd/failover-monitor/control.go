package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"failover-monitor/breaker"
	"failover-monitor/internal/api"
	"failover-monitor/internal/cluster"
	"failover-monitor/internal/monitor"
	"failover-monitor/internal/terminal"
)

// control sends an order to the daemon or, if none is running, to a monitor in this process.
func (a *app) control(ctx context.Context, o order) error {
	o.By = terminal.Whoami()
	if err := o.Validate(); err != nil {
		return err
	}
	c, err := a.locate()
	if err != nil {
		return err
	}
	if err := reportable(o.report); err != nil {
		return err
	}
	client := api.NewClient(c.State.Dir)
	s, err := client.Status(ctx)
	if err == nil && o.alone {
		return errors.New("--without-cluster needs this member's daemon stopped: systemctl stop failover-monitor")
	}
	if errors.Is(err, api.ErrNoDaemon) {
		if o.DryRun && (c.Cluster == nil || o.alone) {
			return a.planAlone(ctx, o.Request)
		}
		var stop func()
		if stop, err = a.standIn(ctx, o); err != nil {
			return err
		}
		defer stop()
		s, err = client.Status(ctx)
	}
	if err != nil {
		return err
	}
	// The order is about the state that the person saw, and lapses if that changes while they read.
	switch o.Command {
	case "approve":
		o.Outage = s.OutageSince
	case "failover":
		for _, site := range []string{s.Primary, s.Standby} {
			if site != s.ActiveSite {
				o.To = site
			}
		}
	}
	if !o.yes && !o.DryRun {
		if err := a.confirm(ctx, client, o, s); err != nil {
			return err
		}
	}
	result, err := client.Do(ctx, o.Request)
	if err != nil {
		return err
	}
	if result.Plan != nil {
		return a.printVerdict(*result.Plan)
	}
	for _, hold := range result.Overrode {
		a.wrap("Overriding the hold ", fmt.Sprintf("%s: %s", hold.Reason, hold.Evidence))
	}
	a.wrap("", result.Message)
	if result.Run == "" {
		return nil
	}
	return a.followAll(ctx, client, c, result.Run, o.report)
}

// planAlone is a dry run with no daemon. It takes no lock and writes nothing.
func (a *app) planAlone(ctx context.Context, request monitor.Request) error {
	c, e, err := a.load(ctx)
	if err != nil {
		return err
	}
	m := monitor.New(e, a.looking(c, a.logger(slog.LevelError)))
	defer m.Close()
	result, err := m.Do(ctx, request)
	if err != nil {
		return err
	}
	return a.printVerdict(*result.Plan)
}

// standIn takes the daemon's lock and socket, without its loop: nothing happens that was not asked for.
func (a *app) standIn(ctx context.Context, o order) (stop func(), err error) {
	c, e, err := a.load(ctx)
	if err != nil && strings.HasSuffix(o.Command, "pause") {
		// A pause needs no secret, and is the very thing to set before starting a daemon that would act.
		if c, err = a.locate(); err == nil {
			e = outline(c)
		}
	}
	if err != nil {
		return nil, err
	}
	lock, err := breaker.Lock(c.State.Dir)
	if err != nil {
		return nil, err
	}
	log := a.logger(slog.LevelError)
	options := a.acting(c, log)
	if c.Cluster != nil {
		// Acting alone beside a working cluster could make two runs.
		options.Cluster = node(c, cluster.Guest)
		if reachable := options.Cluster.Sync(ctx) == nil; o.alone && reachable {
			return nil, errors.Join(errors.New("etcd answers, and has no alarm, so leave out --without-cluster"), lock.Close())
		} else if o.alone {
			options.Cluster = nil
		}
	}
	m := monitor.New(e, options)
	release := func() { m.Close(); _ = lock.Close() }
	stopSocket, err := serveSocket(ctx, c, m, log)
	if err != nil {
		release()
		return nil, fmt.Errorf("nothing was changed: %w; the state folder must be writable", err)
	}
	fmt.Fprintln(a.err, "The daemon is not running; acting without it.")
	if e.Guarded() {
		fmt.Fprintln(a.err, "Start the daemon as soon as this ends. It renews the lease that lets the primary take writes; without it, losing the other site's guard stops the primary.")
	}
	return func() { stopSocket(); release() }, nil
}

func (a *app) printApproval(service string, approval monitor.Approval) {
	fmt.Fprintf(a.out, "%s: a failover from %s to %s is waiting for approval.\n\n", service, approval.From, approval.To)
	a.wrap("Evidence:           ", approval.Evidence)
	a.wrap("Expected data loss: ", approval.Loss+".")
	fmt.Fprintln(a.out, "Plan, which failover-monitor failover --dry-run shows in full:")
	for i, step := range approval.Plan {
		fmt.Fprintf(a.out, "  %d. %s: %s\n", i+1, step.Name, step.Does)
	}
}

// confirm shows what the order would do, and asks.
func (a *app) confirm(ctx context.Context, client api.Client, o order, s monitor.Status) error {
	if approval := s.Approval; approval != nil && o.Command == "approve" {
		a.printApproval(s.Name, *approval)
	} else {
		a.wrap("", fmt.Sprintf("%s: %s", s.Name, s.Sentence))
	}
	if o.Moves() {
		preview := o.Request
		preview.DryRun = true
		result, err := client.Do(ctx, preview)
		if err != nil {
			return err
		}
		if len(result.Plan.Holds) > 0 {
			return &monitor.RefusedError{Text: "refused; nothing was changed", Holds: result.Plan.Holds}
		}
		a.printPlan(*result.Plan)
		for _, hold := range result.Overrode {
			a.wrap("\nThis overrides the hold ", fmt.Sprintf("%s: %s", hold.Reason, hold.Evidence))
		}
	}
	if terminal.Ask(ctx, a.in, a.out, o.question) {
		return nil
	}
	return errors.New("not confirmed, so nothing was changed; in a script, pass --yes")
}
