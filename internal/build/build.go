// Package build says which sources a program was built from.
package build

import (
	"cmp"
	"runtime"
	"runtime/debug"
	"strings"
)

// commit is set by the linker, because Go records none in a git worktree.
var commit = ""

// Info describes this build.
type Info struct {
	Version string `json:"version"`
	// Commit is empty if it was not recorded.
	Commit   string `json:"commit"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

// Describe takes the version that the linker has set. Without one, it makes one from what Go has recorded.
func Describe(linked string) Info {
	module, settings := "", map[string]string{}
	if recorded, ok := debug.ReadBuildInfo(); ok {
		module = recorded.Main.Version
		for _, setting := range recorded.Settings {
			settings[setting.Key] = setting.Value
		}
	}
	info := Info{Version: linked, Commit: cmp.Or(commit, settings["vcs.revision"]), Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH}
	if linked != "" {
		return info
	}
	release, known := strings.CutPrefix(strings.TrimSuffix(module, "+dirty"), "v")
	short := info.Commit[:min(7, len(info.Commit))]
	switch {
	case !known && short == "":
		info.Version = "0.0.0+unknown"
	case !known:
		info.Version = "0.0.0+g" + short
	case strings.Contains(release, short): // Between tags, Go's version has the commit.
		info.Version = release
	default:
		info.Version = release + "+g" + short
	}
	if settings["vcs.modified"] == "true" {
		info.Version += ".dirty"
	}
	return info
}
