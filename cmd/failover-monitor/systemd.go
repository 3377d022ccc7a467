package main

import (
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
)

// serviceManager tells systemd how the daemon is doing. Outside systemd it does nothing.
type serviceManager struct {
	// every is how often the watchdog should be fed, or zero without one.
	every time.Duration
}

func newServiceManager() serviceManager {
	limit, _ := daemon.SdWatchdogEnabled(false)
	return serviceManager{every: limit / 3}
}

// send has nothing to do about a failure: systemd restarts a daemon that it does not hear.
func (serviceManager) send(state string) { _, _ = daemon.SdNotify(false, state) }

func (s serviceManager) ready()    { s.send(daemon.SdNotifyReady) }
func (s serviceManager) stopping() { s.send(daemon.SdNotifyStopping) }

func (s serviceManager) progress(sentence string) {
	s.send(daemon.SdNotifyWatchdog + "\nSTATUS=" + sentence)
}
