package lab

import "syscall"

// tether has the kernel end a child if we are killed.
func tether(attributes *syscall.SysProcAttr) { attributes.Pdeathsig = syscall.SIGKILL }
