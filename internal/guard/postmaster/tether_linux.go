package postmaster

import "syscall"

// Tethered gives a child a session of its own, and has the kernel signal it if we are killed.
func Tethered(signal syscall.Signal) *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setsid: true, Pdeathsig: signal}
}
