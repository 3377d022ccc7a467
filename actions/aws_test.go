package actions_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"failover-monitor/actions"
	"failover-monitor/actions/accelerator"
	"failover-monitor/actions/aurora"
	"failover-monitor/actions/internal/awsclient"
	"failover-monitor/actions/route53"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
	"failover-monitor/internal/remote"
)

const (
	eastCluster = "arn:aws:rds:eu-north-1:111122223333:cluster:east"
	westCluster = "arn:aws:rds:eu-west-1:111122223333:cluster:west"
	listener    = "arn:aws:globalaccelerator::111122223333:accelerator/shop/listener/https"
	eastGroup   = listener + "/endpoint-group/east"
	westGroup   = listener + "/endpoint-group/west"
)

func account(t *testing.T) (*standin.AWS, awsclient.Settings) {
	service := standin.NewAWS("AKID")
	return service, awsclient.Settings{AccessKeyID: "AKID", SecretAccessKey: "secret", URL: serve(t, service)}
}

// back runs the bench's step from west to east.
func (b *bench) back(t *testing.T, kind actions.Kind) actions.Run {
	t.Helper()
	run := actions.Run{ID: "2", Kind: kind, From: "west", To: "east"}
	run.Begin(b.Plan)
	run, err := b.Execute(t.Context(), run)
	expect.OK(t, err)
	return run
}

func globalDatabase(t *testing.T) (*standin.AWS, *bench) {
	service, keys := account(t)
	service.PutGlobalCluster(standin.GlobalCluster{Name: "shop", Writer: eastCluster, Versions: map[string]string{eastCluster: "16.4", westCluster: "16.4"}})
	settings := &aurora.Settings{GlobalCluster: "shop", Clusters: map[string]string{"east": eastCluster, "west": westCluster}, Settings: keys}
	return service, benchFor(t, settings, actions.Site{}, actions.Site{})
}

func TestAuroraAsksEachOperationInItsRegion(t *testing.T) {
	service, b := globalDatabase(t)
	service.Lose("eu-north-1")
	expect.Has(t, b.plan(t, toWest).Changes, "fail over", "asked in eu-west-1")
	service.Throttle(1)
	for range 2 {
		expect.Equal(t, statuses(b.run(t)), "complete: done")
		expect.Equal(t, service.GlobalCluster().Writer, westCluster)
	}
	service.Lose()
	expect.Equal(t, statuses(b.back(t, actions.Switchover)), "complete: done")
	expect.Equal(t, statuses(b.back(t, actions.Automatic)), "complete: done")
	_, err := b.start(t.Context(), actions.Switchover)
	expect.OK(t, err)
	expect.Equal(t, service.GlobalCluster().Moves, []string{"failing-over in eu-west-1", "switching-over in eu-west-1", "switching-over in eu-north-1"})
}

func TestAFailbackWaitsForAuroraToRejoin(t *testing.T) {
	service, b := globalDatabase(t)
	rejoin, toEast := b.Plan[0].Step.(actions.Rejoiner).Rejoin(), actions.Move{From: "west", To: "east"}
	waits := func(global standin.GlobalCluster, why string) {
		t.Helper()
		global.Name, global.Versions = "shop", map[string]string{eastCluster: "16.4", westCluster: "16.4"}
		service.PutGlobalCluster(global)
		_, err := rejoin.Verify(t.Context(), toEast)
		expect.Has(t, err, why)
		plan, unplanned := rejoin.Plan(t.Context(), toEast)
		expect.Equal(t, []any{unplanned, len(plan.Changes) > 0, remote.Refused(err)}, []any{nil, err != nil, false})
	}
	waits(standin.GlobalCluster{Writer: eastCluster}, "not in step")
	waits(standin.GlobalCluster{Writer: westCluster, Resyncing: eastCluster}, "not in step")
	waits(standin.GlobalCluster{Writer: westCluster, Statuses: map[string]string{eastCluster: "creating"}}, "is creating")
	service.Lose("eu-north-1")
	waits(standin.GlobalCluster{Writer: westCluster}, "waiting for eu-north-1")
	service.Lose()
	waits(standin.GlobalCluster{Writer: westCluster}, "<nil>")
}

