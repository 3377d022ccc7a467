package rejoin

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"failover-monitor/internal/guard/postmaster"
)

// tools runs PostgreSQL's programs.
type tools struct {
	bin    string
	server *postmaster.Server
	// scratch is emptied before and after each run. Only the owner may enter it.
	scratch  string
	progress func(string)
	// ahead has the settings that are being read before they are needed.
	ahead map[string]func() (string, error)
}

func (t tools) has(program string) bool {
	_, err := exec.LookPath(filepath.Join(t.bin, program))
	return err == nil
}

// lack fails if one of the programs is missing.
func (t tools) lack(programs ...string) error {
	for _, program := range programs {
		if !t.has(program) {
			return Unready{fmt.Errorf("%s has no %s; install it, or correct bin_dir", t.bin, program)}
		}
	}
	return nil
}

// marker is in the environment of every program that we run, and of all that those fork.
func (t tools) marker() string { return "FAILOVER_GUARD_REJOIN=" + t.scratch }

// command prepares a program that speaks English, has no terminal, and ends with us.
func (t tools) command(arguments ...string) *exec.Cmd {
	if !filepath.IsAbs(arguments[0]) {
		arguments[0] = filepath.Join(t.bin, arguments[0])
	}
	cmd := postmaster.Command(arguments, postmaster.Habits{})
	cmd.Env = append(slices.DeleteFunc(cmd.Env, func(v string) bool { return strings.HasPrefix(v, "LC_ALL=") }), "LC_MESSAGES=C", t.marker())
	cmd.SysProcAttr = postmaster.Tethered(syscall.SIGKILL)
	return cmd
}

// endStrays ends what a rejoin that was killed has left running, such as the half of pg_basebackup that streams.
func (t tools) endStrays() {
	for again := true; again; {
		again = false
		for _, name := range names("/proc") {
			pid, err := strconv.Atoi(name)
			if err != nil || pid == os.Getpid() {
				continue
			}
			if env, _ := os.ReadFile("/proc/" + name + "/environ"); slices.Contains(strings.Split(string(env), "\x00"), t.marker()) && syscall.Kill(pid, syscall.SIGKILL) == nil {
				again = true
				time.Sleep(tick)
			}
		}
	}
}

// readAhead reads settings while other work goes on, since each takes a run of the program postgres. The returned function waits for that.
func (t *tools) readAhead(settings []string) (wait func()) {
	plain, ahead := *t, map[string]func() (string, error){}
	for _, name := range settings {
		ahead[name] = sync.OnceValues(func() (string, error) { return plain.setting(name) })
	}
	var reading sync.WaitGroup
	reading.Go(func() {
		for _, name := range settings {
			_, _ = ahead[name]() // Whoever asks gets the error.
		}
	})
	t.ahead = ahead
	return reading.Wait
}

// setting returns the value that the server's configuration gives, in the setting's own unit.
func (t tools) setting(name string) (string, error) {
	if read := t.ahead[name]; read != nil {
		return read()
	}
	cmd := t.command(append([]string{"postgres", "-C", name}, t.server.Options()...)...)
	var complaint strings.Builder
	cmd.Stderr = &complaint
	text, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("cannot read this server's configuration: %w: %s", err, strings.TrimSpace(complaint.String()))
	}
	return strings.TrimSuffix(string(text), "\n"), nil
}

var progressLine = regexp.MustCompile(`^\s*(\d+)/(\d+) kB \((\d+)%\)`)

// run runs a program that copies, and passes its progress on.
func (t tools) run(ctx context.Context, doing string, cmd *exec.Cmd) error {
	t.progress(doing)
	output, input := io.Pipe()
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = input, input, time.Second
	if err := cmd.Start(); err != nil {
		return err
	}
	kill := func() { _ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	defer context.AfterFunc(ctx, kill)()
	ended := make(chan error, 1)
	go func() {
		ended <- cmd.Wait()
		_ = input.Close()
	}()
	var last []string
	for lines := bufio.NewScanner(output); lines.Scan(); {
		if found := progressLine.FindStringSubmatch(lines.Text()); found != nil {
			total, _ := strconv.ParseInt(found[2], 10, 64)
			t.progress(fmt.Sprintf("%s: %s%% of %s", doing, found[3], size(total<<10)))
		} else {
			last = append(last[max(0, len(last)-2):], lines.Text())
		}
	}
	_, _ = io.Copy(io.Discard, output)
	if err := <-ended; err != nil {
		kill() // What it has forked.
		if ctx.Err() != nil {
			return ctx.Err()
		}
		return fmt.Errorf("%s: %w: %s", filepath.Base(cmd.Path), err, strings.Join(last, "; "))
	}
	return nil
}

const tick = 10 * time.Millisecond

// await asks until the answer is yes, or an error. It asks less often as time goes by.
func await(ctx context.Context, done func() (bool, error)) error {
	for began := time.Now(); ; {
		if ok, err := done(); ok || err != nil {
			return err
		}
		select {
		case <-time.After(min(tick+time.Since(began)/50, time.Second)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// tail returns the last lines of a log, on one.
func tail(path string) string {
	file, err := os.Open(path)
	if err != nil {
		return ""
	}
	defer file.Close()
	_, _ = file.Seek(-2048, io.SeekEnd) // A shorter one is read from its start.
	text, _ := io.ReadAll(io.LimitReader(file, 2048))
	lines := strings.Split(strings.TrimSpace(string(text)), "\n")
	return strings.Join(lines[max(0, len(lines)-4):], "; ")
}
