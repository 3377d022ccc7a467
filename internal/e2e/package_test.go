package e2e

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"failover-monitor/internal/lab/expect"
)

// packaged builds this machine's packages, and returns a function that finds one by a pattern.
// Call it before the test goes parallel, so that the compiler does not starve other tests' rounds.
func packaged(t *testing.T, version string) func(pattern string) string {
	dist := t.TempDir()
	output(t, exec.Command("make", "-C", repository, "package", "ARCHES="+runtime.GOARCH, "DIST="+dist, "VERSION="+version))
	return func(pattern string) string {
		found, err := filepath.Glob(dist + "/" + pattern)
		expect.OK(t, err)
		expect.Equal(t, len(found), 1)
		return found[0]
	}
}

func dpkg(t *testing.T, root string, args ...string) string {
	t.Helper()
	return output(t, asRoot(`root=$1; shift; mkdir -p "$root/etc" "$root/var/lib/dpkg"
dpkg --root "$root" --log /dev/null --force-script-chrootless --force-depends --path-include '*' "$@"`, append([]string{root}, args...)...))
}

// contents lists the files in the given folders under root, with their modes and checksums.
func contents(t *testing.T, root string, folders ...string) string {
	return output(t, exec.Command("sh", append([]string{"-ec",
		`cd "$0"; find "$@" -type f -printf '%p %m ' -exec sh -c 'cksum <"$0"' {} \; | LC_ALL=C sort`, root}, folders...)...))
}

func TestEveryWayToInstallGivesTheSameFiles(t *testing.T) {
	find, dir := packaged(t, "1.0.0"), t.TempDir()
	output(t, exec.Command("make", "-C", repository, "install", "DESTDIR="+dir+"/make", "VERSION=1.0.0"))
	output(t, asRoot(`cd "$1"; tar -xf "$2"; DESTDIR=tar failover-monitor-*/install`, dir, find("*monitor*.tar.gz")))
	dpkg(t, dir+"/deb", "--install", find("*monitor*.deb"))
	files := contents(t, dir+"/deb", "usr")
	expect.Has(t, files, "bin/failover-monitor 755", "system/failover-monitor.service 644", "completions/failover-monitor", "_failover-monitor",
		"failover-monitor.fish", "runbooks/holds.md", "examples/no-database.toml", "grants/postgres.sql")
	expect.Equal(t, contents(t, dir+"/make", "usr"), files)
	expect.Equal(t, contents(t, dir+"/tar", "usr"), files)
	expect.Has(t, read(t, dir+"/deb/etc/passwd"), "monitor:")
	// Even root stages nothing but our files.
	expect.Equal(t, output(t, exec.Command("ls", "-A", dir+"/tar"))+output(t, exec.Command("ls", "-A", dir+"/make")), "usr\nusr\n")
	inRPM := output(t, exec.Command("rpm", "--dbpath", dir+"/rpm", "--query", "--list", "--scripts", "--package", find("*monitor*.rpm")))
	expect.Has(t, inRPM, append(captures(`(?m)^(\S+)`, files), "systemd-sysusers")...)
	output(t, exec.Command("sh", "-ec", `cd "$(dirname "$0")"; sha256sum --check "$0"`, find("SHA256SUMS")))

	program, err := elf.Open(dir + "/deb/usr/bin/failover-monitor")
	expect.OK(t, err)
	defer program.Close()
	expect.Equal(t, slices.ContainsFunc(program.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }), false)
	manual := output(t, exec.Command("man", "--warnings", "--local-file", dir+"/deb/usr/share/man/man1/failover-monitor.1.gz"))
	expect.Has(t, manual, "cluster transfer", "--without-cluster", "/etc/failover/failover-triggered")
	expect.Lacks(t, manual, "warning:")
	for path, text := range sources(t, dir+"/deb/usr", ".md") {
		linksLeadSomewhere(t, path, text)
	}
	t.Run("the guard", func(t *testing.T) { guardsPackages(t, find) })
}

