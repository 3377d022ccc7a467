package main

import (
	"time"

	"failover-monitor/internal/terminal"
)

func (a *app) wrap(label, text string) { terminal.Wrap(a.out, label, text) }

func stamp(t time.Time) string { return t.UTC().Format(time.DateTime) + " UTC" }
