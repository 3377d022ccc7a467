package lab

import "syscall"

// tether has the kernel end a child if we are killed.
func tether(attributes *syscall.SysProcAttr) { attributes.Pdeathsig = syscall.SIGKILL }

// leaveNetwork puts the calling thread into a new network namespace, and returns its ID.
func leaveNetwork() (int, error) { return syscall.Gettid(), syscall.Unshare(syscall.CLONE_NEWNET) }
