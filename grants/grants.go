// Package grants holds the least privileges that the monitor needs on each system, and that a guard needs to rejoin.
// The lab enforces these very files.
package grants

import "embed"

// Files are the grants, by their names in this folder.
//
//go:embed *.sql *.yaml *.hcl *.json
var Files embed.FS
