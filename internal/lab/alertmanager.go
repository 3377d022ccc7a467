package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"failover-monitor/internal/remote"
)

// Alertmanager is a real one, with no cluster listener. It routes every alert at once to a receiver of ours.
type Alertmanager struct {
	// Address takes alerts.
	Address string

	args     []string
	ports    *ports
	process  *Process
	receiver *httptest.Server

	mu       sync.Mutex
	received []Alert
}

// Alert is one that Alertmanager holds, or has passed on.
type Alert struct {
	Labels, Annotations map[string]string
	StartsAt, EndsAt    time.Time
}

// StartAlertmanager starts one with its files in dir. webConfig, if not empty, is its YAML for TLS and logins.
func StartAlertmanager(dir, webConfig string) (*Alertmanager, error) {
	block, err := reservePorts()
	if err != nil {
		return nil, err
	}
	a := &Alertmanager{Address: loopback(block.take()), ports: block}
	a.receiver = httptest.NewServer(http.HandlerFunc(a.receive))
	config, web := filepath.Join(dir, "alertmanager.yml"), filepath.Join(dir, "web.yml")
	a.args = []string{"--config.file", config, "--web.config.file", web, "--storage.path", dir, "--web.listen-address", a.Address, "--cluster.listen-address="}
	routes := fmt.Sprintf("route: {receiver: lab, group_by: [monitor, page], group_wait: 0s, group_interval: 100ms}\n"+
		"receivers: [{name: lab, webhook_configs: [{url: %q}]}]\n", a.receiver.URL)
	if err = errors.Join(os.WriteFile(config, []byte(routes), 0o600), os.WriteFile(web, []byte(webConfig), 0o600)); err == nil {
		err = a.Start()
	}
	if err != nil {
		a.Close()
		return nil, err
	}
	return a, nil
}

// Start starts it again, with no alerts.
func (a *Alertmanager) Start() error {
	cmd := exec.CommandContext(context.Background(), "prometheus-alertmanager", a.args...)
	cmd.Env = []string{}
	process, err := Spawn(cmd)
	if err != nil {
		return fmt.Errorf("%w; install Alertmanager (make deps puts it in bin/, which must be on PATH)", err)
	}
	a.process = process
	err = Until(context.Background(), "Alertmanager", func() bool { return process.Exited() || strings.Contains(process.Output(), "Listening on") })
	if err != nil || process.Exited() {
		return fmt.Errorf("Alertmanager did not start: %s", process.Output())
	}
	return nil
}

// Kill stops it.
func (a *Alertmanager) Kill() {
	if a.process != nil {
		a.process.Stop(syscall.SIGKILL)
	}
}

// Close stops it for good.
func (a *Alertmanager) Close() {
	a.Kill()
	a.receiver.Close()
	_ = a.ports.Close()
}

// URL is its address by plain HTTP.
func (a *Alertmanager) URL() string { return "http://" + a.Address }

// Firing asks it for the alerts that have not ended.
func (a *Alertmanager) Firing(ctx context.Context) (alerts []Alert, err error) {
	reply, err := remote.Send(ctx, remote.Client(nil), remote.Request{Method: http.MethodGet, URL: a.URL() + "/api/v2/alerts"})
	if err == nil {
		err = json.Unmarshal([]byte(reply), &alerts)
	}
	return alerts, err
}

// Received returns what it has passed on. Only an alert that is resolved has an end.
func (a *Alertmanager) Received() []Alert {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Clone(a.received)
}

func (a *Alertmanager) receive(_ http.ResponseWriter, r *http.Request) {
	var notification struct{ Alerts []Alert }
	_ = json.NewDecoder(r.Body).Decode(&notification) // A test then misses its alert.
	a.mu.Lock()
	defer a.mu.Unlock()
	a.received = append(a.received, notification.Alerts...)
}
