package postmaster

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// Habits is what a server was started with that its data folder does not record.
type Habits struct {
	// Port may have come from the environment, and Log from pg_ctl -l.
	Port string `json:"port,omitempty"`
	Log  string `json:"log,omitempty"`
}

// Habits reads those of a running server.
func (v View) Habits() Habits {
	h := Habits{Port: v.Port}
	if path, err := os.Readlink("/proc/" + strconv.Itoa(v.PID) + "/fd/2"); err == nil {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() {
			h.Log = path
		}
	}
	return h
}

var dataDirectory = regexp.MustCompile(`(?m)^\s*data_directory\s*=?\s*'([^']*)'`)

func debianRoot() string { return cmp.Or(os.Getenv("PG_CLUSTER_CONF_ROOT"), "/etc/postgresql") }

// Debian returns the version and the name under which postgresql-common knows the server, if it does.
func (s *Server) Debian() (version, name string, ok bool) {
	files, _ := filepath.Glob(filepath.Join(debianRoot(), "*", "*", "postgresql.conf"))
	for _, file := range files {
		text, _ := os.ReadFile(file)
		if found := dataDirectory.FindAllSubmatch(text, -1); len(found) > 0 && s.Is(string(found[len(found)-1][1])) {
			folder := filepath.Dir(file)
			return filepath.Base(filepath.Dir(folder)), filepath.Base(folder), true
		}
	}
	return "", "", false
}

// Is reports whether dir is the server's data folder, by whatever path.
func (s *Server) Is(dir string) bool {
	ours, _ := os.Stat(s.dir)
	theirs, _ := os.Stat(dir)
	return filepath.Clean(dir) == filepath.Clean(s.dir) || (ours != nil && theirs != nil && os.SameFile(ours, theirs))
}

// Units returns the names that a distribution's package would give the server's unit, the likeliest first.
func (s *Server) Units() []string {
	if version, name, ok := s.Debian(); ok {
		return []string{"postgresql@" + version + "-" + name + ".service"}
	}
	if _, err := exec.LookPath("pg_ctlcluster"); err == nil { // There postgresql.service is no server.
		return nil
	}
	return []string{"postgresql-" + s.major() + ".service", "postgresql.service"}
}

func (s *Server) major() string {
	text, _ := os.ReadFile(filepath.Join(s.dir, "PG_VERSION"))
	major, _ := strconv.Atoi(strings.TrimSpace(string(text)))
	return strconv.Itoa(major)
}

// StartCommand returns the arguments that start the server as it last ran. If binDir is empty, it is found.
func (s *Server) StartCommand(binDir, log string) ([]string, error) {
	if version, name, ok := s.Debian(); ok && binDir == "" {
		return []string{"pg_ctlcluster", "--skip-systemctl-redirect", version, name, "start"}, nil
	}
	programs, err := s.Programs(binDir, s.major())
	if err != nil {
		return nil, fmt.Errorf("%w, or set start", err)
	}
	command := []string{filepath.Join(programs, "pg_ctl"), "start", "--silent", "--log", log, "-D", s.dir}
	if _, options := s.lastStart(); options != "" {
		command = append(command, "-o", options)
	}
	return command, nil
}

// Programs returns the folder with the programs of a release: binDir, unless that is empty.
func (s *Server) Programs(binDir, major string) (string, error) {
	places := []string{binDir}
	if binDir == "" {
		program, _ := s.lastStart()
		onPath, _ := exec.LookPath("pg_ctl")
		places = []string{filepath.Dir(program), "/usr/lib/postgresql/" + major + "/bin", "/usr/pgsql-" + major + "/bin", filepath.Dir(onPath)}
	}
	for _, dir := range places {
		if _, err := exec.LookPath(filepath.Join(dir, "pg_ctl")); err == nil && filepath.IsAbs(dir) {
			return dir, nil
		}
	}
	return "", errors.New("cannot find pg_ctl; set bin_dir to its folder")
}

var folderOption = regexp.MustCompile(`"-D" "[^"]*"`)

// lastStart reads postmaster.opts, in which each option is in quotes.
func (s *Server) lastStart() (program, options string) {
	text, _ := os.ReadFile(filepath.Join(s.dir, "postmaster.opts"))
	program, options, found := strings.Cut(strings.TrimSpace(string(text)), ` "`)
	if !found {
		return program, ""
	}
	// A copy from the other site may bring that one's -D along, and a relative one means another place here.
	// It is needed only where it names a folder for the configuration alone.
	if _, err := os.Stat(filepath.Join(s.dir, "postgresql.conf")); err != nil && !strings.Contains(options, "config_file") {
		return program, `"` + options
	}
	return program, folderOption.ReplaceAllString(`"`+options, "")
}

// Options returns the arguments by which the program postgres finds the server's settings.
func (s *Server) Options() []string {
	arguments := []string{"-D", s.dir}
	if version, name, ok := s.Debian(); ok {
		return append(arguments, "-c", "config_file="+filepath.Join(debianRoot(), version, name, "postgresql.conf"))
	}
	_, options := s.lastStart()
	for _, option := range quotedOption.FindAllStringSubmatch(options, -1) {
		arguments = append(arguments, option[1])
	}
	return arguments
}

var quotedOption = regexp.MustCompile(`"(.*?)"(?: |$)`)

// Command prepares one of the commands that stop and start the server. None of our secrets is in its environment.
func Command(arguments []string, habits Habits) *exec.Cmd {
	cmd := exec.Command(arguments[0], arguments[1:]...)
	cmd.Dir, cmd.Env = "/", []string{}
	for _, variable := range os.Environ() {
		if inherited.MatchString(variable) {
			cmd.Env = append(cmd.Env, variable)
		}
	}
	if habits.Port != "" {
		cmd.Env = append(cmd.Env, "PGPORT="+habits.Port)
	}
	return cmd
}

var inherited = regexp.MustCompile(`^(PG\w*|PATH|HOME|USER|LOGNAME|TZ|LANG|LC_\w+|LD_LIBRARY_PATH)=`)

// Run runs such a command. Its output goes to a file that has no name, since a server that it starts may hold that open.
func Run(cmd *exec.Cmd) error {
	output, err := os.CreateTemp("", "failover-guard")
	if err == nil {
		defer output.Close()
		_ = os.Remove(output.Name())
		cmd.Stdout, cmd.Stderr = output, output
	}
	if err = cmd.Run(); err == nil {
		return nil
	}
	text := make([]byte, 400)
	n, _ := output.ReadAt(text, 0)
	return fmt.Errorf("%s: %w: %s", filepath.Base(cmd.Path), err, strings.TrimSpace(string(text[:n])))
}
