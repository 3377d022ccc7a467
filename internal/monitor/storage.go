package monitor

import (
	"cmp"
	"time"

	"failover-monitor/breaker"
)

const (
	memoryDocument = "memory"
	// memoryEvery spares the disk when rounds are very short.
	memoryEvery = time.Second
	// trialRounds is how many intervals pass between write tests while all is well.
	trialRounds = 15
)

// storage is what we know about being able to write.
type storage struct {
	// refused is the write that stopped a run from beginning or going on in this round.
	refused error
	// failed is any other write that has failed since the last test that passed.
	failed error
	tested time.Time

	saved     time.Time
	savedSeen int
}

func (s storage) err() error { return cmp.Or(s.refused, s.failed) }

func (m *Monitor) keepMemory() {
	memory := m.rule.Memory
	if len(memory.Seen) == m.storage.savedSeen && time.Since(m.storage.saved) < memoryEvery {
		return
	}
	if err := breaker.Save(m.local, memoryDocument, memory); err != nil {
		m.storage.failed, m.storage.tested = err, time.Now()
		return
	}
	m.storage.saved, m.storage.savedSeen = time.Now(), len(memory.Seen)
}

// checkStorage finds a full or read-only disk before a failover does.
func (m *Monitor) checkStorage() {
	s := &m.storage
	due := s.failed != nil || time.Since(s.tested) >= trialRounds*m.estate.Rule.Interval
	// A write that failed in this very round outranks a test that might pass.
	if due && s.tested.Before(m.last.round.End) && !m.executing {
		s.failed, s.tested = m.opts.Writable(), time.Now()
	}
}