func guardsPackages(t *testing.T, find func(string) string) {
	dir := t.TempDir()
	root, units := dir+"/deb", dir+"/deb/usr/lib/systemd/system/"
	output(t, exec.Command("make", "-C", repository, "install-guard", "DESTDIR="+dir+"/make", "VERSION=1.0.0"))
	output(t, asRoot(`cd "$1"; tar -xf "$2"; DESTDIR=tar failover-guard-*/install
mkdir -p deb/etc; echo postgres:x:70:70::/:/bin/sh >deb/etc/passwd; echo postgres:x:70: >deb/etc/group; echo root:x:0:0::/:/bin/sh >>deb/etc/passwd`, dir, find("*guard*.tar.gz")))
	expect.Has(t, dpkg(t, root, "--install", find("*guard*.deb")), "not started", "failover-guard init")
	files := contents(t, root, "usr")
	expect.Has(t, files, "bin/failover-guard 755", "bash-completion/completions/failover-guard", "zsh/vendor-completions/_failover-guard",
		"zsh/site-functions/_failover-guard", "fish/vendor_completions.d/failover-guard.fish", "failover-guard-start.path", "failover-guard-rejoin.path", "grants/rejoin.sql", "postgresql@.service.d/failover-guard.conf", "postgresql-.service.d/", "docs/guard.md")
	expect.Lacks(t, files, "bin/failover-monitor")
	expect.Equal(t, contents(t, dir+"/make", "usr"), files)
	expect.Equal(t, contents(t, dir+"/tar", "usr"), files)
	expect.Has(t, output(t, exec.Command("rpm", "--dbpath", dir+"/rpm", "--query", "--list", "--package", find("*guard*.rpm"))), captures(`(?m)^(\S+)`, files)...)
	manual := output(t, exec.Command("man", "--warnings", "--local-file", root+"/usr/share/man/man1/failover-guard.1.gz"))
	expect.Has(t, manual, "override", "permit", "rejoin", "/etc/failover-guard/guard.toml")
	expect.Lacks(t, manual, "warning:")

	// Until it has had a lease, it keeps no server from starting.
	program, config := root+"/usr/bin/failover-guard", root+"/etc/failover-guard/guard.toml"
	output(t, exec.Command(program, "init", "--config", config))
	expect.OK(t, os.WriteFile(config, []byte("state_dir = \"state\"\n"+read(t, config)), 0o640))
	output(t, exec.Command(program, "permit", "--config", config))
	expect.Has(t, output(t, exec.Command(program, "validate", "--without-secrets", config)), "is valid", "token")
	expect.Has(t, output(t, exec.Command(program, "version")), "version 1.0.0\ncommit ")
	refusal, err := exec.Command(program, "--config", config).CombinedOutput()
	expect.Has(t, err, "exit status 2")
	expect.Has(t, string(refusal), "GUARD_TOKEN is empty", "cert_file")

	output(t, exec.Command("sh", "-ec", `sed -i "s|/usr/bin/failover-guard|$0|" "$1"*.service "$1"*/*.conf
printf '[Service]\nExecStart=/bin/true\n' >"$1/postgresql-16.service"`, program, units))
	verified := output(t, exec.Command("systemd-analyze", "verify", "--man=no", units+"failover-guard.service", units+"failover-guard-start.path",
		units+"failover-guard-rejoin.path", units+"failover-guard-rejoin.service", units+"postgresql-16.service"))
	expect.Lacks(t, verified, "failover-guard")
	output(t, exec.Command("systemd-analyze", "security", "--offline=true", "--threshold=20", units+"failover-guard.service"))
	expect.Has(t, read(t, units+"failover-guard.service"), "\nUser=postgres\n", "\nWatchdogSec=")
	expect.Lacks(t, read(t, units+"failover-guard.service"), "\nRemoveIPC")
}

// The README's way from an empty machine to a failover, and on through an upgrade and a removal.
func TestTheDebianPackage(t *testing.T) {
	first, second := packaged(t, "1.0.0")("*monitor*.deb"), packaged(t, "1.0.1")("*monitor*.deb")
	r := newRig(t)
	root := r.Path("root")
	etc, program := root+"/etc/failover", root+"/usr/bin/failover-monitor"
	config := etc + "/monitor.toml"
	asMonitor := func(args ...string) *exec.Cmd {
		return r.confined(root, writablePaths(t), append([]string{program, "--config", config}, args...)...)
	}
	expect.Has(t, dpkg(t, root, "--install", first), "not started", "failover-monitor init")
	_, err := os.Stat(root + "/etc/systemd")
	expect.Has(t, err, "no such file") // Nothing is enabled.
	r.ok(os.Symlink(root+"/var/lib/failover", r.Path("state")))

	output(t, exec.Command(program, "init", "--config", config))
	output(t, asRoot(`install -m 640 -g "$(stat -c %g "$2")" "$1" "$2"`, r.Path("kubeconfig"), etc))
	expect.Has(t, r.wait(2, r.spawn(asMonitor("check"))), "CF_API_TOKEN is empty", "CF_ZONE_ID is empty", "VAULT_ADDR is empty", "VAULT_ROLE_ID is empty",
		"VAULT_SECRET_ID is empty", "PAGERDUTY_KEY is empty", "SLACK_WEBHOOK is empty", "PG_PASSWORD is empty")
	r.fillIn(etc)
	expect.Has(t, r.wait(0, r.spawn(asMonitor("check"))), "the mode is observe", "Ready to fail over from east to west")
	expect.Has(t, r.wait(0, r.spawn(asMonitor("--dry-run", "--simulate-failure"))), "every step is ready")
	r.daemon = r.spawn(asMonitor())
	r.healthy()
	r.destroy(r.east)
	r.paged("observe_only")
	r.untouched()

	r.edit(config, `mode = "observe"`, `mode = "auto"`)
	r.stop()
	r.daemon = r.spawn(asMonitor())
	r.state("failed_over")
	r.ok(r.insert(r.west))
	expect.Equal(t, r.ViaDNS(), r.west)
	r.stop()

	kept := contents(t, root, "etc/failover", "var/lib/failover")
	expect.Has(t, kept, "monitor.toml 640", "monitor.env 640", "failover-triggered", "/run-")
	for _, args := range [][]string{{"--install", second}, {"--remove", "failover-monitor"}, {"--install", first}, {"--purge", "failover-monitor"}} {
		dpkg(t, root, args...)
		expect.Equal(t, contents(t, root, "etc/failover", "var/lib/failover"), kept)
		if _, err := os.Stat(program); args[0] != "--install" {
			expect.Has(t, err, "no such file")
			continue
		}
		expect.Has(t, args[1], strings.Fields(output(t, exec.Command(program, "--version")))[2])
		expect.Has(t, r.wait(0, r.spawn(asMonitor("status"))), "failed_over", "LATCHED")
		expect.Has(t, r.wait(0, r.spawn(asMonitor("history"))), "complete")
	}
}
