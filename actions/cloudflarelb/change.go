package cloudflarelb

import (
	"fmt"
	"slices"
	"strings"

	"failover-monitor/actions"
	"failover-monitor/actions/internal/cfclient"
)

// way is a move, with the pools of the site that it leaves and of the one that it goes to.
type way struct {
	actions.Move
	from, to []string
}

func (s *step) way(move actions.Move) way { return way{move, s.pools[move.From], s.pools[move.To]} }

func (w way) back() way { return way{actions.Move{From: w.To, To: w.From}, w.to, w.from} }

func (w way) old(pool string) bool   { return slices.Contains(w.from, pool) }
func (w way) fresh(pool string) bool { return slices.Contains(w.to, pool) }
func (w way) owned(pool string) bool { return w.old(pool) || w.fresh(pool) }

func (w way) want(b cfclient.Balancer) cfclient.Pools { return w.moved(b.Pools) }

// moved puts the new site's pools where the first of either site's stood. The old site's are taken out, not put
// last: Cloudflare would send traffic to them once they were healthy. Pools of neither site keep their places.
func (w way) moved(p cfclient.Pools) cfclient.Pools {
	first := slices.IndexFunc(p.Default, w.owned)
	if first < 0 {
		return p
	}
	if slices.ContainsFunc(p.Default, w.old) {
		p.Default = slices.Insert(slices.DeleteFunc(slices.Clone(p.Default), w.owned), first, w.to...)
	}
	if w.old(p.Fallback) {
		p.Fallback = p.Default[first]
	}
	return p
}

// leads reports whether the first default pool of either site's is one of the site that we leave.
func (w way) leads(p cfclient.Pools) bool {
	first := slices.IndexFunc(p.Default, w.owned)
	return first >= 0 && w.old(p.Default[first])
}

// change takes one balancer to the wanted pools.
type change struct {
	cfclient.Balancer
	wanted cfclient.Pools
}

func (c change) done() bool { return same(c.Pools, c.wanted) }

func (c change) String() string {
	return fmt.Sprintf("%s: %s -> %s", c.Name, describe(c.Pools), describe(c.wanted))
}

func pending(changes []change) []change { return slices.DeleteFunc(slices.Clone(changes), change.done) }

func unfinished(changes []change) error {
	if left := pending(changes); len(left) > 0 {
		return fmt.Errorf("%s still has %s", left[0].Name, describe(left[0].Pools))
	}
	return nil
}

func same(a, b cfclient.Pools) bool {
	return slices.Equal(a.Default, b.Default) && a.Fallback == b.Fallback
}

func describe(p cfclient.Pools) string {
	return fmt.Sprintf("pools %s (fallback %s)", strings.Join(p.Default, ", "), p.Fallback)
}
