package lab

import (
	_ "embed"
	"encoding/pem"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/template"

	"k8s.io/client-go/tools/clientcmd"
	kubeconfig "k8s.io/client-go/tools/clientcmd/api"

	"failover-monitor/internal/lab/standin"
)

//go:embed monitor.toml.tmpl
var configTemplate string

// Path is a file in the lab's folder: monitor.toml, monitor.env, kubeconfig,
// admin.kubeconfig, failover-triggered or state.
func (l *Lab) Path(name string) string { return filepath.Join(l.Dir, name) }

// Configure writes the monitor's files. The edits are pairs of text to find and to put in its place.
func (l *Lab) Configure(edits ...string) error {
	var rendered, env strings.Builder
	err := template.Must(template.New("").Funcs(template.FuncMap{
		"sites": func() []*Site { return []*Site{l.Primary, l.Standby} },
		"link":  func(site *Site, name string) string { return l.Links[site.Name+"."+name].Address() },
	}).Parse(configTemplate)).Execute(&rendered, l)
	text := rendered.String() + l.cluster
	for edit := range slices.Chunk(edits, 2) {
		if !strings.Contains(text, edit[0]) {
			return fmt.Errorf("the lab's configuration has no %q", edit[0])
		}
		text = strings.ReplaceAll(text, edit[0], edit[1])
	}
	for _, name := range slices.Sorted(maps.Keys(l.Env)) {
		fmt.Fprintf(&env, "%s=%s\n", name, l.Env[name])
	}
	return errors.Join(err,
		os.WriteFile(l.Path("monitor.toml"), []byte(text), 0o600), os.WriteFile(l.Path("monitor.env"), []byte(env.String()), 0o600),
		l.writeKubeconfig("kubeconfig", func(site *Site) string { return site.kubeToken }),
		l.writeKubeconfig("admin.kubeconfig", func(*Site) string { return l.adminToken }))
}

func (l *Lab) writeKubeconfig(name string, token func(*Site) string) error {
	config := kubeconfig.NewConfig()
	for _, site := range []*Site{l.Primary, l.Standby} {
		config.Clusters[site.Name] = &kubeconfig.Cluster{
			Server:                   "https://" + l.Links[site.Name+".kubernetes"].Address(),
			CertificateAuthorityData: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: site.certificate}),
		}
		config.AuthInfos[site.Name] = &kubeconfig.AuthInfo{Token: token(site)}
		config.Contexts[site.Name] = &kubeconfig.Context{Cluster: site.Name, AuthInfo: site.Name, Namespace: standin.Namespace}
	}
	return clientcmd.WriteToFile(*config, l.Path(name))
}

// Brisk is an edit for Configure. The lab's clients do not cache names, so a failback need not wait out a TTL for them.
var Brisk = []string{"[pagerduty]", "[failback]\nlinger = \"500ms\"\n\n[pagerduty]"}
