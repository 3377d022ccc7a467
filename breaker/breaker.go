// Package breaker keeps the latch, the run journal and the monitor's other state on disk.
package breaker

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"time"
)

// latchVersion is the format of the breaker file.
const latchVersion = 1

// Breaker is one latch file and one state folder.
type Breaker struct {
	disk Disk
	path string
	dir  string
}

// New returns the breaker whose latch is the file at path and whose documents are in dir.
func New(disk Disk, path, dir string) *Breaker {
	return &Breaker{disk: disk, path: path, dir: dir}
}

// On returns a breaker with the same paths on another disk.
func (b *Breaker) On(disk Disk) *Breaker { return New(disk, b.path, b.dir) }

// Latch is what the breaker file says. The file latches by existing; its content
// only explains why.
type Latch struct {
	Version int `json:"version"`
	// Run names the journal of the run that set the latch.
	Run     string    `json:"run,omitempty"`
	From    string    `json:"from,omitempty"`
	To      string    `json:"to,omitempty"`
	At      time.Time `json:"at,omitzero"`
	Reason  string    `json:"reason,omitempty"`
	Outcome string    `json:"outcome,omitempty"`
	// Active is the site that was active when the run ended.
	Active string `json:"active,omitempty"`
	// Previous is the latch that this one replaced. It returns if the run is dropped.
	Previous *Latch `json:"previous,omitempty"`
}

// Path is where the latch file is.
func (b *Breaker) Path() string { return b.path }

// Latch returns nil only when it is certain that no file is at the breaker path.
// A file that is empty, foreign or unreadable gives an empty Latch, with the read error if any.
func (b *Breaker) Latch() (*Latch, error) {
	data, err := b.disk.Read(b.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var latch Latch
	if err != nil || json.Unmarshal(data, &latch) != nil || latch.Version != latchVersion {
		return &Latch{}, err
	}
	return &latch, nil
}

// Trip sets the latch. It fails with fs.ErrExist if the breaker is already latched.
func (b *Breaker) Trip(latch Latch) error { return b.write(b.disk.Create, latch) }

// Update rewrites the latch.
func (b *Breaker) Update(latch Latch) error { return b.write(b.disk.Replace, latch) }

func (b *Breaker) write(write func(string, []byte) error, latch Latch) error {
	latch.Version = latchVersion
	data, err := json.MarshalIndent(latch, "", "  ")
	if err == nil {
		err = write(b.path, append(data, '\n'))
	}
	if err != nil {
		return fmt.Errorf("cannot write the breaker file %s: %w", b.path, err)
	}
	return nil
}

// Clear removes the latch.
func (b *Breaker) Clear() error {
	if err := b.disk.Remove(b.path); err != nil {
		return fmt.Errorf("cannot remove the breaker file: %w", err)
	}
	return nil
}

// Writable shows that the latch and a journal could be written now, by writing beside them.
func (b *Breaker) Writable() error {
	for _, trial := range []struct{ path, what string }{
		{b.path + ".trial", "beside the breaker file " + b.path},
		{b.file("trial"), "in the state folder " + b.dir},
	} {
		err := b.disk.Replace(trial.path, []byte("A write test; safe to delete.\n"))
		if err == nil {
			err = b.disk.Remove(trial.path)
		}
		if err != nil {
			return fmt.Errorf("cannot write %s: %w", trial.what, err)
		}
	}
	return nil
}
