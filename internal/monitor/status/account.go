package status

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"failover-monitor/actions"
	"failover-monitor/internal/decide"
	"failover-monitor/internal/monitor/snapshot"
	"failover-monitor/internal/report"
)

// State is the monitor's state in one word.
type State string

// The states.
const (
	Watching         State = "watching"
	Suspect          State = "suspect"
	Held             State = "held"
	AwaitingApproval State = "awaiting_approval"
	FailingOver      State = "failing_over"
	FailedOver       State = "failed_over"
	Incomplete       State = "incomplete"
	Paused           State = "paused"
)

// States lists every state.
var States = []State{Watching, Suspect, Held, AwaitingApproval, FailingOver, FailedOver, Incomplete, Paused}

// Reasons that are the monitor's own, beside those of the rule.
const (
	reasonStarting   decide.Reason = "starting"
	reasonDaemonDown decide.Reason = "daemon_down"
	reasonUnrecorded decide.Reason = "cannot_record"
	reasonRunning    decide.Reason = "running"
	reasonStepFailed decide.Reason = "step_failed"
	reasonOpenRun    decide.Reason = "interrupted"
)

// Account says, in a state, a code and a sentence, why the monitor is or is not acting.
func Account(s snapshot.Snapshot) (State, decide.Reason, string) {
	switch verdict := s.Last.Verdict; {
	case s.Storage.Refused != "" && !s.Executing && (s.Run == nil || s.Phase().Open()):
		return Held, reasonUnrecorded, "A failover is due, and the monitor " + s.Storage.Refused
	case s.Latch != nil:
		return latched(s)
	case s.Pause.Stands(s.At):
		return Paused, decide.Paused, fmt.Sprintf("Paused by %s until %s (%s), so nothing moves automatically.", s.Pause.By, s.Pause.Ends(), s.Pause.Reason)
	case !s.Looping && s.Seat.Leader != "":
		return Held, reasonDaemonDown, "This member's daemon is not running. The cluster is led by " + s.Seat.Leader + "."
	case !s.Looping:
		return Held, reasonDaemonDown, "The daemon is not running, so nothing is watched. Start it with: systemctl start failover-monitor"
	case !s.Current():
		return Watching, reasonStarting, "Waiting for the first round of probes."
	case s.Seat.Unled != "":
		return Held, decide.NoQuorum, "Nothing can move: " + s.Seat.Unled + ". " + s.Last.Own.Sentence
	case verdict.Reason == decide.Healthy:
		return Watching, verdict.Reason, verdict.Sentence
	case verdict.Reason == decide.AwaitingApproval:
		return AwaitingApproval, verdict.Reason, verdict.Sentence
	case stopped(s):
		return Held, verdict.Reason, verdict.Sentence
	default:
		return Suspect, verdict.Reason, verdict.Sentence
	}
}

// stopped reports whether a failover is due, and something that is paged keeps it from happening.
func stopped(s snapshot.Snapshot) bool {
	verdict := s.Last.Verdict
	return s.Current() && verdict.Raised(verdict.Reason) && stops(verdict.Reason)
}

func stops(reason decide.Reason) bool { return slices.Contains(decide.Stops, reason) }

// stepIn returns a run's first step with a status.
func stepIn(run actions.Run, status actions.Status) (actions.StepRecord, bool) {
	i := slices.IndexFunc(run.Steps, func(step actions.StepRecord) bool { return step.Status == status })
	if i < 0 {
		return actions.StepRecord{}, false
	}
	return run.Steps[i], true
}

func latched(s snapshot.Snapshot) (State, decide.Reason, string) {
	verdict, run, active := s.Last.Verdict, s.Run, s.Active()
	trouble := ""
	if s.Current() && verdict.Reason != decide.Healthy {
		trouble = " " + verdict.Sentence
	}
	if s.Seat.Unled != "" && s.Looping {
		trouble += " Nothing can move: " + s.Seat.Unled + "."
	}
	if run == nil {
		state := Held
		if active != s.Estate.Primary {
			state = FailedOver
		}
		return state, decide.Latched, fmt.Sprintf("The breaker is latched and %s, so nothing moves automatically.%s", s.Unexplained, trouble)
	}
	switch title := report.Title(*run); {
	case s.Waiting && stopped(s):
		return Held, verdict.Reason, title + " is waiting. " + verdict.Sentence
	case s.UnderWay():
		if running, ok := stepIn(*run, actions.Running); ok && running.Aside != "" {
			return FailingOver, reasonRunning, fmt.Sprintf("%s is at the step %s, and %s is active.%s", title, running.Name, active, trouble)
		} else if ok {
			return FailingOver, reasonRunning, fmt.Sprintf("%s is at the step %s.", title, running.Name)
		}
		return FailingOver, reasonRunning, title + " is under way."
	case run.Outcome == "":
		return Incomplete, reasonOpenRun, title + " was interrupted. Starting the daemon, or failover-monitor resume, finishes it." + trouble
	case run.Outcome == actions.Incomplete:
		failed, _ := stepIn(*run, actions.Failed)
		return Incomplete, reasonStepFailed, fmt.Sprintf("%s is incomplete, and %s is active: the step %s failed: %s.", title, active, failed.Name, failed.Result)
	}
	if sequel := s.Sequel(s.At); sequel != nil && !run.Failback() {
		return FailedOver, decide.Latched, fmt.Sprintf("%s is active for a drill, which fails back at %s UTC.%s", active, sequel.At.UTC().Format(time.DateTime), trouble)
	}
	if stalled, why := Stalled(s); why != "" {
		trouble = " " + why + " Next: " + stalled.Next + trouble
	}
	return FailedOver, decide.Latched, fmt.Sprintf("%s is active, and the breaker is latched, so nothing moves automatically until a person resets it.%s", active, trouble)
}

// Stalled words a sequel that has not followed its complete run. Why is "" if there is none.
func Stalled(s snapshot.Snapshot) (b Brief, why string) {
	run := s.Run
	if run == nil || run.Errand == nil || run.Outcome != actions.Complete || s.Sequel(s.At) != nil || (run.Errand.Back && !run.Errand.Reset) {
		return Brief{}, ""
	}
	why = strings.TrimSuffix(strings.Join(strings.Fields(cmp.Or(run.Errand.Ended, "the monitor was not running when it was due")), " "), ".")
	if run.Errand.Back {
		return Brief{run.To + " is active again, but the breaker is still latched.", "Reset it.", reset, "failback.md"}, "The reset did not follow: " + why + "."
	}
	return Brief{"The drill has left production at " + run.To + ".", "Fail back.", failback, "failback.md"}, "The drill did not come back: " + why + "."
}
