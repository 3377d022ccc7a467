package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"failover-monitor/internal/lab/expect"
)

func TestInitNeverOverwrites(t *testing.T) {
	r := newRig(t)
	config, env := r.Path("monitor.toml"), r.Path("monitor.env")
	before := read(t, config) + read(t, env)
	expect.Has(t, r.cli(1, "init"), "exists, so nothing was written")
	expect.Equal(t, read(t, config)+read(t, env), before)

	before = read(t, env)
	r.ok(os.Remove(config))
	expect.Has(t, r.cli(2, "check"), "write one with failover-monitor init")
	expect.Has(t, r.cli(0, "init"), "Kept "+env, "Wrote "+config)
	expect.Equal(t, read(t, env), before)

	link := r.Path("link.toml")
	r.ok(os.Symlink(r.Path("absent"), link))
	expect.Has(t, r.cli(1, "init", "--config", link), "exists")
	expect.Has(t, r.cli(2, "init", "--config", r.Path("new/monitor.env")), "would both be")
	expect.Has(t, r.cli(1, "init", "--config", config+"/below/monitor.toml"), "not a directory", "use sudo")
	r.cli(0, "init", "--config", r.Path("new/monitor.toml"))
	info, err := os.Stat(r.Path("new/monitor.env"))
	r.ok(err)
	expect.Equal(t, info.Mode().Perm(), 0o640)
}

func TestInitStartsFromEachExample(t *testing.T) {
	t.Parallel()
	run := func(status int, args ...string) string {
		cmd := exec.Command(binary, args...)
		cmd.Env = []string{}
		output, _ := cmd.CombinedOutput()
		expect.Has(t, fmt.Sprint("status ", cmd.ProcessState.ExitCode(), "\n", string(output)), fmt.Sprint("status ", status))
		return string(output)
	}
	list, completions := run(0, "init", "--list"), run(0, "__complete", "init", "--example", "")
	for path, example := range sources(t, repository+"/examples", ".toml") {
		name, dir := strings.TrimSuffix(filepath.Base(path), ".toml"), t.TempDir()
		expect.Has(t, list, name+" ")
		expect.Has(t, completions, name+"\t")
		expect.Has(t, run(2, "init", "--example", name[1:], "--config", dir+"/monitor.toml"), "no example", name)
		run(0, "init", "--example", name, "--config", dir+"/monitor.toml")
		_, sites, _ := strings.Cut(example, "[sites.")
		expect.Has(t, read(t, dir+"/monitor.toml"), "[sites."+sites)

		// It names hosts that are not ours, so a bad line keeps it from running.
		expect.OK(t, os.WriteFile(dir+"/monitor.toml", []byte("stop = 1\n"+read(t, dir+"/monitor.toml")), 0o600))
		problems := run(2, "check", "--config", dir+"/monitor.toml")
		expect.Has(t, problems, "is empty; give it a value in "+dir+"/monitor.env")
		expect.Lacks(t, problems, "is not set", "restore-job.yaml")
	}
}

// fillIn edits what init wrote in dir as a user would, so that it describes the lab.
func (r *rig) fillIn(dir string) {
	var edits []string
	for name, site := range map[string]string{"east": "helsinki", "west": "nuremberg"} {
		link := func(to string) string { return r.Links[site+"."+to].Address() }
		address := map[string]string{"east": r.east.Address, "west": r.west.Address}[name]
		edits = append(edits,
			"db."+name+".example.com/postgres?sslmode=verify-full", link("db")+"/postgres?sslmode=disable",
			"db."+name+".example.com:5432", link("db"),
			`context    = "`+name+`"`, `context = "`+site+`"`,
			`https://api.example.com/health",  connect = "`+address, `http://api.example.com/health", connect = "`+link("api"),
			`https://auth.example.com/health", connect = "`+address, `http://auth.example.com/health", connect = "`+link("auth"))
	}
	edits = append(edits,
		`"api.example.com", "auth.example.com"]`, fmt.Sprintf(`"api.example.com", "auth.example.com", "app.example.com"]`+"\nurl = %q", r.URL("cloudflare")+"/client/v4"),
		"https://vault.east.example.com", r.URL("helsinki.vault"),
		"[pagerduty]", fmt.Sprintf("[pagerduty]\nurl = %q", r.URL("pagerduty")),
		"[api]", fmt.Sprintf("[state]\ndir = \"../../var/lib/failover\"\nbreaker = \"failover-triggered\"\n[api]\nlisten = %q", r.Listen),
		`"20s"`, "\"3s\"\nrecheck = \"300ms\"")
	// An edit that missed would leave a real service's address in.
	for i := 0; i < len(edits); i += 2 {
		r.edit(dir+"/monitor.toml", edits[i], edits[i+1])
	}
	for name, value := range r.Env {
		r.edit(dir+"/monitor.env", "\n"+name+"=\n", "\n"+name+"="+value+"\n")
	}
}

func (r *rig) edit(path, old, fresh string) {
	r.t.Helper()
	text := read(r.t, path)
	expect.Has(r.t, text, old)
	r.ok(os.WriteFile(path, []byte(strings.Replace(text, old, fresh, 1)), 0o600))
}