func TestAuroraFindings(t *testing.T) {
	service, b := globalDatabase(t)
	service.PutGlobalCluster(standin.GlobalCluster{Name: "shop", Writer: eastCluster, Versions: map[string]string{eastCluster: "16.4", westCluster: "16.2"}})
	expect.Has(t, b.plan(t, actions.Move{From: "east", To: "west", Survey: true}).Findings, "Warning:false Text:east runs engine 16.4 and west runs 16.2")
	run, err := b.start(t.Context(), actions.Switchover)
	expect.OK(t, err)
	expect.Has(t, run, "Outcome:dropped", "InvalidDBClusterStateFault")

	service.PutGlobalCluster(standin.GlobalCluster{Name: "shop", Writer: eastCluster, Versions: map[string]string{eastCluster: "16.4"}})
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "is not a member")
}

func TestAuroraFaults(t *testing.T) {
	t.Parallel()
	underFaults(t, []string{"Describe", "FailoverGlobal"}, func(t *testing.T) (*standin.Service, *bench, func()) {
		service, b := globalDatabase(t)
		return &service.Service, b, func() {
			expect.Equal(t, service.GlobalCluster().Moves, []string{"failing-over in eu-west-1"})
			expect.Equal(t, service.GlobalCluster().Writer, westCluster)
		}
	})
}

func dials(t *testing.T) (*standin.AWS, *bench, func() [2]float64) {
	service, keys := account(t)
	service.PutEndpointGroup(eastGroup, 100, "lb")
	service.PutEndpointGroup(westGroup, 0, "lb")
	settings := &accelerator.Settings{EndpointGroups: map[string]string{"east": eastGroup, "west": westGroup}, Settings: keys}
	return service, benchFor(t, settings, actions.Site{}, actions.Site{}), func() [2]float64 {
		return [2]float64{service.Dial(eastGroup), service.Dial(westGroup)}
	}
}

func TestAcceleratorOpensTheNewSiteBeforeItClosesTheOld(t *testing.T) {
	service, b, read := dials(t)
	expect.Equal(t, b.plan(t, toWest).Changes, []string{"the dial of west: 0% -> 100%", "the dial of east: 100% -> 0%"})
	service.Inject(standin.Lie, "Update", 1)
	b.Plan[0].Timeout = 50 * time.Millisecond // One attempt.
	expect.Equal(t, statuses(b.run(t)), "incomplete: failed")
	expect.Equal(t, read(), [2]float64{100, 0})

	service.Heal()
	b.Plan[0].Timeout = time.Minute
	expect.Equal(t, statuses(b.run(t)), "complete: done")
	expect.Equal(t, read(), [2]float64{0, 100})
	expect.Equal(t, statuses(b.back(t, actions.Switchover)), "complete: done")
	expect.Equal(t, read(), [2]float64{100, 0})

	service.PutEndpointGroup(westGroup, 0)
	expect.Has(t, b.plan(t, toWest).Findings, "has no endpoints")
	expect.Equal(t, statuses(b.run(t)), "incomplete: failed")
	expect.Equal(t, read(), [2]float64{100, 0})
}

func TestAcceleratorFaults(t *testing.T) {
	t.Parallel()
	underFaults(t, []string{"Describe", "Update"}, func(t *testing.T) (*standin.Service, *bench, func()) {
		service, b, read := dials(t)
		return &service.Service, b, func() { expect.Equal(t, read(), [2]float64{0, 100}) }
	})
}

func plainSet(name, kind string, values ...string) standin.RecordSet {
	set := standin.RecordSet{Name: name, Type: kind, TTL: 60}
	for _, value := range values {
		set.Records = append(set.Records, standin.Value{Value: value})
	}
	return set
}

func hostedZone(t *testing.T, settings route53.Settings, east, west []string, sets ...standin.RecordSet) (*standin.AWS, *bench) {
	service, keys := account(t)
	service.PutZone("Z1", "example.com.", sets...)
	settings.ZoneID, settings.TTL, settings.Settings = "Z1", 60, keys
	return service, benchFor(t, &settings, actions.Site{Addresses: east}, actions.Site{Addresses: west})
}

func synced(t *testing.T, service *standin.AWS) []standin.RecordSet {
	sets, done := service.RecordSets()
	expect.Equal(t, done, true)
	return sets
}

