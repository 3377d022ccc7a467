package actions_test

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"failover-monitor/actions"
	"failover-monitor/actions/accelerator"
	"failover-monitor/actions/aurora"
	"failover-monitor/actions/internal/awsclient"
	"failover-monitor/actions/route53"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

func withWest(service *standin.AWS, status string, instances ...string) {
	global := service.GlobalCluster()
	global.Statuses, global.Instances = map[string]string{westCluster: status}, map[string][]string{westCluster: instances}
	service.PutGlobalCluster(global)
}

func awsError(code string) string {
	return "<ErrorResponse><Error><Code>" + code + "</Code></Error></ErrorResponse>"
}

func TestAuroraCheckFindsWhatWouldNotWork(t *testing.T) {
	type aws = *standin.AWS
	west := func(status string, instances ...string) func(aws) {
		return func(a aws) { withWest(a, status, instances...) }
	}
	for title, c := range map[string]struct {
		estate   func(aws)
		causes   []string
		unproven string
	}{
		"sound":           {west("available", "failed", "available"), nil, "AWS has no dry run"},
		"no instances":    {west("available"), []string{"no-instances"}, ""},
		"instances down":  {west("available", "creating", "incompatible-network"), []string{"instances-down"}, ""},
		"instance, busy":  {west("available", "rebooting"), nil, "rebooting"},
		"key disabled":    {west("inaccessible-encryption-credentials", "available"), []string{"status"}, ""},
		"unknown status":  {west("pondering", "available"), nil, "pondering"},
		"first grant":     {func(a aws) { a.Revoke("rds:DescribeDBInstances") }, nil, "rds:DescribeDBInstances"},
		"old region lost": {func(a aws) { a.Lose("eu-north-1") }, nil, "same engine version"},
		"clusters swapped": {func(a aws) {
			global := a.GlobalCluster()
			global.Writer = westCluster
			a.PutGlobalCluster(global)
		}, []string{"standby-writes"}, ""},
	} {
		t.Run(title, func(t *testing.T) {
			service, b := globalDatabase(t)
			c.estate(service)
			plan := b.plan(t, checkWest)
			expect.Equal(t, causes(t, plan), c.causes)
			expect.Has(t, plan.Unproven, c.unproven)
			expect.Equal(t, service.Count("FailoverGlobal"), 0)
		})
	}
}

// refusingPostgres answers every login with an error of the given code.
func refusingPostgres(t *testing.T, code string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	expect.OK(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			backend := pgproto3.NewBackend(conn, conn)
			_, _ = backend.ReceiveStartupMessage()
			backend.Send(&pgproto3.ErrorResponse{Severity: "FATAL", Code: code, Message: "no"})
			_ = backend.Flush()
			_ = conn.Close()
		}
	}()
	return fmt.Sprintf("postgres://failover@%s/postgres?sslmode=disable", listener.Addr())
}

func TestAuroraCheckTriesTheURLThatMustProveTheNewWriter(t *testing.T) {
	for _, c := range []struct {
		code, reader string
		causes       []string
	}{{"28P01", "ro.test", []string{"login"}}, {"57P03", "ro.test", nil}, {"57P03", "127.0.0.1", []string{"reader-endpoint"}}} {
		service, keys := account(t)
		service.PutGlobalCluster(standin.GlobalCluster{
			Name: "shop", Writer: eastCluster, Versions: map[string]string{eastCluster: "16.4", westCluster: "16.4"},
			Instances: map[string][]string{westCluster: {"available", "available"}}, ReaderEndpoint: c.reader,
		})
		settings := &aurora.Settings{GlobalCluster: "shop", Clusters: map[string]string{"east": eastCluster, "west": westCluster}, Settings: keys}
		expect.Equal(t, causes(t, benchFor(t, settings, actions.Site{}, actions.Site{Postgres: refusingPostgres(t, c.code)}).plan(t, checkWest)), c.causes)
	}
}

func TestAuroraWaitsForAnInstanceAndSaysSo(t *testing.T) {
	service, b := globalDatabase(t)
	withWest(service, "available")
	service.Lose("eu-north-1")
	b.Gate = func(_ context.Context, run actions.Run) actions.Clearance {
		if run.Steps[0].Result != "" && service.Count("FailoverGlobal") == 1 {
			expect.Has(t, run.Steps[0].Result, "InvalidDBClusterStateFault", "has no instances", "Add a DB instance")
			withWest(service, "available", "available")
		}
		return actions.Clearance{Evidence: &actions.Evidence{}}
	}
	expect.Equal(t, statuses(b.run(t)), "complete: done")
	expect.Equal(t, service.Count("eu-north-1"), 0)
}

