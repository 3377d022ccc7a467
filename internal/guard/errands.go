package guard

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/postmaster"
	"failover-monitor/internal/guard/rejoin"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lease"
)

const (
	// dryRunPatience allows for reading a day's WAL, and beginPatience for a busy systemd.
	dryRunPatience, beginPatience = 2 * time.Minute, 20 * time.Second
	launchEvery                   = time.Second
)

// errands hands each rejoin to another process, so that none can starve or crash the watcher.
type errands struct {
	config *Config
	opts   Options
	folder folder
	// planning holds a token while a dry run is going on.
	planning chan struct{}

	mu sync.Mutex
	// awaited is the attempt that has been launched, first at since and last at launched, and has not been seen to run.
	awaited         string
	since, launched lease.Time
}

func (e *errands) serve(w http.ResponseWriter, r *http.Request, attempt string) wire.Rejoin {
	if attempt != "" {
		return e.attempt(attempt)
	}
	control := http.NewResponseController(w)
	_, _ = control.SetReadDeadline(time.Time{}), control.SetWriteDeadline(time.Now().Add(dryRunPatience+time.Second))
	ctx, cancel := context.WithTimeout(r.Context(), dryRunPatience)
	defer cancel()
	return e.dryRun(ctx)
}

func failed(format string, args ...any) wire.Rejoin {
	return wire.Rejoin{State: wire.RejoinFailed, Error: fmt.Sprintf("%.900s", fmt.Sprintf(format, args...))}
}

// spawn starts this program, which reads the configuration afresh. It has none of the daemon's claim on the processor or on memory.
func (e *errands) spawn(ctx context.Context, prepare func(*exec.Cmd), args ...string) (*exec.Cmd, error) {
	cmd := exec.CommandContext(ctx, "/proc/self/exe", append(args, e.opts.Arguments...)...)
	cmd.Args[0], cmd.SysProcAttr = os.Args[0], postmaster.Tethered(syscall.SIGKILL)
	prepare(cmd)
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	const processGroup = 1
	_ = syscall.Setpriority(processGroup, cmd.Process.Pid, 0)
	_ = os.WriteFile(fmt.Sprintf("/proc/%d/oom_score_adj", cmd.Process.Pid), []byte("0"), 0)
	return cmd, nil
}

func (e *errands) dryRun(ctx context.Context) (answer wire.Rejoin) {
	select {
	case e.planning <- struct{}{}:
		defer func() { <-e.planning }()
	case <-ctx.Done():
		return failed("another dry run has not ended")
	}
	var output, complaint bytes.Buffer
	cmd, err := e.spawn(ctx, func(cmd *exec.Cmd) { cmd.Stdout, cmd.Stderr = &output, &complaint }, "rejoin", "--for-monitor", "--dry-run")
	if err == nil {
		err = cmd.Wait()
	}
	if ctx.Err() != nil {
		return failed("the dry run has not ended in time; try it on the host: failover-guard rejoin --dry-run")
	} else if err != nil || json.Unmarshal(output.Bytes(), &answer) != nil {
		answer = failed("the dry run has failed (%v): %s", err, strings.TrimSpace(complaint.String()))
		answer.Unready = answer.Error
	}
	return answer
}

func (e *errands) attempt(name string) wire.Rejoin {
	e.mu.Lock()
	defer e.mu.Unlock()
	// In this order, a rejoin that ends in between is not taken for one that was killed.
	busy, answer := rejoin.Busy(e.config.StateDir), wire.Rejoin{State: wire.RejoinRunning, Progress: "waiting for another rejoin on this host to end"}
	if last, _ := load[attempt](e.folder, attemptDocument); last != nil && last.Name == name {
		answer = last.Rejoin
	} else if !busy || e.awaited == name {
		answer.Progress = "beginning"
	}
	if busy || answer.State != wire.RejoinRunning {
		e.awaited = ""
		return answer
	}
	if e.awaited != name {
		e.awaited, e.since, e.launched = name, now(), 0
	} else if now()-e.since > beginPatience && now()-e.launched < beginPatience/2 {
		e.awaited = ""
		return failed("the rejoin does not begin; see journalctl -u failover-guard-rejoin, or the guard's own log")
	}
	if e.launched == 0 || now()-e.launched > launchEvery {
		e.launched = now()
		if err := e.launch(name); err != nil {
			return failed("cannot begin the rejoin: %s", err)
		}
	}
	return answer
}

func (e *errands) launch(name string) error {
	if err := breaker.Save(e.folder.Breaker, askedDocument, attempt{Name: name}); err != nil {
		return err
	}
	if e.opts.Log.Info("asked for a rejoin", "attempt", name); e.opts.Trigger != "" {
		return os.WriteFile(rejoinTrigger(e.opts.Trigger), nil, 0o600)
	}
	cmd, err := e.spawn(context.Background(), func(cmd *exec.Cmd) { cmd.Stdout, cmd.Stderr = os.Stderr, os.Stderr }, "rejoin", "--for-monitor")
	if err == nil {
		go func() { _ = cmd.Wait() }() // It has logged why.
	}
	return err
}
