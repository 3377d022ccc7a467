// Package kube connects to a site's Kubernetes cluster.
package kube

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"

	"failover-monitor/actions"
	"failover-monitor/internal/remote"
)

// Connect gives build what it needs to make typed clients for remote.Call. It uses only the
// named file and context: the current context or in-cluster credentials could be the wrong site.
func Connect(site actions.Site, build func(*rest.Config, *http.Client) error) []actions.Problem {
	fail := func(key string, err error) []actions.Problem {
		return []actions.Problem{{Site: site.Name, Key: key, Text: err.Error()}}
	}
	if site.Kubeconfig == "" {
		return fail("kubeconfig", errors.New("missing; the plan needs a kubeconfig file for each site"))
	}
	file, err := clientcmd.LoadFromFile(site.Kubeconfig)
	if err == nil {
		err = clientcmd.ResolveLocalPaths(file)
	}
	if err != nil {
		return fail("kubeconfig", fmt.Errorf("cannot load it: %w; it must be a kubeconfig that the service user can read", err))
	}
	if file.Contexts[site.Context] == nil {
		return fail("context", fmt.Errorf("%s has no context %q; name one of: %s",
			site.Kubeconfig, site.Context, strings.Join(slices.Sorted(maps.Keys(file.Contexts)), ", ")))
	}
	config, err := clientcmd.NewNonInteractiveClientConfig(*file, site.Context, &clientcmd.ConfigOverrides{}, nil).ClientConfig()
	if err != nil {
		return fail("context", err)
	}
	config.QPS, config.UserAgent, config.ContentType, config.WarningHandler = -1, "failover-monitor", "application/json", rest.NoWarnings{}
	transport, err := rest.TransportFor(config)
	if err == nil {
		err = build(config, remote.Client(transport))
	}
	if err != nil {
		return fail("kubeconfig", err)
	}
	return nil
}
