package exec

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"failover-monitor/actions"
)

var (
	// hidden matches what the shipped unit keeps from the service, and a person's check can see.
	hidden = regexp.MustCompile(`^/(home|root|tmp|var/tmp|run/user)/`)
	// elevators are the programs that NoNewPrivileges disables.
	elevators = []string{"sudo", "su", "doas", "pkexec"}
)

// inspect finds what would keep the program of the given key from starting.
func (s step) inspect(key, program string) []actions.Finding {
	found := func(warning bool, kind, cure, format string, args ...any) []actions.Finding {
		return []actions.Finding{{Warning: warning, Cause: kind + "/" + key, Text: fmt.Sprintf(format, args...), Cure: cure}}
	}
	if strings.Contains(program, "/") {
		program = filepath.Join("/", program) // Commands start in the root folder.
	}
	path, err := exec.LookPath(program)
	if err != nil {
		return found(false, "missing", "Install it where the service's user can run it, and give its full path.", "%s", err)
	}
	if err := s.startable(path); err != nil {
		return found(false, "interpreter", "Begin it with a line such as #!/bin/sh, and save it with Unix line ends.", "%s cannot start: %s", path, err)
	}
	status, _ := os.ReadFile("/proc/self/status")
	switch confined := bytes.Contains(status, []byte("NoNewPrivs:\t1")); {
	case slices.Contains(elevators, filepath.Base(path)):
		return found(!confined || os.Geteuid() == 0, "privileges", "Let the service's user do the work itself, or have a webhook do it.",
			"%s cannot gain privileges under the unit's NoNewPrivileges", path)
	case hidden.MatchString(path) && os.Getenv("NOTIFY_SOCKET") == "":
		return found(true, "hidden", "Move it to /usr/local/bin.", "the unit hides %s from the service", path)
	}
	return nil
}

// startable fails for a script that a shell might run, and the kernel would not.
func (s step) startable(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return nil // A binary need not be readable.
	}
	defer file.Close()
	head, _ := io.ReadAll(io.LimitReader(file, 256))
	line, _, _ := strings.Cut(string(head), "\n")
	line, script := strings.CutPrefix(line, "#!")
	words := strings.Fields(line)
	switch {
	case !script && bytes.IndexByte(head, 0) >= 0:
		return nil
	case !script || len(words) == 0:
		return errors.New("it names no interpreter")
	case strings.HasSuffix(line, "\r"):
		return errors.New("its first line ends in a carriage return")
	}
	_, err = exec.LookPath(filepath.Join("/", words[0]))
	// With a PATH of the step's own, env would not look where we do.
	if err == nil && filepath.Base(words[0]) == "env" && len(words) == 2 && words[1][0] != '-' && s.settings.Env["PATH"] == "" {
		_, err = exec.LookPath(words[1])
	}
	return err
}
