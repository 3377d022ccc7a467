// Package exec is the step, or hook, that runs a command of the user's own.
package exec

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/note"
	"failover-monitor/actions/internal/own"
	"failover-monitor/actions/internal/setup"
	"failover-monitor/internal/remote"
)

const (
	// tryAgain is EX_TEMPFAIL, the exit status that asks for another attempt.
	tryAgain = 75
	// terminated is the exit status of a shell whose command got SIGTERM.
	terminated = 128 + int(syscall.SIGTERM)
	// stopLag is how much sooner than ours a command may act on a signal that was sent to both.
	stopLag = 500 * time.Millisecond
	// unusedRun has the form of a run's ID, and is that of none.
	unusedRun = "19700101-000000-000"
)

// Settings is the step's table in the configuration. Each command is an argument list, never a shell line.
type Settings struct {
	Command []string `toml:"command" is:"required"`
	// Plan prints what Command would do, and changes nothing. Verify exits 0 once the work is done.
	Plan   []string `toml:"plan"`
	Verify []string `toml:"verify"`
	// Env is all that a command gets beside PATH and the facts of the run.
	Env  map[string]string `toml:"env" is:"local"`
	Role string            `toml:"role" oneof:"check,prepare,fence,promote,route" default:"prepare"`
}

// Build implements actions.Settings.
func (s *Settings) Build(sites []actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	for key, command := range map[string][]string{"command": s.Command, "plan": s.Plan, "verify": s.Verify} {
		if len(command) == 1 && strings.Contains(command[0], " ") {
			if _, err := os.Stat(command[0]); err != nil {
				problems.Addf(key, `no shell splits this; write each argument as its own string, as in ["program", "--flag"]`)
			}
		}
	}
	st := step{Step: own.Step{Role: actions.Role(s.Role), Sites: sites}, settings: *s}
	st.Do, st.Describe = st.do, st.describe
	if len(s.Verify) > 0 {
		st.Check = st.check
	}
	return st, problems
}

type step struct {
	own.Step
	settings Settings
}

func environment(move actions.Move) map[string]string {
	f := own.FactsOf(move)
	return map[string]string{"SERVICE": f.Service, "RUN": f.Run, "KIND": f.Kind, "STEP": f.Step, "FROM": f.From, "TO": f.To, "REASON": f.Reason}
}

func (s step) do(ctx context.Context, move actions.Move) error {
	lines, err := s.run(ctx, s.settings.Command, environment(move))
	if err == nil {
		note.Each(move, lines, strings.TrimSpace)
		return nil
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && (exit.ExitCode() == tryAgain || stopped(exit)) {
		return err
	}
	// A command that catches the signal may exit with any status. If the service is stopping, the next start runs it again.
	select {
	case <-ctx.Done():
		return err
	case <-time.After(stopLag):
		return actions.Permanent(err)
	}
}

// stopped reports whether a command was told to end, as a service manager tells every process of a service.
func stopped(exit *exec.ExitError) bool {
	status, _ := exit.Sys().(syscall.WaitStatus)
	return status.Signal() == syscall.SIGTERM || exit.ExitCode() == terminated
}

func (s step) check(ctx context.Context, move actions.Move) error {
	ctx, cancel := remote.Limit(ctx)
	defer cancel()
	_, err := s.run(ctx, s.settings.Verify, environment(move))
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return fmt.Errorf("%w: %w", own.ErrNotYet, err)
	}
	return err
}

func (s step) describe(ctx context.Context, move actions.Move) (actions.Plan, error) {
	command := strings.Join(s.settings.Command, " ")
	plan := actions.Plan{
		Changes: []string{"run " + command}, Findings: s.inspect("command", s.settings.Command[0]),
		Unproven: []string{"that " + s.settings.Command[0] + " succeeds as the service's user, in its sandbox"},
	}
	var lines []string
	var verified []actions.Finding
	err := remote.Together(func() (err error) {
		if len(s.settings.Plan) > 0 {
			lines, err = s.run(ctx, s.settings.Plan, environment(move))
		}
		return err
	}, func() error {
		verified = s.tryVerify(ctx, move)
		return nil
	})
	plan.Changes, plan.Findings = append(plan.Changes, lines...), append(plan.Findings, verified...)
	if err != nil {
		plan.Findings = append(plan.Findings, actions.Finding{Cause: "plan", Text: err.Error(), Cure: "Cure what the plan command reports."})
	}
	return plan, nil
}

// tryVerify runs the verify command only in a survey, because it may look at the site that we leave.
func (s step) tryVerify(ctx context.Context, move actions.Move) []actions.Finding {
	if len(s.settings.Verify) == 0 {
		return nil
	}
	findings := s.inspect("verify", s.settings.Verify[0])
	if !move.Survey || slices.ContainsFunc(findings, func(f actions.Finding) bool { return !f.Warning }) {
		return findings
	}
	const cannotRun, notFound = 126, 127 // As shells say it.
	// A command that looks for its run's mark would take any mark for that of an empty ID.
	move.Run.ID = unusedRun
	err := s.check(ctx, move)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && (exit.ExitCode() == cannotRun || exit.ExitCode() == notFound) {
		return append(findings, actions.Finding{Cause: "missing/verify", Text: err.Error(), Cure: "Install what the verify command runs."})
	}
	if err == nil {
		findings = append(findings, s.Skipped(ctx, move)...)
	}
	return findings
}

// Fire implements actions.Hook.
func (s step) Fire(ctx context.Context, c actions.Change) error {
	_, err := s.run(ctx, s.settings.Command, map[string]string{
		"SERVICE": c.Service, "STATE": c.State, "PREVIOUS_STATE": c.Previous, "REASON": c.Reason, "SENTENCE": c.Sentence, "ACTIVE_SITE": c.Active,
	})
	return err
}

// run returns the last lines that the command printed. When ctx ends, it kills the command with all its children.
func (s step) run(ctx context.Context, command []string, facts map[string]string) ([]string, error) {
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH")}
	for name, value := range facts {
		cmd.Env = append(cmd.Env, "FAILOVER_"+name+"="+value)
	}
	for _, name := range slices.Sorted(maps.Keys(s.settings.Env)) {
		cmd.Env = append(cmd.Env, name+"="+s.settings.Env[name])
	}
	var output tail
	cmd.Stdout, cmd.Stderr, cmd.Dir = &output, &output, "/"
	cmd.SysProcAttr, cmd.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, time.Second
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }

	switch err := cmd.Run(); {
	case err == nil, errors.Is(err, exec.ErrWaitDelay): // It succeeded, and left a child holding its output.
		return output.lines(), nil
	case ctx.Err() != nil:
		return nil, fmt.Errorf("%s was killed at its deadline: %s", command[0], strings.Join(output.lines(), " / "))
	default:
		return nil, fmt.Errorf("%s: %w: %s", command[0], err, strings.Join(output.lines(), " / "))
	}
}
