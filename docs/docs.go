// Package docs holds the manual, which the daemon serves because the runbooks lead to it.
package docs

import "embed"

// Files has each document as NAME.md.
//
//go:embed *.md
var Files embed.FS
