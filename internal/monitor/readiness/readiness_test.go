package readiness_test

import (
	"errors"
	"testing"

	"failover-monitor/internal/decide"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/sample"
	"failover-monitor/internal/monitor/observe"
	"failover-monitor/internal/monitor/readiness"
)

func TestACheckTestsTheHoldsAgainstASimulatedOutage(t *testing.T) {
	sites, s := new(sample.Sites), sample.Watching()
	bench := readiness.Bench{Estate: sites.Estate(), Clean: sample.AsItIs}
	check := func(unwritable error) readiness.Readiness {
		round := s.Round(observe.Once(t.Context(), bench.Estate, sample.AsItIs))
		return bench.Check(t.Context(), observe.Judge(bench.Estate, decide.State{}, round), unwritable)
	}
	expect.Has(t, check(nil), "Ready:true", "promote west")
	expect.Has(t, check(errors.New("is full")).Causes(), "[{Key:breaker Kind:breaker Text:breaker: is full ")
	sites.EastDown.Store(true)
	expect.Has(t, check(nil), "Ready:false", "never_seen_healthy")
	expect.Equal(t, sites.Promoted.Load(), false)
}