func TestAuroraIsDroppedOnlyIfNoRequestCanHaveBeenTaken(t *testing.T) {
	for _, c := range []struct {
		codes []string
		want  string
	}{
		{[]string{"InvalidDBClusterStateFault"}, "dropped: pending"}, {[]string{"ExpiredToken"}, "dropped: pending"},
		{[]string{"RequestTimeout", "InvalidDBClusterStateFault"}, "incomplete: failed"},
	} {
		t.Run(fmt.Sprint(c.codes), func(t *testing.T) {
			t.Parallel()
			service, b := globalDatabase(t)
			for _, code := range c.codes {
				service.Answer("FailoverGlobal", 1, http.StatusBadRequest, awsError(code))
			}
			service.Answer("FailoverGlobal", -1, http.StatusForbidden, awsError("AccessDenied"))
			b.Gate = func(context.Context, actions.Run) actions.Clearance {
				if service.Count("FailoverGlobal") == len(c.codes) {
					return actions.Clearance{Drop: "the site is back"}
				}
				return actions.Clearance{Evidence: &actions.Evidence{}}
			}
			b.Plan[0].Timeout = 2 * time.Second
			run := b.run(t)
			expect.Equal(t, statuses(run), c.want)
			expect.Equal(t, run.Asked(), len(c.codes) > 1)
		})
	}
}

func TestOnePassingErrorFromAWSEndsNoFailover(t *testing.T) {
	t.Parallel()
	for _, code := range []string{"RequestTimeout", "ExpiredToken", "ExpiredTokenException", "RequestExpired", "SignatureDoesNotMatch", "InvalidDBClusterStateFault"} {
		t.Run(code, func(t *testing.T) {
			t.Parallel()
			service, b := globalDatabase(t)
			service.Answer("FailoverGlobal", 1, http.StatusBadRequest, awsError(code))
			expect.Equal(t, statuses(b.run(t)), "complete: done")
			expect.Equal(t, service.GlobalCluster().Moves, []string{"failing-over in eu-west-1"})
		})
	}
	t.Run("ConflictException", func(t *testing.T) {
		service, b, _ := dials(t)
		service.Answer("Update", 1, http.StatusBadRequest, `{"__type": "ConflictException"}`)
		expect.Equal(t, statuses(b.run(t)), "complete: done")
	})
	t.Run("a wrong key is final", func(t *testing.T) {
		t.Parallel()
		service, b := globalDatabase(t)
		service.Answer("", -1, http.StatusForbidden, awsError("InvalidClientTokenId"))
		expect.Has(t, b.run(t).Steps[0], "Status:failed", "InvalidClientTokenId")
		expect.Equal(t, service.Count(""), 4)
	})
}

func TestAWSCredentialsAreReadAgainWhenTheyExpire(t *testing.T) {
	file := filepath.Join(t.TempDir(), "credentials")
	issue := func(key string) {
		expect.OK(t, os.WriteFile(file, []byte("[monitor]\naws_access_key_id = "+key+"\naws_secret_access_key = s\naws_session_token = t\n"), 0o600))
	}
	t.Setenv("AWS_SHARED_CREDENTIALS_FILE", file)
	t.Setenv("AWS_CONFIG_FILE", file+".none")
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	issue("AKID")
	service, _, read := dials(t)
	b := benchFor(t, &accelerator.Settings{
		EndpointGroups: map[string]string{"east": eastGroup, "west": westGroup}, Settings: awsclient.Settings{Profile: "monitor", URL: serve(t, service)},
	}, actions.Site{}, actions.Site{})
	b.plan(t, toWest)
	service.Renew("AKID2")
	issue("AKID2")
	expect.Equal(t, statuses(b.run(t)), "complete: done")
	expect.Equal(t, read(), [2]float64{0, 100})
}

func TestAcceleratorCheckFindsWhatWouldNotWork(t *testing.T) {
	type aws = *standin.AWS
	const third = listener + "/endpoint-group/north"
	for title, c := range map[string]struct {
		estate   func(aws)
		causes   []string
		unproven string
	}{
		"sound":       {func(a aws) { a.PutEndpointGroup(third, 0, "lb") }, nil, "AWS has no dry run"},
		"no weight":   {func(a aws) { a.SetEndpoints(westGroup, 0, "HEALTHY") }, []string{"no-endpoint"}, ""},
		"unhealthy":   {func(a aws) { a.SetEndpoints(westGroup, 128, "UNHEALTHY") }, nil, "becomes healthy"},
		"disabled":    {aws.DisableAccelerator, []string{"disabled"}, ""},
		"third group": {func(a aws) { a.PutEndpointGroup(third, 100, "lb") }, []string{"third-group/" + third + "?"}, ""},
		"first grant": {func(a aws) {
			a.Revoke("globalaccelerator:DescribeAccelerator", "globalaccelerator:ListEndpointGroups")
		}, nil, "is enabled"},
	} {
		t.Run(title, func(t *testing.T) {
			service, b, _ := dials(t)
			c.estate(service)
			plan := b.plan(t, checkWest)
			expect.Equal(t, causes(t, plan), c.causes)
			expect.Has(t, plan.Unproven, c.unproven)
			expect.Equal(t, service.Count("Update"), 0)
		})
	}

	service, keys := account(t)
	const other = listener + "2/endpoint-group/west"
	service.PutEndpointGroup(eastGroup, 100, "lb")
	service.PutEndpointGroup(other, 0, "lb")
	b := benchFor(t, &accelerator.Settings{EndpointGroups: map[string]string{"east": eastGroup, "west": other}, Settings: keys}, actions.Site{}, actions.Site{})
	expect.Equal(t, causes(t, b.plan(t, checkWest)), []string{"listeners"})
}

