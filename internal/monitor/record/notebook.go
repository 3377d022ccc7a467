package record

import (
	"bytes"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"maps"
	"time"

	"failover-monitor/breaker"
	"failover-monitor/internal/decide"
)

const (
	memoryDocument    = "memory"
	baselinesDocument = "baselines"
	// memoryEvery spares the disk when rounds are very short.
	memoryEvery = time.Second
)

// Baselines is what each actions.Observer last saw, by site and then by step. Its maps never change.
type Baselines map[string]map[string]json.RawMessage

// Notebook is what one monitor keeps for itself, and what it knows about being able to write.
type Notebook struct {
	Baselines Baselines
	// Failed is a write that has failed since the last trial that passed, and Tested is when the last trial was.
	Failed error
	Tested time.Time

	local     *breaker.Breaker
	saved     time.Time
	savedSeen int
}

// OpenNotebook also returns the rule's memory. What is damaged is forgotten.
func OpenNotebook(local *breaker.Breaker, log *slog.Logger) (*Notebook, decide.Memory) {
	memory, err := breaker.Load[decide.Memory](local, memoryDocument)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Error("starting without memory of earlier rounds; probes must be seen up again", "error", err)
	}
	baselines, err := breaker.Load[Baselines](local, baselinesDocument)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Error("starting without the steps' baselines", "error", err)
	}
	return &Notebook{Baselines: baselines, local: local}, memory
}

// KeepMemory stores the rule's memory, unless it has just done so and no probe is new in it.
func (n *Notebook) KeepMemory(memory decide.Memory) {
	if len(memory.Seen) == n.savedSeen && time.Since(n.saved) < memoryEvery {
		return
	}
	if err := breaker.Save(n.local, memoryDocument, memory); err != nil {
		n.Failed, n.Tested = err, time.Now()
		return
	}
	n.saved, n.savedSeen = time.Now(), len(memory.Seen)
}

// KeepBaselines adds what steps have seen at a site. A step that saw nothing keeps what it had.
func (n *Notebook) KeepBaselines(site string, seen map[string]json.RawMessage) {
	merged, all := map[string]json.RawMessage{}, Baselines{}
	maps.Copy(merged, n.Baselines[site])
	maps.Copy(merged, seen)
	if maps.EqualFunc(merged, n.Baselines[site], func(a, b json.RawMessage) bool { return bytes.Equal(a, b) }) {
		return
	}
	maps.Copy(all, n.Baselines)
	all[site], n.Baselines = merged, all
	if err := breaker.Save(n.local, baselinesDocument, all); err != nil {
		n.Failed = err
	}
}

// Try finds a full or read-only disk before a failover does. It tests every period and after a
// failure, but a write that has failed since the round ended outranks a test that might pass.
func (n *Notebook) Try(writable func() error, period time.Duration, roundEnded time.Time) {
	if (n.Failed != nil || time.Since(n.Tested) >= period) && n.Tested.Before(roundEnded) {
		n.Failed, n.Tested = writable(), time.Now()
	}
}
