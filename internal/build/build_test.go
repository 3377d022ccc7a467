package build

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"failover-monitor/internal/lab/expect"
)

// The project's own Makefile builds a tiny program in a repository of its own.
func TestABuildReportsItsCommit(t *testing.T) {
	dir := t.TempDir()
	project, err := filepath.Abs("../..")
	expect.OK(t, err)
	run := func(script string) string {
		t.Helper()
		cmd := exec.Command("sh", "-ec", `export GIT_CONFIG_GLOBAL=/dev/null GOFLAGS=-trimpath CGO_ENABLED=0 MAKEFLAGS=; unset VERSION
git() { command git -c user.name=test -c user.email=test@example.com "$@"; }
plain() { go build -o bin/ ./cmd/tiny && bin/tiny; }
made() { make -s program PROGRAMS=tiny && bin/tiny; }
`+script, project)
		cmd.Dir = dir
		text, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", script, err, text)
		}
		return strings.TrimSpace(string(text))
	}
	commit := run(`mkdir -p clone/cmd/tiny; (cd "$0"; cp --parents .gitignore Makefile packaging/version internal/build/build.go "$OLDPWD/clone"); cd clone
grep -E '^(module|go) ' "$0/go.mod" >go.mod
echo 'package main; import "failover-monitor/internal/build"; var version = ""; func main() { b := build.Describe(version); println(b.Version, b.Commit) }' >cmd/tiny/main.go
git init -q; git add .; git commit -qm first; git rev-parse HEAD`)
	short := commit[:7]

	untagged := run("cd clone; plain")
	expect.Has(t, strings.Fields(untagged)[0], short)
	expect.Lacks(t, untagged, "devel", "dirty")
	expect.Equal(t, run("cd clone; made"), "0.0.0+1.g"+short+" "+commit)
	expect.Equal(t, run("cd clone; git tag v1.2.0; plain"), "1.2.0+g"+short+" "+commit)
	expect.Equal(t, run("cd clone; git worktree add -q ../worktree; cd ../worktree; made"), "1.2.0 "+commit)
	expect.Lacks(t, run("cd worktree; plain"), "devel")
	expect.Equal(t, run("cd worktree; echo >>go.mod; made"), "1.2.0.dirty "+commit)
	expect.Equal(t, run("cd clone; echo >>go.mod; plain"), "1.2.0+g"+short+".dirty "+commit)
	expect.Equal(t, run("cd clone; rm -rf .git; plain"), "0.0.0+unknown")
}
