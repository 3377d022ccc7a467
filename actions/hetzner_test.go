package actions_test

import (
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/hetzner"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

func project(t *testing.T, east ...int64) (*standin.Hetzner, *bench, func() [3]string) {
	service := standin.NewHetzner("token")
	for id := range int64(3) {
		service.Add(id+1, func() {})
	}
	settings := &hetzner.Settings{Token: "token", URL: serve(t, service) + "/v1", Servers: map[string][]int64{"east": east, "west": {3}}}
	return service, benchFor(t, settings, actions.Site{}, actions.Site{}), func() [3]string {
		return [3]string{service.Status(1), service.Status(2), service.Status(3)}
	}
}

func TestHetznerPowersOffOnlyTheSiteThatIsLeft(t *testing.T) {
	service, b, power := project(t, 1, 2)
	expect.Equal(t, b.plan(t, toWest).Changes, []string{"server node-1 (1): running -> off", "server node-2 (2): running -> off"})
	_, err := b.start(t.Context(), actions.Switchover)
	expect.OK(t, err)
	expect.Equal(t, service.Count("POST"), 0)
	for range 2 {
		expect.Equal(t, b.run(t).Fenced(), true)
		expect.Equal(t, power(), [3]string{"off", "off", "running"})
	}
	expect.Equal(t, service.Count("POST"), 2)
	expect.Equal(t, b.back(t, actions.Manual).Fenced(), true)
	expect.Equal(t, service.Status(3), "off")
}

func TestHetznerNeverTakesAbsenceOrAPromiseForOff(t *testing.T) {
	service, b, _ := project(t, 1, 404)
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "server 404: no such server")
	expect.Equal(t, service.Count("POST"), 0)

	service, b, _ = project(t, 1)
	service.Inject(standin.Lie, "POST", -1)
	b.Plan[0].Timeout = 2 * time.Second
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "node-1 (1): running")
}

func TestHetznerFaults(t *testing.T) {
	t.Parallel()
	underFaults(t, []string{"GET", "POST"}, func(t *testing.T) (*standin.Service, *bench, func()) {
		service, b, power := project(t, 1, 2)
		return &service.Service, b, func() { expect.Equal(t, power(), [3]string{"off", "off", "running"}) }
	})
}
