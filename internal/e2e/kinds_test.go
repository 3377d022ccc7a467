package e2e

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"syscall"
	"testing"

	batchv1 "k8s.io/api/batch/v1"

	"failover-monitor/internal/lab"
	"failover-monitor/internal/lab/expect"
	"failover-monitor/internal/lab/standin"
)

// What no shipped example uses: a webhook fence, Route 53, a Job from a CronJob, and an autoscaler's floor.
func TestTheStepsThatNoExampleHas(t *testing.T) {
	r := newRig(t)
	var asked, off atomic.Bool
	r.ok(r.Serve("power", http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		switch request.Method + " " + request.URL.Path {
		case "POST /helsinki":
			asked.Store(true)
		case "GET /helsinki":
			fmt.Fprintf(w, "off=%t", off.Load())
		default:
			t.Errorf("the fence called %s %s", request.Method, request.URL)
		}
	})))
	zoneAt := func(site *lab.Site) []standin.RecordSet {
		return []standin.RecordSet{{Name: "shop.example.net.", Type: "A", TTL: 60, Records: []standin.Value{{Value: site.Address}}}}
	}
	account := standin.NewAWS("AKIDLAB")
	account.PutZone("Z1", "example.net.", zoneAt(r.east)...)
	r.ok(r.Serve("aws", account))
	r.west.Kubernetes.PutCronJob("restore", "restore:2")
	r.west.Kubernetes.Put(standin.Workload{Resource: "deployments", Name: "api", Image: "api:1.4", AutoscalerFloor: 1, AutoscalerCeiling: 1})
	r.ok(r.Configure(`kind = "postgres"`, fmt.Sprintf(`kind = "webhook"
role = "fence"
urls = { helsinki = "%[1]s/helsinki", nuremberg = "%[1]s/nuremberg" }
verify_urls = { helsinki = "%[1]s/helsinki", nuremberg = "%[1]s/nuremberg" }
verify_match = "off=true"
[[steps]]
kind = "postgres"
[[steps]]
kind = "route53"
zone_id = "Z1"
records = ["shop.example.net"]
access_key_id = "AKIDLAB"
secret_access_key = "lab-secret"
url = %[2]q
[[steps]]
kind = "job"
namespace = "production"
cronjob = "restore"`, r.URL("power"), r.URL("aws"))))
	expect.Has(t, r.cli(0, "check"), "ok webhook", "shop.example.net: A 192.0.2.10 -> A 198.51.100.10", "the image restore:2")
	r.outlastSilence()
	r.start()
	r.healthy()

	// A request that was accepted is not yet a fence.
	r.set(lab.Refuse, monitorToEast...)
	r.until("the fence", asked.Load)
	r.rounds(2)
	r.untouched()
	r.stop()
	r.ok(r.Destroy(r.ctx, r.east, lab.Blackhole))
	off.Store(true)

	r.interrupt(&account.Service, "POST", syscall.SIGKILL)
	r.start()
	r.logged("waiting for the Job")
	r.west.Kubernetes.EndJobs(batchv1.JobComplete)
	r.failedOver()
	zone, _ := account.RecordSets()
	expect.Equal(t, zone, zoneAt(r.west))
	api := r.west.Kubernetes.Get("api")
	expect.Equal(t, []int{account.Count("POST"), len(r.west.Kubernetes.Jobs()), int(api.AutoscalerFloor), int(api.Ready())}, []int{1, 1, 2, 2})
}
