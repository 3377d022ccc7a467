package guard

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"strings"
	"syscall"
)

// serverOwner returns whom root must become to run the server, or nil if we are not root. It goes by the state folder,
// because the owner could make the data folder lead to any other user's.
func serverOwner(c *Config) (*syscall.Credential, error) {
	if os.Geteuid() != 0 {
		return nil, nil
	}
	var state, data syscall.Stat_t
	if err := syscall.Stat(c.StateDir, &state); err != nil || state.Uid == 0 {
		return nil, fmt.Errorf("%s must be there, and belong to the server's owner; as in: install -d -o postgres -g postgres -m 750 %[1]s", c.StateDir)
	}
	if err := syscall.Stat(c.DataDir, &data); err == nil && data.Uid != state.Uid {
		return nil, fmt.Errorf("%s and %s have different owners; both must belong to the server's, or correct data_dir", c.DataDir, c.StateDir)
	}
	owner := &syscall.Credential{Uid: state.Uid, Gid: state.Gid}
	// Debian's server reads its key through the group ssl-cert.
	if account, err := user.LookupId(strconv.Itoa(int(state.Uid))); err == nil {
		groups, _ := account.GroupIds()
		for _, group := range groups {
			if id, err := strconv.ParseUint(group, 10, 32); err == nil {
				owner.Groups = append(owner.Groups, uint32(id))
			}
		}
	}
	return owner, nil
}

// BecomeOwner gives root's rights up for good, before anything that the server's owner can write is followed.
// It first leaves a process behind that can do one thing as root: run the given command, once.
func BecomeOwner(c *Config, command []string) (run func() error, err error) {
	owner, err := serverOwner(c)
	if err != nil {
		return nil, err
	}
	var complaint strings.Builder
	helper := exec.Command("/bin/sh", append([]string{"-c", `read -r _ && exec "$@"`, "sh"}, command...)...)
	helper.Stderr, helper.SysProcAttr = &complaint, &syscall.SysProcAttr{Setsid: true}
	cue, err := helper.StdinPipe()
	if err == nil {
		err = helper.Start()
	}
	if err != nil {
		return nil, err
	}
	groups := []int{int(owner.Gid)}
	for _, group := range owner.Groups {
		groups = append(groups, int(group))
	}
	if err := errors.Join(syscall.Setgroups(groups), syscall.Setgid(int(owner.Gid)), syscall.Setuid(int(owner.Uid))); err != nil {
		return nil, fmt.Errorf("cannot become the server's owner: %w", err)
	}
	if account, err := user.LookupId(strconv.Itoa(int(owner.Uid))); err == nil {
		_, _, _ = os.Setenv("HOME", account.HomeDir), os.Setenv("USER", account.Username), os.Setenv("LOGNAME", account.Username)
	}
	return func() error {
		_, _ = cue.Write([]byte("\n"))
		if err := helper.Wait(); err != nil {
			return errors.New(strings.TrimPrefix(strings.TrimSpace(complaint.String()), "failover-guard: "))
		}
		return nil
	}, nil
}
