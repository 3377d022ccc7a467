// Package runbooks holds the runbooks, which the daemon serves.
package runbooks

import "embed"

// Files has each runbook as NAME.md.
//
//go:embed *.md
var Files embed.FS
