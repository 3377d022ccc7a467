package e2e

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	expect.OK(t, err)
	return string(data)
}

func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	text, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd.Args, err, text)
	}
	return string(text)
}

const unitPath = repository + "/systemd/failover-monitor.service"

func TestTheUnit(t *testing.T) {
	t.Parallel()
	unit := read(t, unitPath)
	expect.Has(t, unit, "\nType=notify\n", "\nRestart=always\n", "\nUser=monitor\n", "\nWatchdogSec=", "/etc/failover/monitor.env\n", "\nStartLimitIntervalSec=0\n", "\nKillMode=mixed\n")

	// A daemon that has no socket, as while it waits for Vault, is still told to reload.
	service := exec.CommandContext(t.Context(), "sleep", "60")
	expect.OK(t, service.Start())
	reload := exec.Command(binary, captures(`ExecReload=/usr/bin/failover-monitor (.*)`, unit)[0], "--config", t.TempDir()+"/absent.toml")
	reload.Env = []string{"MAINPID=" + strconv.Itoa(service.Process.Pid)}
	expect.Has(t, reload.Run(), "exit status 1")
	expect.Has(t, service.Wait(), "hangup")

	path := filepath.Join(t.TempDir(), "failover-monitor.service")
	expect.OK(t, os.WriteFile(path, []byte(strings.ReplaceAll(unit, "/usr/bin/failover-monitor", binary)), 0o644))
	expect.Lacks(t, output(t, exec.Command("systemd-analyze", "verify", path)), "failover-monitor.service")
	// The threshold is in tenths, and a higher exposure fails the command.
	expect.Has(t, output(t, exec.Command("systemd-analyze", "security", "--offline=true", "--threshold=20", path)), "Overall exposure level")
}

// writablePaths returns what the unit may write to.
func writablePaths(t *testing.T) []string {
	unit := read(t, unitPath)
	return []string{captures(`ReadWritePaths=(.*)`, unit)[0], "/var/lib/" + captures(`StateDirectory=(.*)`, unit)[0]}
}

// confined prepares a command as ProtectSystem=strict would run it under root, with only the given paths writable.
// In a test run by root, it is also the service's user; otherwise it has just the mounts.
func (r *rig) confined(root string, writable []string, args ...string) *exec.Cmd {
	drop, unshare := "", "-mr"
	if os.Geteuid() == 0 {
		drop, unshare = `setpriv --clear-groups $(awk -F: '$1 == "monitor" { print "--reuid", $3, "--regid", $4 }' "$ROOT/etc/passwd")`, "-m"
	}
	script := `mount --bind "$ROOT" "$ROOT"; for path in $WRITABLE; do mount --bind "$ROOT$path" "$ROOT$path"; done
mount -o remount,bind,ro "$ROOT"; cd "$ROOT"; umask 077; exec ` + drop + ` "$@"`
	cmd := exec.CommandContext(r.ctx, "unshare", append([]string{unshare, "sh", "-ec", script, "sh"}, args...)...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "ROOT=" + root, "WRITABLE=" + strings.Join(writable, " ")}
	return cmd
}

// asRoot prepares a script that needs to be root, or to believe so.
func asRoot(script string, args ...string) *exec.Cmd {
	args = append([]string{"sh", "-ec", "umask 022; PATH=$PATH:/usr/sbin:/sbin; " + script, "sh"}, args...)
	if os.Geteuid() != 0 {
		args = append([]string{"env", "FAKEROOTDONTTRYCHOWN=1", "fakeroot"}, args...)
	}
	return exec.Command(args[0], args[1:]...)
}

