// Package torture runs seeded schedules of faults against the built program and real
// PostgreSQL, and judges each by what its clients saw. It has only tests.
package torture
