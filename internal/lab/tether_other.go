//go:build !linux

package lab

import "syscall"

func tether(*syscall.SysProcAttr) {}
