package guard

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/postmaster"
	"failover-monitor/internal/guard/wire"
	"failover-monitor/internal/lease"
)

// The documents in the state folder. They have the monitor's envelope, with a version and a checksum.
const (
	stateDocument   = "state"
	waiverDocument  = "waiver"
	debtDocument    = "stopped"
	askedDocument   = "asked"
	attemptDocument = "attempt"
	memoFile        = "memo"
)

// waiver is what people have said. Only commands write it.
type waiver struct {
	Disarmed bool `json:"disarmed,omitempty"`
	// Until is when an override ends, unless the lease goes to the other site in an epoch after Epoch.
	Until time.Time `json:"until,omitzero"`
	Epoch uint64    `json:"epoch,omitempty"`
	By    string    `json:"by"`
	At    time.Time `json:"at"`
}

// debt is a server that the guard has stopped or kept from starting, and so must start again.
type debt struct {
	Primary bool `json:"primary"`
	// PID is the postmaster that was told to stop, if there was one.
	PID int `json:"pid,omitempty"`
	postmaster.Habits
}

// folder is the state folder.
type folder struct {
	*breaker.Breaker
	dir string
}

func folderAt(dir string) folder {
	return folder{breaker.New(breaker.OS{OwnedLike: dir}, filepath.Join(dir, "trial"), dir), dir}
}

// load returns nil for a document that is not there.
func load[T any](f folder, name string) (*T, error) {
	document, err := breaker.Load[T](f.Breaker, name)
	if err != nil {
		if errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
		return nil, err
	}
	return &document, nil
}

// follower reads a document again when another process has replaced it.
type follower[T any] struct {
	seen  fs.FileInfo
	value *T
	err   error
}

func (w *follower[T]) refresh(f folder, name string) {
	now, _ := os.Lstat(filepath.Join(f.dir, name+".json"))
	if same := now != nil && w.seen != nil && os.SameFile(now, w.seen) && now.ModTime().Equal(w.seen.ModTime()); !same && (now != nil || w.seen != nil) {
		w.seen = now
		w.value, w.err = load[T](f, name)
	}
}

// memo is the running guard's times and troubles, for its next life and for commands. It is good for one boot.
type memo struct {
	Version int  `json:"version"`
	Boot    boot `json:"boot"`
	lease.Memo
	Report wire.Report `json:"report"`
}

const (
	memoVersion = 1
	memoSize    = 4096
)

// writeMemo overwrites one block in place and does not sync, so that it costs little and needs no free space.
func (f folder) writeMemo(m memo) error {
	m.Version, m.Report.Rescue = memoVersion, nil // That has a file of its own.
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	file, err := os.OpenFile(filepath.Join(f.dir, memoFile), os.O_WRONLY|os.O_CREATE, 0o640)
	if err != nil {
		return err
	}
	_, err = file.Write(fmt.Appendf(nil, "%08x %-*s\n", crc32.ChecksumIEEE(text), memoSize-10, text))
	return errors.Join(err, file.Close())
}

// readMemo returns nil unless there is a whole one from this boot.
func (f folder) readMemo(current func() boot) *memo {
	for range 3 { // A read may fall in the middle of a write.
		data, _ := os.ReadFile(filepath.Join(f.dir, memoFile))
		sum, text, _ := bytes.Cut(data, []byte(" "))
		text, _, _ = bytes.Cut(text, []byte("\n"))
		text = bytes.TrimSpace(text)
		var m memo
		if string(sum) == fmt.Sprintf("%08x", crc32.ChecksumIEEE(text)) && json.Unmarshal(text, &m) == nil && m.Version == memoVersion && m.Boot.is(current()) {
			return &m
		}
	}
	return nil
}

// boot tells one run of the machine's clock from another.
type boot struct {
	ID string `json:"id"`
	// Up is a reading of the clock, and Began when it started by the calendar.
	Up    lease.Time `json:"up"`
	Began time.Time  `json:"began"`
}

// is allows for one of the two signs to fail: the calendar may be set, and a container may show its sandboxes another ID.
func (b boot) is(later boot) bool {
	return b.Up <= later.Up && (b.ID == later.ID || b.Began.Sub(later.Began).Abs() < time.Second)
}

func bootOf(id string) boot {
	up := now()
	return boot{id, up, time.Now().Round(0).Add(-up)}
}

func bootID() (string, error) {
	text, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return "", fmt.Errorf("failover-guard needs Linux, and its /proc: %w", err)
	}
	return strings.TrimSpace(string(text)), nil
}

// now reads CLOCK_BOOTTIME, which every process shares and which goes on while the machine is suspended.
func now() lease.Time {
	const boottime = 7
	var t unix.Timespec
	if err := unix.ClockGettime(boottime, &t); err != nil {
		panic(err) // Every Linux that Go runs on has it.
	}
	return lease.Time(t.Nano())
}
