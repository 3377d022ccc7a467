package monitor

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"

	"failover-monitor/actions"
	"failover-monitor/breaker"
	"failover-monitor/internal/decide"
)

const (
	baselinesDocument = "baselines"
	// baselineRounds is how many intervals pass between looks at the healthy site.
	baselineRounds = 3
)

// baselines is what each actions.Observer last saw, by site and then by step. The inner maps never change.
type baselines map[string]map[string]json.RawMessage

func (m *Monitor) loadBaselines() {
	stored, err := breaker.Load[baselines](m.local, baselinesDocument)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		m.log.Error("starting without the steps' baselines", "error", err)
	}
	m.baselines = baselines{}
	maps.Copy(m.baselines, stored)
}

// refreshBaselines is for a caller that goes on to plan or to move.
func (m *Monitor) refreshBaselines(ctx context.Context, v view) {
	if v.verdict.Reason == decide.Healthy {
		m.takeBaselines(ctx, m.currentEstate(), v.round.Active.Name)
	}
}

// takeBaselines looks at a site that has just been seen healthy. A step that cannot look keeps what it had.
func (m *Monitor) takeBaselines(ctx context.Context, estate *Estate, site string) {
	ctx, cancel := context.WithTimeout(ctx, estate.Rule.Timeout)
	defer cancel()
	seen := map[string]json.RawMessage{}
	for _, stage := range estate.Plan {
		if observer, ok := stage.Step.(actions.Observer); ok {
			if baseline, err := observer.Observe(ctx, site); err != nil {
				m.log.Warn("cannot see what the active site runs", "step", stage.Name, "error", err)
			} else if baseline != nil {
				seen[stage.Name] = baseline
			}
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.looping && m.last.verdict.Reason != decide.Healthy {
		return
	}
	merged := map[string]json.RawMessage{}
	maps.Copy(merged, m.baselines[site])
	maps.Copy(merged, seen)
	if maps.EqualFunc(merged, m.baselines[site], func(a, b json.RawMessage) bool { return bytes.Equal(a, b) }) {
		return
	}
	m.baselines[site] = merged
	if err := breaker.Save(m.local, baselinesDocument, m.baselines); err != nil {
		m.storage.failed = err
	}
}
