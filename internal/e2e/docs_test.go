package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"failover-monitor/internal/lab/expect"
)

// sources returns the files under dir with the given ending, by path, without what has been built.
func sources(t *testing.T, dir, ending string) map[string]string {
	files := map[string]string{}
	expect.OK(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if path == repository+"/bin" || path == repository+"/dist" {
			return fs.SkipDir
		}
		if strings.HasSuffix(path, ending) {
			files[path] = read(t, path)
		}
		return err
	}))
	return files
}

func captures(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func leadsSomewhere(t *testing.T, dir, link string) {
	t.Helper()
	path, anchor, _ := strings.Cut(link, "#")
	_, err := os.Stat(filepath.Join(dir, path))
	expect.OK(t, err)
	if anchor != "" {
		headings := strings.Join(captures(`(?m)^#+( .*\n)`, read(t, filepath.Join(dir, path))), "#")
		expect.Has(t, "#"+strings.ToLower(strings.NewReplacer(" ", "-", ",", "", "'", "", ":", "").Replace(headings)), "#-"+anchor+"\n")
	}
}

func linksLeadSomewhere(t *testing.T, path, text string) {
	t.Helper()
	for _, link := range captures(`\]\(([^):]+)\)`, text) {
		if link[0] == '#' {
			link = filepath.Base(path) + link
		}
		leadsSomewhere(t, filepath.Dir(path), link)
	}
}

func TestDocsLeadToThingsThatExist(t *testing.T) {
	var tests strings.Builder
	for _, text := range sources(t, repository, "_test.go") {
		tests.WriteString(strings.Join(captures(`func ((?:Test|Benchmark)\w+\()`, text), " "))
	}
	for path, text := range sources(t, repository, ".md") {
		linksLeadSomewhere(t, path, text)
		for _, test := range captures("`((?:Test|Benchmark)\\w+)`", text) {
			expect.Has(t, tests.String(), test+"(")
		}
		for _, scenario := range captures("`([a-z-]+\\.txt)`", text) {
			if scenario != "report.txt" { // That is a rescue's.
				leadsSomewhere(t, repository+"/testdata/scenarios", scenario)
			}
		}
	}
}

func TestEveryKeyAndPageIsDocumented(t *testing.T) {
	reference := read(t, repository+"/docs/configuration.md") + read(t, repository+"/docs/steps.md") + read(t, repository+"/docs/cluster.md") +
		read(t, repository+"/docs/guard.md")
	reference = strings.ReplaceAll(reference, "```", "")
	words := " " + strings.Join(captures(`(\w+)`, strings.Join(captures("`([^`]+)`", reference), " ")), " ") + " "
	for path, text := range sources(t, repository, ".go") {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		for _, key := range captures(`toml:"(\w+)"`, text) {
			expect.Has(t, words, " "+key+" ")
		}
		for _, runbook := range captures(`"([a-z-]+\.md(?:#\w+)?)"`, text) {
			leadsSomewhere(t, repository+"/runbooks", runbook)
		}
	}
	runbooks := read(t, repository+"/runbooks/holds.md") + read(t, repository+"/runbooks/faults.md") + "## healthy\n## counting\n## confirmed\n## two_writable\n"
	for _, reason := range captures(`Reason = "(\w+)"`, read(t, repository+"/internal/decide/verdict.go")) {
		expect.Has(t, runbooks, "## "+reason+"\n")
	}
}
