package rejoin

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/guard/postmaster"
	"failover-monitor/internal/guard/rescue"
	"failover-monitor/internal/guard/wire"
)

// What a rejoin has in the state folder, besides the rescues.
const (
	lockFolder = "rejoin"
	// RescueDocument is a Rescued.
	RescueDocument = "rescue"
	// habitsDocument is those of the last server that a rejoin stopped.
	habitsDocument = "habits"
)

func documents(dir string) *breaker.Breaker {
	return breaker.New(breaker.OS{}, filepath.Join(dir, "trial"), dir)
}

// Rescued is the newest rescue.
type Rescued struct {
	rescue.Summary
	At time.Time `json:"at"`
	// Of is the server as the rescue left it. While it is still so, there is nothing more to save.
	Of snapshot `json:"of"`
}

// snapshot tells a server that was shut down from one that has written since.
type snapshot struct {
	Cluster    string `json:"cluster"`
	Fork       lsn    `json:"fork"`
	Checkpoint lsn    `json:"checkpoint"`
}

// Report is the rescue as a guard tells of it.
func (r *Rescued) Report() *wire.Rescue {
	if r == nil {
		return nil
	}
	report := r.Rescue
	report.AgeSeconds = max(0, time.Since(r.At).Seconds())
	return &report
}

// Lock lets one rejoin or rescue run at a time.
func Lock(stateDir string) (io.Closer, error) {
	dir := filepath.Join(stateDir, lockFolder)
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return nil, fmt.Errorf("cannot write the state folder: %w; create it for the server's owner, or change state_dir", err)
	}
	lock, err := breaker.Lock(dir)
	if err != nil && Busy(stateDir) {
		return nil, ErrBusy
	}
	return lock, err
}

// ErrBusy is the error of a Lock that is taken.
var ErrBusy = errors.New("another rejoin or rescue is running on this host; wait for it to end")

// Busy reports whether the Lock is taken.
func Busy(stateDir string) bool { return breaker.InUse(filepath.Join(stateDir, lockFolder)) }

// Habits returns those with which to start a server that a rejoin may have stopped.
func Habits(stateDir string) postmaster.Habits {
	habits, _ := breaker.Load[postmaster.Habits](documents(stateDir), habitsDocument)
	return habits
}
