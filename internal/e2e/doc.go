// Package e2e has only tests. They run the real binary in the lab, against real PostgreSQL.
package e2e
