//go:build !linux

package postmaster

import "syscall"

// Tethered lets the tree build where no guard runs.
func Tethered(syscall.Signal) *syscall.SysProcAttr { return &syscall.SysProcAttr{Setsid: true} }