func TestAcceleratorIsNotDoneWhileEveryWeightIsZero(t *testing.T) {
	service, b, read := dials(t)
	service.SetEndpoints(westGroup, 0, "HEALTHY")
	expect.Has(t, b.run(t).Steps[0], "Status:failed", "a weight of 0")
	expect.Equal(t, read(), [2]float64{100, 0})

	// The old site's weights do not matter, and the first release's grant is enough.
	service.SetEndpoints(westGroup, 1, "UNHEALTHY")
	service.SetEndpoints(eastGroup, 0, "UNHEALTHY")
	service.Revoke("globalaccelerator:DescribeAccelerator", "globalaccelerator:ListEndpointGroups")
	expect.Equal(t, statuses(b.run(t)), "complete: done")
}

func TestRoute53CheckFindsWhatWouldNotWork(t *testing.T) {
	at := func(name string) standin.RecordSet { return plainSet(name+".", "A", "192.0.2.1") }
	type sets = []standin.RecordSet
	policy := at(apiName)
	policy.TrafficPolicy = "p"
	large := sets{at(apiName), plainSet("eu.example.com.", "NS", "ns.other.test")}
	for i := range 300 { // It puts the delegation on the second page.
		large = append(large, at(fmt.Sprintf("a%d.example.com", i)))
	}
	for title, c := range map[string]struct {
		sets       sets
		name, west string
		causes     []string
	}{
		"sound":            {sets{at(apiName), plainSet(apiName+".", "TXT", "t"), plainSet("u.example.com.", "NS", "ns.other.test")}, apiName, "198.51.100.1", nil},
		"apex":             {sets{at("example.com")}, "example.com", "198.51.100.1", nil},
		"CNAME at apex":    {sets{at("example.com")}, "example.com", "lb.west.test", []string{"obstacle/example.com"}},
		"CNAME beside TXT": {sets{at(apiName), plainSet(apiName+".", "TXT", "t")}, apiName, "lb.west.test", []string{"obstacle/" + apiName}},
		"delegated":        {large, apiName, "198.51.100.1", []string{"delegated/" + apiName + "/eu.example.com"}},
		"private":          {sets{at(apiName)}, apiName, "10.0.0.5", []string{"private/" + apiName}},
		"private already":  {sets{plainSet(apiName+".", "A", "10.0.0.4")}, apiName, "10.0.0.5", []string{"drift/" + apiName + "?"}},
		"traffic policy":   {sets{policy}, apiName, "198.51.100.1", []string{"traffic-policy/" + apiName + "?"}},
	} {
		t.Run(title, func(t *testing.T) {
			service, b := hostedZone(t, route53.Settings{Records: []string{c.name}}, []string{"192.0.2.1"}, []string{c.west}, c.sets...)
			plan := b.plan(t, checkWest)
			expect.Equal(t, causes(t, plan), c.causes)
			expect.Has(t, plan.Unproven, "may change records")
			expect.Equal(t, service.Count("POST"), 0)
		})
	}
}

func TestRoute53MovesEveryNameThatItCan(t *testing.T) {
	t.Parallel()
	protected := plainSet("a.example.com.", "A", "192.0.2.1")
	protected.Protected = true
	service, b := hostedZone(t, route53.Settings{Records: []string{"a.example.com", "b.example.com", "c.example.com"}}, []string{"192.0.2.1"}, []string{"lb.west.test"},
		protected, plainSet("b.example.com.", "A", "192.0.2.1"), plainSet("c.example.com.", "A", "192.0.2.1"), plainSet("c.example.com.", "MX", "10 mail.test"))
	service.Revoke("route53:ListResourceRecordSetProtections")
	expect.Has(t, b.plan(t, checkWest).Unproven, "that no record is protected: AccessDenied")
	run := b.run(t)
	expect.Has(t, run.Steps[0].Result, "refused to change a.example.com", "is protected", "c.example.com cannot become a CNAME beside its MX")
	sets, _ := service.RecordSets()
	expect.Equal(t, sets[1], plainSet("b.example.com.", "CNAME", "lb.west.test"))
	expect.Equal(t, run.Moved(), true)
}

func TestRoute53TriesAgainIfTheRecordChangedUnderIt(t *testing.T) {
	t.Parallel()
	service, b := hostedZone(t, route53.Settings{Records: []string{apiName}}, []string{"192.0.2.1"}, []string{"lb.west.test"}, plainSet(apiName+".", "A", "192.0.2.1"))
	b.Lead = func(context.Context) error {
		if service.Count("GET") == 1 { // Between the listing and the batch.
			service.PutZone("Z1", "example.com.", plainSet(apiName+".", "A", "192.0.2.2"))
		}
		return nil
	}
	expect.Equal(t, statuses(b.run(t)), "complete: done")
	expect.Equal(t, service.Count("POST"), 2)
}
