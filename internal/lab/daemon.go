package lab

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"failover-monitor/internal/api"
	"failover-monitor/internal/monitor"
)

// Command prepares the real binary for this lab. It inherits no variable that
// could hide the lab's own and lead it to a real service, and its proxy for anything beyond loopback is a dead end.
func (l *Lab) Command(ctx context.Context, binary string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, binary, append([]string{"--config", l.Path("monitor.toml")}, args...)...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "GORACE=atexit_sleep_ms=0", "AWS_EC2_METADATA_DISABLED=true", "HTTPS_PROXY=http://127.0.0.1:1"}
	return cmd
}

// Status asks the lab's daemon.
func (l *Lab) Status(ctx context.Context) (monitor.Status, error) {
	return api.NewClient(l.Path("state")).Status(ctx)
}

// Process is a running program and all that it has printed.
type Process struct {
	cmd    *exec.Cmd
	exited chan struct{}

	mu     sync.Mutex
	output bytes.Buffer
}

// Spawn starts cmd. Its children may hold its output open after it has ended, and are not waited for.
func Spawn(cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = p, p, time.Second
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	tether(cmd.SysProcAttr)
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = cmd.Wait() // Wait reports the exit status.
		close(p.exited)
	}()
	return p, nil
}

func (p *Process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(data)
}

// Output is everything printed so far.
func (p *Process) Output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// Signal signals the process, if it is still there.
func (p *Process) Signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

// KillGroup kills the process, if it is still there, with the group that it leads, if any.
func (p *Process) KillGroup() {
	if !p.Exited() {
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL)
		p.Signal(syscall.SIGKILL)
	}
}

// Wait returns the exit status, or -1 if a signal ended the process.
func (p *Process) Wait() int {
	<-p.exited
	return p.cmd.ProcessState.ExitCode()
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Stop signals the process and waits for it.
func (p *Process) Stop(signal syscall.Signal) int {
	p.Signal(signal)
	return p.Wait()
}

// AwaitStatus waits until the daemon's state and reason include all the given words.
func (l *Lab) AwaitStatus(ctx context.Context, words ...string) (s monitor.Status, err error) {
	err = Await(ctx, func() (err error) {
		s, err = l.Status(ctx)
		if err == nil && slices.ContainsFunc(words, func(word string) bool { return word != string(s.State) && word != string(s.Reason) }) {
			err = errors.New("want " + strings.Join(words, ", ") + "; have " + string(s.State) + ", " + string(s.Reason) + ": " + s.Sentence)
		}
		return err
	})
	return s, err
}

// PID is the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }
