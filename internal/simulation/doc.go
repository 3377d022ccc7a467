// Package simulation has only tests. They run the real loop, rule, runner, outbox and
// breaker against a model of two sites, on a fake clock, and check the safety rules
// at the moment of every change.
package simulation
