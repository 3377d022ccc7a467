//go:build !linux

package lab

import "syscall"

func tether(*syscall.SysProcAttr) {}

func leaveNetwork() (int, error) { return 0, syscall.ENOSYS }