func TestRoute53MovesBothWaysAndWaitsUntilInSync(t *testing.T) {
	original := []standin.RecordSet{
		plainSet(`\052.example.com.`, "A", "192.0.2.1", "192.0.2.2"), plainSet(`\052.example.com.`, "AAAA", "2001:db8::1"), plainSet("other.example.com.", "A", "192.0.2.9"),
	}
	service, b := hostedZone(t, route53.Settings{Records: []string{"*.example.com"}}, []string{"192.0.2.1", "192.0.2.2", "2001:db8::1"}, []string{"lb.west.test"}, original...)
	expect.Equal(t, b.plan(t, toWest).Changes, []string{"*.example.com: A 192.0.2.1, A 192.0.2.2, AAAA 2001:db8::1 -> CNAME lb.west.test"})
	for range 2 {
		expect.Equal(t, statuses(b.run(t)), "complete: done")
		expect.Equal(t, synced(t, service), []standin.RecordSet{plainSet(`\052.example.com.`, "CNAME", "lb.west.test"), original[2]})
	}
	expect.Equal(t, service.Count("POST"), 1)
	expect.Equal(t, statuses(b.back(t, actions.Switchover)), "complete: done")
	expect.Equal(t, synced(t, service), original)
}

func TestRoute53MovesManyNamesWithinItsLimits(t *testing.T) {
	// Too many records for one batch, and then too many characters.
	for _, west := range []string{"198.51.100.1", strings.Repeat("lb.", 30) + "west.test"} {
		var names []string
		sets := []standin.RecordSet{plainSet("a.example.com.", "TXT", "shifts the pages, so that one ends between two sets of a name")}
		for i := range 300 {
			names = append(names, fmt.Sprintf("n%d.example.com", i))
			sets = append(sets, plainSet(names[i]+".", "A", "192.0.2.1", "192.0.2.2"), plainSet(names[i]+".", "AAAA", "2001:db8::1", "2001:db8::2"))
		}
		service, b := hostedZone(t, route53.Settings{Records: append(names, "a.example.com")}, []string{"192.0.2.1"}, []string{west}, sets...)
		b.Plan[0].Timeout = time.Minute
		plan := b.plan(t, toWest)
		expect.Equal(t, strings.Count(fmt.Sprint(plan.Changes), "AAAA 2001:db8::1"), 300)
		expect.Equal(t, service.Count("rrset?"), 3)
		expect.Has(t, b.run(t).Steps[0].Result, "a.example.com has no A")
		moved, _ := service.RecordSets()
		expect.Equal(t, []int{len(moved), strings.Count(fmt.Sprint(moved), west)}, []int{301, 300})
	}
}

func TestRoute53Aliases(t *testing.T) {
	alias := func(zone, name string) standin.RecordSet {
		return standin.RecordSet{Name: "example.com.", Type: "A", Alias: &standin.Alias{ZoneID: zone, DNSName: name, EvaluateTargetHealth: true}}
	}
	settings, east, west := route53.Settings{Records: []string{"example.com"}}, []string{"lb.east.test"}, []string{"lb.west.test"}
	_, b := hostedZone(t, settings, east, west, alias("ZE", "lb.east.test."))
	expect.Has(t, b.plan(t, toWest).Findings, "alias_zones is not set")

	settings.AliasZones = map[string]string{"east": "ZE", "west": "ZW"}
	service, b := hostedZone(t, settings, east, west, alias("ZE", "lb.east.test."))
	expect.Equal(t, statuses(b.run(t)), "complete: done")
	expect.Equal(t, synced(t, service), []standin.RecordSet{alias("ZW", "lb.west.test")})
}

func TestRoute53Findings(t *testing.T) {
	protected, weighted := plainSet("a.example.com.", "A", "192.0.2.1"), plainSet("w.example.com.", "A", "192.0.2.1")
	protected.Protected, weighted.SetIdentifier = true, "one"
	// A listing from the name that is missing begins with the weighted one.
	_, b := hostedZone(t, route53.Settings{Records: []string{"a.example.com", "typo.example.com", "w.example.com"}},
		[]string{"192.0.2.1"}, []string{"198.51.100.1"}, protected, weighted)
	expect.Has(t, b.plan(t, checkWest).Findings, "a.example.com is protected", "typo.example.com has no A", "w.example.com has a routing policy")
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "InvalidChangeBatch")
}

func TestRoute53Faults(t *testing.T) {
	t.Parallel()
	underFaults(t, []string{"rrset?", "POST", "/change/"}, func(t *testing.T) (*standin.Service, *bench, func()) {
		service, b := hostedZone(t, route53.Settings{Records: []string{"a.example.com"}}, []string{"192.0.2.1"}, []string{"lb.west.test"}, plainSet("a.example.com.", "A", "192.0.2.1"))
		return &service.Service, b, func() {
			sets, _ := service.RecordSets()
			expect.Equal(t, sets, []standin.RecordSet{plainSet("a.example.com.", "CNAME", "lb.west.test")})
		}
	})
}
