// Package bench measures the real binary in the lab, each time beside a baseline.
// Run it with make bench. docs/performance.md has the method and the figures.
package bench