func TestAFailoverUnderTheUnitsFileSystem(t *testing.T) {
	r := newRig(t, `"state"`, `"../../var/lib/failover"`)
	root, writable := r.Path("root"), writablePaths(t)
	config := root + "/etc/failover/monitor.toml"
	r.ok(os.Symlink(root+"/var/lib/failover", r.Path("state")))
	output(t, asRoot(`mkdir -p "$1/etc/failover"; cp "$2"/monitor.* "$2/kubeconfig" "$1/etc/failover"; cd "$3"
systemd-sysusers --root "$1" "$PWD/failover-monitor.sysusers"; systemd-tmpfiles --root "$1" --create "$PWD/failover-monitor.tmpfiles"`,
		root, r.Dir, repository+"/systemd"))
	r.daemon = r.spawn(r.confined(root, writable, binary, "--config", config))
	r.healthy()
	r.stop()

	// On a read-only disk it starts, pages, and changes nothing.
	r.destroy(r.east)
	r.daemon = r.spawn(r.confined(root, nil, binary, "--config", config))
	expect.Has(t, r.paged("cannot_record/held").Details["evidence"], "read-only file system")
	r.untouched()
	r.stop()

	r.daemon = r.spawn(r.confined(root, writable, binary, "--config", config))
	r.state("failed_over")
	expect.Has(t, read(t, root+"/etc/failover/failover-triggered"), "complete")
	r.stop()
	if os.Geteuid() == 0 {
		for _, attempt := range []string{`echo >>"$0"`, `rm -f "$0"`, `touch "$0.new"; mv -f "$0.new" "$0"`} {
			expect.Equal(t, r.spawn(r.confined(root, writable, "sh", "-ec", attempt, config)).Wait() != 0, true)
		}
		// What a command run with sudo writes, the service can read.
		r.wait(0, r.spawn(exec.CommandContext(r.ctx, binary, "--config", config, "pause", "--for", "1h", "--reason", "by root", "--yes")))
		expect.Has(t, r.wait(0, r.spawn(r.confined(root, writable, binary, "--config", config, "status"))), "by root")
	}
}

// underSystemd starts the daemon with a notification socket, and returns a function that waits for a message.
func (r *rig) underSystemd() func(part string) {
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: r.Path("notify")})
	r.ok(err)
	r.t.Cleanup(func() { _ = socket.Close() })
	messages := make(chan string, 10000)
	go func() {
		for buffer := make([]byte, 4096); ; {
			n, err := socket.Read(buffer)
			if err != nil {
				return
			}
			messages <- string(buffer[:n])
		}
	}()
	cmd := r.Command(r.ctx, "sh")
	cmd.Args = append([]string{"sh", "-c", `WATCHDOG_PID=$$ exec "$@"`, "sh", binary}, cmd.Args[1:]...)
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+r.Path("notify"), "WATCHDOG_USEC=300000")
	r.daemon = r.spawn(cmd)
	return func(part string) {
		r.t.Helper()
		for timeout := time.After(time.Minute); ; {
			select {
			case message := <-messages:
				if strings.Contains(message, part) {
					return
				}
			case <-timeout:
				r.t.Fatalf("systemd was never told %q", part)
			}
		}
	}
}

func TestSystemdIsKeptInformed(t *testing.T) {
	r := newRig(t)
	told := r.underSystemd()
	told("READY=1")
	told("WATCHDOG=1\nSTATUS=helsinki is healthy.")
	r.healthy()
	r.Cloudflare.Inject(standin.Hang, "POST", -1)
	r.destroy(r.east)
	for range 5 {
		told("WATCHDOG=1\nSTATUS=Failover from helsinki to nuremberg is at the step cloudflare")
	}
	r.stop()
	told("STOPPING=1")
}

func TestABadConfigurationPagesUnderSystemdAlone(t *testing.T) {
	r := newRig(t, "failures = 3", "failures = 0")
	r.cli(2)
	expect.Equal(t, r.PagerDuty.Count(""), 0)
	r.underSystemd()
	r.wait(2, r.daemon)
	expect.Has(t, r.paged("cannot_start").Details["evidence"], "detect.failures")
	r.ok(r.Configure())
	r.start()
	r.resolved("cannot_start")
}
