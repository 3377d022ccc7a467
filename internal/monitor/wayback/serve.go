package wayback

import (
	"context"
	"fmt"
	"slices"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/monitor/estate"
	"failover-monitor/internal/remote"
	"failover-monitor/probes"
)

// prepare starts a site's workloads before it has traffic. Some are ready only once they can write, so in the end it goes on without them.
type prepare struct {
	actions.Step
	wait time.Duration
}

func (p prepare) Plan(_ context.Context, move actions.Move) (actions.Plan, error) {
	return actions.Plan{Changes: []string{fmt.Sprintf("start the workloads at %s as below, and give them %s to be ready", move.To, p.wait)}}, nil
}

func (p prepare) Verify(ctx context.Context, move actions.Move) (string, error) {
	found, err := p.Step.Verify(ctx, move)
	if err != nil && !remote.Refused(err) && time.Since(recordOf(move).StartedAt) > p.wait {
		return "not ready yet, perhaps for want of a writable database: " + err.Error(), nil
	}
	return found, err
}

// prove waits for a site's probes: all of them, or only the trigger, which is what a reset asks for.
type prove struct {
	probes []estate.Probe
	all    bool
}

func (prove) Traits() actions.Traits { return actions.Traits{Role: actions.Prove} }

func (p prove) what(site string) string {
	if p.all {
		return "every probe of " + site + " is up"
	}
	return "the trigger probe of " + site + " is up"
}

func (p prove) Plan(_ context.Context, move actions.Move) (actions.Plan, error) {
	return actions.Plan{Facts: []string{"wait until " + p.what(move.To)}}, nil
}

func (prove) Apply(context.Context, actions.Move) error { return nil }

func (p prove) Verify(ctx context.Context, move actions.Move) (string, error) {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	wanted := slices.DeleteFunc(slices.Clone(p.probes), func(probe estate.Probe) bool { return !p.all && !probe.Trigger })
	return p.what(move.To), remote.Each(wanted, func(_ int, probe estate.Probe) error {
		if result := probe.Check(ctx); result.State != probes.Up {
			return fmt.Errorf("waiting for the probe %s: %s", probe.Name, result.Cause)
		}
		return nil
	})
}
