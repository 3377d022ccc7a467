// Package starter makes the files that init writes.
package starter

import (
	_ "embed"
	"fmt"
	"io/fs"
	"regexp"
	"slices"
	"strings"

	"failover-monitor/examples"
	"failover-monitor/internal/tomlfile"
)

var (
	//go:embed monitor.toml
	plain string
	// variables has a heading, and then a paragraph for each variable of any example.
	//go:embed monitor.env
	variables string
)

const (
	heading = "# Replace every example name and address, then run: sudo -u monitor failover-monitor check\n#\n"
	// observing stands in for an example's mode, so that nothing acts on a configuration that is half edited.
	observing = "# \"observe\" pages and changes nothing. Once you trust it, use $1, as the example does.\nmode    = \"observe\""
)

// Example is one that init can start from.
type Example struct{ Name, Summary, text string }

// Examples returns them in order of name.
func Examples() (all []Example) {
	files, _ := fs.Glob(examples.Files, "*.toml")
	for _, file := range files {
		text, _ := examples.Files.ReadFile(file)
		sentence, _, _ := strings.Cut(string(text), ".\n")
		all = append(all, Example{strings.TrimSuffix(file, ".toml"), strings.ReplaceAll(strings.TrimPrefix(sentence, "# "), "\n#", "") + ".", string(text)})
	}
	return all
}

// From returns the files for an example, or for "" the plain ones.
func From(name string) (tomlfile.Starter, error) {
	if name == "" {
		return files(plain), nil
	}
	var names []string
	for _, e := range Examples() {
		if e.Name == strings.TrimSuffix(name, ".toml") {
			return files(heading + regexp.MustCompile(`(?m)^mode *= ("\w+").*`).ReplaceAllString(e.text, observing)), nil
		}
		names = append(names, e.Name)
	}
	return tomlfile.Starter{}, fmt.Errorf("there is no example %q; %s", name, tomlfile.Suggest(name, names))
}

func files(config string) tomlfile.Starter {
	s := tomlfile.Starter{Config: []byte(config), Others: map[string][]byte{}}
	live := regexp.MustCompile(`(?m)^\s*#.*`).ReplaceAllString(config, "")
	paragraphs := strings.Split(strings.TrimSpace(variables), "\n\n")
	env := []string{paragraphs[0]}
	for _, use := range regexp.MustCompile(`\$\{(\w+)(?:\}|:-)`).FindAllStringSubmatch(live, -1) {
		paragraph := use[1] + "="
		if i := slices.IndexFunc(paragraphs, func(p string) bool { return strings.HasSuffix(p, "\n"+paragraph) }); i >= 0 {
			paragraph = paragraphs[i]
		}
		if !slices.Contains(env, paragraph) {
			env = append(env, paragraph)
		}
	}
	s.Env = []byte(strings.Join(env, "\n\n") + "\n")
	manifests, _ := fs.Glob(examples.Files, "*.yaml")
	for _, file := range manifests {
		if strings.Contains(live, `"`+file+`"`) {
			s.Others[file], _ = examples.Files.ReadFile(file)
		}
	}
	return s
}
