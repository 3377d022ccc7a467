// Package postmaster looks at one PostgreSQL server, and stops and starts it. It needs no login: it reads the data folder and /proc.
package postmaster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// The states in pg_control that matter here. It has begun with the system identifier, two versions and the state since 8.3.
const (
	shutDown     = 1
	shuttingDown = 3
	inProduction = 6
)

// Server is the server of one data folder. It is for one goroutine at a time.
type Server struct {
	dir string
	// gone is the postmaster.pid under which a search last found no process, so that looking needs no other.
	gone *lock
	// quit is the postmaster.pid of a server whose every process has been told to quit.
	quit lock
	// headless is since when there have been processes without their postmaster.
	headless time.Time
}

// At returns the server of a data folder, which need not exist yet.
func At(dir string) *Server { return &Server{dir: dir} }

// View is the server at one moment.
type View struct {
	// Cluster is the system identifier, or empty if the folder holds no cluster.
	Cluster string
	// Primary is true if the server takes writes, or would if it were started.
	Primary bool
	// Running is true while any process is left. PID is the postmaster's, or zero.
	Running bool
	PID     int
	Port    string
	// Ready is true once it has started, and Stopping once it has been told to stop.
	Ready, Stopping bool
	// Quiet is true once that has ended every session, and Spent once its checkpoint is done too.
	Quiet, Spent bool
}

// ErrUnseen is in the error of a look that says nothing about the server.
var ErrUnseen = errors.New("cannot read the cluster")

// Look reads the server's state. With an error, the view is what could be read.
func (s *Server) Look() (v View, err error) {
	l := s.lockFile()
	if l.pid > 0 && s.owns(l.pid) {
		v.PID, v.Port, v.Running, s.gone = l.pid, l.port, true, nil
		v.Ready, v.Stopping = l.status == "ready" || l.status == "standby", l.status == "stopping"
	} else if s.gone == nil || *s.gone != l {
		// Sessions outlive a postmaster that was killed, until they notice.
		if v.Running, s.gone = len(s.processes(l.pid)) > 0, &l; v.Running {
			s.gone = nil
		}
	}
	// Read after the status, which the server changes later.
	var state uint32
	v.Cluster, state, err = s.control()
	_, signal := os.Lstat(filepath.Join(s.dir, "standby.signal"))
	// Making that file does nothing to a server that is running.
	v.Primary = signal != nil || (v.Running && state == inProduction && l.status != "starting")
	v.Spent, v.Quiet = v.Stopping && state == shutDown, s.quiet(v, l, state)
	if !v.Running || v.PID != 0 || s.headless.IsZero() {
		s.headless = time.Now()
	}
	if err == nil && time.Since(s.headless) > 10*time.Second {
		err = errors.New("the server's processes are not those that postmaster.pid names; if it runs in a container, the guard must run in the same one")
	}
	return v, err
}

// quiet reports whether a server that is running has no session left.
func (s *Server) quiet(v View, l lock, state uint32) bool {
	switch {
	case !v.Running:
		s.quit = lock{}
		return false
	case l.pid == 0: // It has removed postmaster.pid, and is exiting.
		return state == shutDown || s.quit.pid != 0
	case v.PID != 0 && l.pid == s.quit.pid && l.started == s.quit.started:
		return true
	}
	// The shutdown checkpoint begins only when no session is left.
	return v.Stopping && (state == shuttingDown || state == shutDown)
}

// open leaves the time of access alone. Writing that could wait for a disk that a checkpoint keeps busy.
func (s *Server) open(name string) (*os.File, error) {
	const noAccessTime = 0o1000000 // O_NOATIME, which only the owner may ask for.
	file, err := os.OpenFile(filepath.Join(s.dir, name), os.O_RDONLY|noAccessTime, 0)
	if errors.Is(err, syscall.EPERM) {
		return os.Open(filepath.Join(s.dir, name))
	}
	return file, err
}

// lock is postmaster.pid. The ID is negative for a server in single-user mode, as pg_rewind runs one.
type lock struct {
	pid                   int
	started, port, status string
}

func (s *Server) lockFile() lock {
	var text []byte
	if file, err := s.open("postmaster.pid"); err == nil {
		defer file.Close()
		text, _ = io.ReadAll(file)
	}
	lines := append(strings.Split(string(text), "\n"), make([]string, 8)...)
	pid, _ := strconv.Atoi(lines[0])
	l := lock{pid, lines[2], lines[3], strings.TrimSpace(lines[7])}
	if l.status == "" && pid != 0 {
		l.status = "starting"
	}
	return l
}

