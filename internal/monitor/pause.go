package monitor

import (
	"errors"
	"io/fs"
	"time"

	"failover-monitor/breaker"
)

const (
	pauseDocument = "pause"
	// longestPause keeps a slip of the unit from disarming the monitor for good.
	longestPause = 30 * 24 * time.Hour
)

// Pause stops automatic failover until a time.
type Pause struct {
	At     time.Time `json:"at,omitzero"`
	Until  time.Time `json:"until"`
	By     string    `json:"by"`
	Reason string    `json:"reason"`
}

func (p Pause) active() bool { return time.Now().Before(p.Until) }

// loadPause takes a pause that cannot be read as one that stands: someone wanted nothing to move.
func (m *Monitor) loadPause() {
	var err error
	m.pause, err = breaker.Load[Pause](m.store, pauseDocument)
	if m.pauseErr = ""; err != nil && !errors.Is(err, fs.ErrNotExist) {
		m.pauseErr = m.clean(err.Error())
		m.pause = Pause{Until: time.Now().Add(longestPause), By: "unknown", Reason: m.pauseErr}
	}
}

func (m *Monitor) setPause(request Request) (Result, error) {
	length, _ := time.ParseDuration(request.For) // Validate has.
	m.mu.Lock()
	defer m.mu.Unlock()
	until, err := m.savePause(request, length)
	if err != nil {
		return Result{}, err
	}
	message := "Paused until " + until + ". Probes and pages go on."
	switch {
	case m.run == nil || m.run.Outcome != "":
	case m.run.Committed || m.run.Asked():
		message += " Run " + m.run.ID + " is past the point of no return, and goes on."
	default:
		message += " Run " + m.run.ID + " is being dropped."
		m.again = m.executing
		m.abort()
	}
	return m.done(request, message), nil
}

// savePause returns when the pause ends.
func (m *Monitor) savePause(request Request, length time.Duration) (string, error) {
	pause := Pause{At: time.Now().Round(0), Until: time.Now().Add(length).Round(0), By: request.By, Reason: request.Reason}
	if err := breaker.Save(m.store, pauseDocument, pause); err != nil {
		return "", err
	}
	m.loadPause()
	return pause.Until.UTC().Format(time.RFC3339), nil
}

func (m *Monitor) unpause(request Request) (Result, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.loadPause(); !m.pause.active() {
		return Result{Message: "The monitor is not paused."}, nil
	}
	if err := m.store.Delete(pauseDocument); err != nil {
		return Result{}, err
	}
	m.loadPause()
	return m.done(request, "The pause is lifted."), nil
}
