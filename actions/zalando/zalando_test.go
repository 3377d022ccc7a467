package zalando

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"k8s.io/client-go/rest"

	"failover-monitor/actions/internal/kube"
	"failover-monitor/actions/internal/operator"
	"failover-monitor/internal/lab/expect"
)

func describe(t *testing.T, instances int, statefulSet string) operator.Cluster {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		switch {
		case strings.HasSuffix(r.URL.Path, "/postgresqls/pg"):
			fmt.Fprintf(w, `{"apiVersion": "acid.zalan.do/v1", "kind": "postgresql", "spec": {"numberOfInstances": %d}}`, instances)
		case statefulSet == "":
			w.WriteHeader(http.StatusForbidden)
		default:
			fmt.Fprintf(w, `{"apiVersion": "apps/v1", "kind": "StatefulSet", %s}`, statefulSet)
		}
	}))
	defer server.Close()
	client, err := kube.NewClient("east", &rest.Config{Host: server.URL}, server.Client())
	expect.OK(t, err)
	c, err := read(t.Context(), operator.Place{Client: client, Namespace: "databases", Name: "pg"})
	expect.OK(t, err)
	return c
}

func TestAFenceNeverDeletesTheVolumes(t *testing.T) {
	const set = `"spec": {"replicas": 1, "persistentVolumeClaimRetentionPolicy": {"whenScaled": %q}}`
	expect.Equal(t, describe(t, 1, fmt.Sprintf(set, "Retain")).Unstoppable, "")
	expect.Has(t, describe(t, 1, fmt.Sprintf(set, "Delete")).Unstoppable, "would delete its volumes")
	expect.Has(t, describe(t, 1, "").Unstoppable, "cannot be read", grant)
}

func TestItIsDownOnlyWhenNoPodIsLeft(t *testing.T) {
	for set, down := range map[string]bool{
		`"spec": {"replicas": 0}, "status": {"replicas": 0}`: true,
		`"spec": {"replicas": 0}, "status": {"replicas": 1}`: false,
		`"spec": {"replicas": 1}, "status": {"replicas": 0}`: false, // min_instances
		"": false,
	} {
		expect.Equal(t, describe(t, 0, set).Down, down)
	}
}