func (s *Server) control() (cluster string, state uint32, err error) {
	var head [20]byte
	file, err := s.open("global/pg_control")
	if err == nil {
		defer file.Close()
		_, err = io.ReadFull(file, head[:])
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", 0, fmt.Errorf("%s holds no PostgreSQL cluster; unless one is being copied there, correct data_dir", s.dir)
	case err != nil:
		return "", 0, fmt.Errorf("%w in %s: %w; run as its owner", ErrUnseen, s.dir, err)
	}
	// SQL shows it as a bigint.
	return strconv.FormatInt(int64(binary.NativeEndian.Uint64(head[:])), 10), binary.NativeEndian.Uint32(head[16:]), nil
}

// Timeline is the newest that the folder has a history of. A promotion writes that before the server takes a write.
func (s *Server) Timeline() int {
	folder, err := s.open("pg_wal")
	if err != nil {
		return 0
	}
	defer folder.Close()
	names, _ := folder.Readdirnames(0)
	newest := uint64(1)
	for _, name := range names {
		if timeline, err := strconv.ParseUint(name[:min(8, len(name))], 16, 32); err == nil && len(name) > 8 {
			newest = max(newest, timeline)
		}
	}
	return int(newest)
}

// Manager names the program that owns the server, if one does.
func (s *Server) Manager() string {
	for _, sign := range []struct{ file, manager string }{
		{"patroni.dynamic.json", "Patroni"}, {"override.conf", "CloudNativePG"}, {"postgresql-auto-failover.conf", "pg_auto_failover"},
	} {
		_, err := os.Lstat(filepath.Join(s.dir, sign.file))
		if _, custom := os.Lstat(filepath.Join(s.dir, "custom.conf")); err == nil && (sign.file != "override.conf" || custom == nil) {
			return sign.manager
		}
	}
	return ""
}

// parent returns the parent of a living process that is called as PostgreSQL's are.
func parent(pid int) (int, bool) {
	text, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat")
	name, rest, _ := strings.Cut(string(text), ") ")
	fields := strings.Fields(rest)
	if len(fields) < 2 || fields[0] == "Z" || (!strings.HasSuffix(name, "(postgres") && !strings.HasSuffix(name, "(postmaster")) {
		return 0, false
	}
	ppid, _ := strconv.Atoi(fields[1])
	return ppid, true
}

// owns reports whether the ID in postmaster.pid is still this server's. After a crash it may be anybody's.
func (s *Server) owns(pid int) bool {
	if _, ok := parent(pid); !ok {
		return false
	}
	inside, err := s.worksHere(pid)
	// A security module may hide where a process works. Then one that we may signal is taken for ours.
	return inside || (errors.Is(err, fs.ErrPermission) && syscall.Kill(pid, 0) == nil)
}

func (s *Server) worksHere(pid int) (bool, error) {
	theirs, err := os.Stat("/proc/" + strconv.Itoa(pid) + "/cwd")
	ours, _ := os.Stat(s.dir)
	return err == nil && ours != nil && os.SameFile(ours, theirs), err
}

// processes returns the server's, given the ID in postmaster.pid.
func (s *Server) processes(locked int) (pids []int) {
	proc, err := os.Open("/proc")
	if err != nil {
		return nil
	}
	defer proc.Close()
	names, _ := proc.Readdirnames(0)
	owned := locked > 0 && s.owns(locked)
	for _, name := range names {
		pid, err := strconv.Atoi(name)
		if err != nil || pid == -locked {
			continue
		}
		if ppid, ok := parent(pid); ok {
			if inside, _ := s.worksHere(pid); inside || (owned && (pid == locked || ppid == locked)) {
				pids = append(pids, pid)
			}
		}
	}
	return pids
}

// Titles returns what ps shows of each of the server's processes.
func (s *Server) Titles() map[int]string {
	titles := map[int]string{}
	for _, pid := range s.processes(s.lockFile().pid) {
		text, _ := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/cmdline")
		titles[pid] = strings.TrimRight(string(text), "\x00 ")
	}
	return titles
}

// Signal sends a signal to every process of the server. The postmaster is frozen first, so that it forks no more.
func (s *Server) Signal(signal syscall.Signal) error {
	locked := s.lockFile().pid
	if signal != syscall.SIGCONT && locked > 0 && s.owns(locked) {
		_ = syscall.Kill(locked, syscall.SIGSTOP) // It is signalled again below.
	}
	var errs []error
	for _, pid := range slices.Backward(s.processes(locked)) {
		if err := syscall.Kill(pid, signal); err != nil && !errors.Is(err, syscall.ESRCH) {
			errs = append(errs, fmt.Errorf("cannot signal the server's process %d: %w; run as its owner", pid, err))
		}
	}
	return errors.Join(errs...)
}

// Quit is an immediate shutdown. It signals each process itself, so that none can acknowledge anything once it has returned.
func (s *Server) Quit(v View) error {
	l, err := s.lockFile(), s.Signal(syscall.SIGQUIT)
	if _ = syscall.Kill(v.PID, syscall.SIGCONT); err == nil && l.pid == v.PID {
		s.quit = l
	}
	return err
}
