// Package examples holds the example configurations, for failover-monitor init.
package examples

import "embed"

// Files has each example as NAME.toml, whose first sentence says what it is, and the manifests that they name.
//
//go:embed *.toml *.yaml
var Files embed.FS
