package tomlfile

import (
	"fmt"
	"maps"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"failover-monitor/internal/envfile"
	"failover-monitor/internal/scrub"
)

var (
	// libraryName matches the variables that the drivers, the SDKs and their plugins read for themselves.
	libraryName = regexp.MustCompile(`^(PG[A-Z]|AWS_|SSL_CERT_|PATH$|HOME$|(?i:(https?|no)_proxy$))`)
	// meantName finds a name that a line seems to set, however it is written.
	meantName = regexp.MustCompile(`(?m)^[^\w#;\n]*(?:(?i:export|set|setenv|env)[^\w\n]+)?(\w+)`)
	// pathName matches those that name a secret's file, and are no secret.
	pathName = regexp.MustCompile(`FILE$|^PGSSLKEY$`)
)

// Environment is the env file as it was when the process took it in.
type Environment struct {
	source Source
	file   map[string]envfile.Value
	// Warnings says where this process does not see what the service would.
	Warnings []string
}

// Adopt puts the env file's variables into the process's environment, as systemd does for the service, because libraries
// look there. A variable that is set already stays. It must be called once, before anything connects.
// A file that cannot be read is left for Load to report.
func (s *Source) Adopt() *Environment {
	e := &Environment{source: *s}
	if x, err := s.environment(); err == nil {
		e.file = x.env
	}
	adopted, trusted := map[string]bool{}, s.ownsEnvFile()
	for _, name := range slices.Sorted(maps.Keys(e.file)) {
		inFile := e.file[name]
		value, set := os.LookupEnv(name)
		if !set && trusted {
			adopted[name] = os.Setenv(name, inFile.Text) == nil
		}
		guardVariable(s.Scrubber, name, inFile.Text)
		switch {
		case !libraryName.MatchString(name):
		case set && value != inFile.Text:
			e.warnf("%s in the environment hides the one in %s, which the service uses; to see what it sees, run this with env -u %[1]s", name, s.EnvPath())
		case !set && !trusted:
			e.warnf("%s is not taken from %s, which belongs to another user than the configuration; give the file to root", name, s.EnvPath())
		case strings.ContainsAny(inFile.Text, "\u00a0\u200b\u202f\ufeff\u201c\u201d\u2018\u2019"):
			e.warnf("on line %d of %s, the value of %s has a curly quote, or a no-break or invisible space; retype it", inFile.Line, s.EnvPath(), name)
		case inFile.Comment:
			e.warnf("on line %d of %s, the # after the value of %s becomes part of it; move the comment to its own line", inFile.Line, s.EnvPath(), name)
		}
	}
	e.warnOfSkippedLines()
	for _, entry := range os.Environ() {
		if name, value, _ := strings.Cut(entry, "="); libraryName.MatchString(name) {
			guardVariable(s.Scrubber, name, value)
		}
	}
	// What came from the file must not hide the file's newer values from a reload.
	s.Getenv = func(name string) (string, bool) {
		if adopted[name] {
			return "", false
		}
		return os.LookupEnv(name)
	}
	return e
}

// warnOfSkippedLines covers what no ${...} would report as missing, such as a PGSSLMODE that is not in force.
func (e *Environment) warnOfSkippedLines() {
	text, _ := readText(e.source.EnvPath())
	for _, meant := range meantName.FindAllStringSubmatch(text, -1) {
		if _, set := e.file[meant[1]]; e.file != nil && !set && libraryName.MatchString(meant[1]) {
			e.warnf("the line for %s in %s sets nothing; retype it as %[1]s=value", meant[1], e.source.EnvPath())
		}
	}
}

func (e *Environment) warnf(format string, args ...any) {
	e.Warnings = append(e.Warnings, fmt.Sprintf(format, args...))
}

// Outdated names the libraries' variables that have changed in the file since. Only a restart takes those in.
func (e *Environment) Outdated() (names []string) {
	x, err := e.source.environment()
	if err != nil {
		return nil
	}
	for _, name := range slices.Concat(slices.Collect(maps.Keys(e.file)), slices.Collect(maps.Keys(x.env))) {
		if libraryName.MatchString(name) && e.file[name].Text != x.env[name].Text {
			names = append(names, name)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(names)))
}

// ownsEnvFile reports whether the env file is root's, ours or that of the configuration's owner. The service's user can
// create one in its folder, and a variable can name a program, which a command under sudo would then run as root.
func (s Source) ownsEnvFile() bool {
	var env, config syscall.Stat_t
	if syscall.Stat(s.EnvPath(), &env) != nil || syscall.Stat(s.Path, &config) != nil {
		return false
	}
	return env.Uid == 0 || env.Uid == config.Uid || int(env.Uid) == os.Geteuid()
}

// guardVariable registers the secret in a variable, which may be a proxy's password, with the scrubber.
func guardVariable(scrubber *scrub.Scrubber, name, value string) {
	if libraryName.MatchString(name) && secretName.MatchString(name) && !pathName.MatchString(name) {
		scrubber.Add(value)
	}
	if !strings.Contains(value, "://") {
		value = "http://" + value // A proxy needs no scheme.
	}
	if u, err := url.Parse(value); err == nil {
		password, _ := u.User.Password()
		scrubber.Add(password)
	}
}
