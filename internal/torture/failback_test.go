package torture

import (
	"slices"
	"strings"
	"time"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
)

// goBack takes a schedule that has moved production through the way back, as an estate without guards' daemons has it.
// Every write must then be in the database or in the rescue.
func (w *world) goBack(guard string) (ending string) {
	if w.status().ActiveSite != w.west.Name {
		return ""
	}
	w.note("the way back")
	expect.OK(w.t, w.Set(lab.Open, w.east.Name))
	expect.OK(w.t, w.InstallGuards(guard, time.Minute))
	rejoin := func(site *lab.Site) {
		output, err := site.Guard.Command(w.ctx, "rejoin", "--yes").CombinedOutput()
		if w.note("operator: rejoin at %s:\n%s", site.Name, output); err != nil {
			w.t.Fatalf("rejoin at %s: %v", site.Name, err)
		}
	}
	failback := func() string { return w.orderWithin(2*time.Minute, "failback", "--reset") }
	w.startClients()
	rejoin(w.east)
	survivor, said := w.east, failback()
	// One slow round on a busy machine drops it, and a person then asks again.
	for tries := 0; tries < 3 && !strings.Contains(said, "rejoin/nuremberg: failed") && !w.cannotGoBack(said); tries++ {
		time.Sleep(interval)
		said = failback()
	}
	if ending = ", and failed back"; w.cannotGoBack(said) {
		survivor, ending = w.west, ", and rejoined, but may not fail back"
	} else {
		rejoin(w.west)
		expect.Has(w.t, said+failback(), "the monitor is armed")
		expect.Equal(w.t, w.west.Kubernetes.Get("api").Replicas, 0)
	}
	found, trouble := w.settle()
	if found != survivor {
		w.t.Fatalf("production is not at %s: %s", survivor.Name, trouble)
	}
	rescued, err := w.east.Guard.Rescued()
	expect.OK(w.t, err)
	missing, _ := w.missing(survivor)
	if missing = slices.DeleteFunc(missing, func(a lab.Ack) bool { return slices.Contains(rescued, a.ID) }); len(missing) > 0 {
		w.t.Errorf("%d writes are neither in the database nor in the rescue, the first from %s at %s", len(missing), missing[0].Site.Name, missing[0].At.Format("15:04:05.000"))
	}
	if len(rescued) > 0 {
		ending += ", with a rescue"
	}
	return ending
}

// cannotGoBack reports whether the failback was refused for how the estate is set up: its fence would leak, or east could never commit without a standby.
func (w *world) cannotGoBack(said string) bool {
	leaks := w.SuperuserWrites || (w.FirstGrants && (w.Commit == "off" || w.Commit == "local"))
	return (leaks && strings.Contains(said, "cannot be fenced")) || (w.Synchronous == "command line" && strings.Contains(said, "command line"))
}
