package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
)

// tools runs PostgreSQL's programs, which refuse to run as root.
type tools struct {
	bin   string
	owner *syscall.Credential // nil unless we are root
}

// findTools takes the folder in LAB_POSTGRES, which needs only initdb, pg_ctl and postgres, or else the machine's own.
func findTools() (tools, error) {
	var t tools
	for _, pattern := range []string{"/usr/pgsql-*/bin", "/opt/homebrew/opt/postgresql@*/bin", "/usr/lib/postgresql/*/bin"} {
		if found, _ := filepath.Glob(filepath.Join(pattern, "pg_rewind")); len(found) > 0 {
			t.bin = filepath.Dir(slices.Max(found))
		}
	}
	// Distributions link only some programs onto PATH, and this is rarely one of them.
	if path, err := exec.LookPath("pg_rewind"); err == nil {
		t.bin = filepath.Dir(path)
	}
	if t.bin = cmp.Or(os.Getenv("LAB_POSTGRES"), t.bin); t.bin == "" {
		return t, errors.New("cannot find PostgreSQL's programs; install the server, 15 or later (make deps does with apt), and put their folder on PATH")
	}
	if os.Geteuid() != 0 {
		return t, nil
	}
	account, err := user.Lookup("postgres")
	if err != nil {
		if account, err = user.Lookup("nobody"); err != nil {
			return t, fmt.Errorf("PostgreSQL will not run as root, and there is no user postgres or nobody: %w", err)
		}
	}
	uid, _ := strconv.ParseUint(account.Uid, 10, 32)
	gid, _ := strconv.ParseUint(account.Gid, 10, 32)
	t.owner = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	return t, nil
}

func (t tools) own(path string) error {
	if t.owner == nil {
		return nil
	}
	return os.Chown(path, int(t.owner.Uid), int(t.owner.Gid))
}

// command prepares a shell script, as the database's owner and away from the terminal's Ctrl-C.
func (t tools) command(ctx context.Context, dir, script string, env ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "sh", "-ec", script)
	cmd.Dir, cmd.Env = dir, append([]string{"PATH=" + t.bin + ":/usr/bin:/bin:/usr/sbin", "LC_ALL=C", "HOME=" + dir}, env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: t.owner, Setpgid: true}
	return cmd
}

func run(cmd *exec.Cmd) error { return (*Namespace)(nil).run(cmd) }
