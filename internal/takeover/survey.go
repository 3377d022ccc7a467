package takeover

import (
	"context"
	"fmt"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/pg"
)

// passwordNotice is how long before the role's password expires that is worth a warning.
const passwordNotice = 14 * 24 * time.Hour

func warning(cause, cure, format string, args ...any) actions.Finding {
	return actions.Finding{Warning: true, Cause: cause, Text: fmt.Sprintf(format, args...), Cure: cure}
}

func failure(cause, cure, format string, args ...any) actions.Finding {
	return actions.Finding{Cause: cause, Text: fmt.Sprintf(format, args...), Cure: cure}
}

// tryAlter returns the state with what a trial of ALTER SYSTEM adds to it.
func tryAlter(ctx context.Context, session *pg.Session, state pg.State) (pg.State, error) {
	tried, err := session.TryAlter(ctx)
	if state.Unpromotable != "" {
		tried.Unpromotable = state.Unpromotable
	}
	return tried, err
}

// surveyStandby adds what no sample shows. The role and its grants are the primary's too.
func surveyStandby(ctx context.Context, move actions.Move, target *pg.Session, state pg.State, plan *actions.Plan) {
	add := func(finding actions.Finding) { plan.Findings = append(plan.Findings, finding) }
	plan.Unproven = append(plan.Unproven, "that your applications can log in at "+move.To+": pg_hba.conf is each server's own, and the monitor may not read it")
	o, err := target.Outlook(ctx)
	if err != nil {
		plan.Unproven = append(plan.Unproven, fmt.Sprintf("that the recovery settings and the role at %s allow a promotion: %s", move.To, err))
		return
	}
	for _, function := range o.Barred {
		add(failure("barred/"+function, fmt.Sprintf("On the primary: GRANT EXECUTE ON FUNCTION %s TO failover;", function),
			"the monitor's role may not execute %s, which it needs to fence, or to prove a commit", function))
	}
	if o.Connections >= 0 && o.Connections < 5 {
		limited := failure("connection-limit", "On the primary: ALTER ROLE failover CONNECTION LIMIT 10;",
			"the monitor's role has a connection limit of %d; a fence takes 2, while samples and checks go on beside it", o.Connections)
		limited.Warning = o.Connections >= 2
		add(limited)
	}
	if !o.Expires.IsZero() && time.Until(o.Expires) < passwordNotice {
		add(warning("password-expiry", "On the primary: ALTER ROLE failover VALID UNTIL a later day.",
			"the password of the monitor's role expires on %s", o.Expires.UTC().Format(time.DateOnly)))
	}
	if !state.Replica {
		return
	}
	if o.Target != "" {
		add(failure("recovery-target/"+move.To, "Remove it, and restart that server.",
			"%s is set at %s, and a server that is promoted before it reaches its target shuts down", o.Target, move.To))
	}
	if o.Delay != "0" {
		add(warning("apply-delay/"+move.To, "Set it to 0, or give the step a timeout that covers the replay.",
			"recovery_min_apply_delay is %s at %s, so a promotion would first replay that much", o.Delay, move.To))
	}
	slow := "it first replays all the WAL that it has"
	if len(o.Commands) > 0 {
		slow += ", and waits for " + strings.Join(o.Commands, " and ") + ", which must not need " + move.From
	}
	plan.Unproven = append(plan.Unproven, fmt.Sprintf("that %s is promoted in time: %s", move.To, slow))
}

// survey compares the servers, and says what a fence could not do on each. The rule reports a primary that does not answer.
func (s step) survey(ctx context.Context, move actions.Move, target *pg.Session, standby pg.State, plan *actions.Plan) {
	const cure = "Apply grants/postgres.sql, move the setting to postgresql.conf, or make postgresql.auto.conf writable."
	add := func(findings ...actions.Finding) { plan.Findings = append(plan.Findings, findings...) }
	limits := func(site string, state pg.State) {
		if fixed := state.Fixed(); len(fixed) > 0 && !state.Hosted {
			add(warning("partial-fence/"+site, cure, "a fence at %s would not be whole: %s", site, strings.Join(fixed, "; ")))
		}
	}
	unproven := func(err error) {
		plan.Unproven = append(plan.Unproven, fmt.Sprintf("that %s could be fenced: %s", move.From, err))
	}
	bySQL := s.sites[move.From].operator == nil
	if bySQL {
		limits(move.To, standby)
	}
	source, sampled, err := s.sites[move.From].open(ctx)
	if err != nil {
		unproven(err)
		return
	}
	defer source.Close()
	if bySQL {
		switch primary, err := source.TryAlter(ctx); {
		case err != nil:
			unproven(err)
		case primary.Unfenceable == "":
			limits(move.From, primary)
		case sampled.Unfenceable == "":
			add(failure("unfenceable/"+move.From, cure, "the database at %s could not be fenced: %s", move.From, primary.Unfenceable))
		}
	}
	if source.Release() != target.Release() {
		add(warning("releases", "Update both to the same release, the standby first.",
			"%s runs PostgreSQL %s and %s runs %s", move.From, source.Release(), move.To, target.Release()))
	}
	add(s.sites[move.To].surveyRelay(ctx, source, target, standby)...)
}
