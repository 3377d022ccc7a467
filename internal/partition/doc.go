// Package partition is the torture test with guards: the built programs and real PostgreSQL in three
// network namespaces, under seeded schedules of nftables rules and signals.
package partition
