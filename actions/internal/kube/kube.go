// Package kube connects to a site's Kubernetes cluster, and finds out why pods do not or would not start there.
package kube

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"

	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"

	"failover-monitor/actions"
	"failover-monitor/internal/remote"
	"failover-monitor/internal/tlsfiles"
)

// contextError is a fault of the site's context key, and not of its kubeconfig.
type contextError struct{ error }

// Connect gives build what it needs to make typed clients for Call. It uses only the
// named file and context: the current context or in-cluster credentials could be the wrong site.
func Connect(site actions.Site, build func(*rest.Config, *http.Client) error) []actions.Problem {
	var first *rest.Config
	files, err := tlsfiles.Follow(func() (*tlsfiles.Renewed[http.RoundTripper], error) {
		config, err := load(site)
		if err != nil {
			return nil, err
		}
		if first = cmp.Or(first, config); config.Host != first.Host {
			return nil, errors.New("another server needs a reload") // The clients would send its credential to the first.
		}
		return tlsfiles.Follow(func() (http.RoundTripper, error) { return transport(*config) }, config.CAFile, config.CertFile, config.KeyFile, config.BearerTokenFile)
	}, site.Kubeconfig)
	if err == nil {
		err = build(first, remote.Client(renewing{files}))
	}
	if err == nil {
		return nil
	}
	key := "kubeconfig"
	if _, ok := errors.AsType[contextError](err); ok {
		key = "context"
	}
	return []actions.Problem{{Site: site.Name, Key: key, Text: err.Error()}}
}

func load(site actions.Site) (*rest.Config, error) {
	if site.Kubeconfig == "" {
		return nil, errors.New("missing; the plan needs a kubeconfig file for each site")
	}
	file, err := clientcmd.LoadFromFile(site.Kubeconfig)
	if err == nil {
		err = clientcmd.ResolveLocalPaths(file)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot load it: %w; it must be a kubeconfig that the service user can read", err)
	}
	if file.Contexts[site.Context] == nil {
		return nil, contextError{fmt.Errorf("%s has no context %q; name one of: %s",
			site.Kubeconfig, site.Context, strings.Join(slices.Sorted(maps.Keys(file.Contexts)), ", "))}
	}
	config, err := clientcmd.NewNonInteractiveClientConfig(*file, site.Context, &clientcmd.ConfigOverrides{}, nil).ClientConfig()
	switch {
	case err != nil:
		return nil, contextError{err}
	case config.AuthProvider != nil:
		return nil, contextError{fmt.Errorf("its user has the auth-provider %q, which keeps a person's login alive by rewriting the kubeconfig; "+
			"use the token from grants/kubernetes.yaml, a client certificate, or an exec plugin that needs no person", config.AuthProvider.Name)}
	case config.ExecProvider != nil: // A check typed by hand must fare as the service would.
		config.ExecProvider.StdinUnavailable = true
	}
	config.QPS, config.UserAgent, config.ContentType, config.WarningHandler = -1, "failover-monitor", "application/json", rest.NoWarnings{}
	return config, nil
}

// transport reads the files itself. client-go would notice their renewal up to five minutes late.
func transport(config rest.Config) (http.RoundTripper, error) {
	if path := config.BearerTokenFile; path != "" {
		token, err := os.ReadFile(path)
		if config.BearerToken = strings.TrimSpace(string(token)); config.BearerToken == "" {
			return nil, cmp.Or(err, fmt.Errorf("%s holds no token", path))
		}
	}
	if err := rest.LoadTLSFiles(&config); err != nil {
		return nil, err
	}
	config.CAFile, config.CertFile, config.KeyFile, config.BearerTokenFile = "", "", "", ""
	return rest.TransportFor(&config)
}

// renewing follows the kubeconfig, and within that the files which it names.
type renewing struct {
	files *tlsfiles.Renewed[*tlsfiles.Renewed[http.RoundTripper]]
}

func (r renewing) RoundTrip(request *http.Request) (*http.Response, error) {
	return r.files.Get().Get().RoundTrip(request)
}
