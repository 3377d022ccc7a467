package rejoin_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"failover-monitor/internal/guard"
	"failover-monitor/internal/guard/rejoin"
	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/scrub"
	"failover-monitor/internal/tomlfile"
)

// stepsVariable makes this program a rejoin that is killed at a step, counted from the first at which the journal has a stage, or a file is there.
const stepsVariable = "REJOIN_STEPS"

func rejoinAndDie() {
	c, err := guard.Load(tomlfile.Source{Program: "guard", Path: "guard.toml", Scrubber: &scrub.Scrubber{}})
	if err != nil {
		panic(err)
	}
	local, _ := guard.Open(c, "")
	job := local.Job("")
	job.Say, job.Progress = func(line string) { fmt.Println(line) }, func(string) {}
	stage, count, _ := strings.Cut(os.Getenv(stepsVariable), ":")
	left, _ := strconv.Atoi(count)
	job.OnStep(func() {
		if stage == "" || stageOf(c.DataDir) == stage || exists(stage) {
			if stage, left = "", left-1; left == 0 {
				_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
				select {}
			}
		}
	})
	if err := rejoin.Run(context.Background(), job); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
	os.Exit(0)
}

func stageOf(data string) string {
	text, _ := os.ReadFile(filepath.Join(data, "failover-guard.work", "journal.json"))
	_, rest, _ := strings.Cut(string(text), `"stage": "`)
	stage, _, _ := strings.Cut(rest, `"`)
	return stage
}

// killAt reports whether the rejoin came as far as that step. If so, it sees that no start gives a primary.
func (p *pair) killAt(site *lab.Site, stage string, step int) bool {
	p.t.Helper()
	if program := site.Guard.Path("rejoin.test"); !exists(program) && os.Link(os.Args[0], program) != nil {
		p.ok(exec.Command("cp", os.Args[0], program).Run())
	}
	process, err := site.Postgres.Spawn(fmt.Sprintf("unset PGDATA PGPORT PGPASSWORD; %s=%s:%d exec ./rejoin.test", stepsVariable, stage, step))
	p.ok(err)
	status := process.Wait()
	if status > 0 {
		p.t.Fatalf("before step %d of %q:\n%s", step, stage, process.Output())
	}
	if status < 0 && p.neverWritable(site) {
		p.ok(site.Postgres.Crash(p.ctx))
	} else if status < 0 && !exists(p.data(site, "global")) {
		expect.Has(p.t, p.guard(site, 1, "permit"), "unfinished")
	}
	return status < 0
}

func (p *pair) rescues(site *lab.Site) []string {
	folders, _ := filepath.Glob(site.Guard.Path("guard/rescue-*"))
	return folders
}

func TestKilledAtEachStepOfARewindAndAfterASwitchover(t *testing.T) {
	p := newPair(t)
	first := p.failOver(p.east, 3)
	// The steps that undo the last attempt count too, so a kill also falls among those.
	for _, step := range []int{1, 2, 3, 2, 9, 3, 20} {
		expect.Equal(t, p.killAt(p.east, "", step), true)
		expect.Equal(t, exists(p.east.Guard.Path("guard/rescue.json")), false)
	}
	expect.Equal(t, p.killAt(p.east, "data/failover-guard.work/old/postmaster.pid", 1), true)
	expect.Equal(t, p.killAt(p.east, "guard/rescue.json", 1), true)
	expect.Equal(t, p.killAt(p.east, "placing", 1), true)
	for p.killAt(p.east, "placing", 4) && stageOf(p.data(p.east, "")) != "" { //nolint:revive // Each attempt gets further.
	}
	for step := 1; step < 5; step++ { // As it is configured and started.
		p.killAt(p.east, "", step)
	}
	p.rejoin(p.east)
	expect.Equal(t, len(p.rescues(p.east)), 1)
	expect.Equal(t, p.rescued("Saved in "+p.rescues(p.east)[0]+":"), orders(first, 3))
	kept, _ := filepath.Glob(p.east.Guard.Path("*before-rejoin*"))
	expect.Equal(t, len(kept), 0)

	p.switchOver(p.west)
	p.ok(p.west.Postgres.Crash(p.ctx))
	for step := 1; step <= 5 && p.killAt(p.west, "", step); step++ {
		expect.Equal(t, len(p.rescues(p.west)), 0)
	}
	p.rejoin(p.west)
}

func TestKilledAtEachStepOfABaseBackup(t *testing.T) {
	p := newPair(t)
	p.addTablespace()
	p.cut(p.east)
	p.sql(p.east, "INSERT INTO spaced VALUES (2)", "CREATE TABLE lost AS SELECT 7 AS n")
	p.failOver(p.east, 1)

	// The rejoin alone is killed, and half of pg_basebackup streams on.
	undo := p.wrap(p.east, "pg_basebackup", `(exec sleep 600) & echo $! >../stray; "$real" "$@"; kill -9 $PPID; sleep 600`)
	p.guard(p.east, -1, "rejoin", "--yes")
	undo()
	expect.Equal(t, p.neverWritable(p.east), false)
	expect.Equal(t, p.killAt(p.east, "retiring", 1), true)
	p.shell(p.east, `! grep -q sleep "/proc/$(cat stray)/cmdline"`)
	for p.killAt(p.east, "", 3) && stageOf(p.data(p.east, "")) != "" { //nolint:revive // Each attempt gets further.
	}
	p.rejoin(p.east)
	expect.Equal(t, p.show(p.east, "SELECT sum(n) FROM spaced"), "1")
	kept, _ := filepath.Glob(p.east.Guard.Path("data.before-rejoin-*"))
	expect.Equal(t, []int{len(kept), len(p.rescues(p.east))}, []int{1, 1})
	expect.Equal(t, p.readKept(p.east, kept[0], "SELECT sum(n) FROM (TABLE spaced UNION ALL TABLE lost) t"), "10")
}
