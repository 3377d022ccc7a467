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

// tryAgain is EX_TEMPFAIL, the one exit status that asks for another attempt.
const tryAgain = 75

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
func (s *Settings) Build([]actions.Site) (actions.Step, []actions.Problem) {
	var problems setup.Problems
	for key, command := range map[string][]string{"command": s.Command, "plan": s.Plan, "verify": s.Verify} {
		if len(command) == 1 && strings.Contains(command[0], " ") {
			if _, err := os.Stat(command[0]); err != nil {
				problems.Addf(key, `no shell splits this; write each argument as its own string, as in ["program", "--flag"]`)
			}
		}
	}
	st := step{settings: *s}
	st.Step = own.Step{Role: actions.Role(s.Role), Do: st.do, Describe: st.describe}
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
	if exit, ok := errors.AsType[*exec.ExitError](err); ctx.Err() != nil || (ok && exit.ExitCode() == tryAgain) {
		return err
	}
	return actions.Permanent(err)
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
	plan := actions.Plan{Changes: []string{"run " + strings.Join(s.settings.Command, " ")}}
	for _, command := range [][]string{s.settings.Command, s.settings.Verify} {
		if len(command) == 0 {
			continue
		}
		if _, err := exec.LookPath(command[0]); err != nil {
			plan.Findings = append(plan.Findings, actions.Finding{Text: err.Error(), Cure: "Install it where the service's user can run it."})
		}
	}
	if len(s.settings.Plan) > 0 {
		lines, err := s.run(ctx, s.settings.Plan, environment(move))
		if err != nil {
			plan.Findings = append(plan.Findings, actions.Finding{Text: err.Error(), Cure: "Cure what the plan command reports."})
		} else {
			plan.Changes = append(plan.Changes, lines...)
		}
	}
	return plan, nil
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
