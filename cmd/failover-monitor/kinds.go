package main

import (
	"failover-monitor/actions"
	"failover-monitor/actions/accelerator"
	"failover-monitor/actions/aurora"
	"failover-monitor/actions/cloudflare"
	"failover-monitor/actions/cloudflarelb"
	"failover-monitor/actions/cloudnativepg"
	"failover-monitor/actions/crunchy"
	"failover-monitor/actions/exec"
	"failover-monitor/actions/hetzner"
	"failover-monitor/actions/job"
	"failover-monitor/actions/kubernetes"
	"failover-monitor/actions/notify"
	"failover-monitor/actions/patroni"
	"failover-monitor/actions/postgres"
	"failover-monitor/actions/rds"
	"failover-monitor/actions/route53"
	"failover-monitor/actions/smoke"
	"failover-monitor/actions/status"
	"failover-monitor/actions/vault"
	"failover-monitor/actions/webhook"
	"failover-monitor/actions/zalando"
	"failover-monitor/internal/config"
)

// kinds has a line for each kind of step.
var kinds = config.Kinds{
	"notify":             func() actions.Settings { return new(notify.Settings) },
	"hetzner":            func() actions.Settings { return new(hetzner.Settings) },
	"postgres":           func() actions.Settings { return new(postgres.Settings) },
	"patroni":            func() actions.Settings { return new(patroni.Settings) },
	"cloudnativepg":      func() actions.Settings { return new(cloudnativepg.Settings) },
	"crunchy":            func() actions.Settings { return new(crunchy.Settings) },
	"zalando":            func() actions.Settings { return new(zalando.Settings) },
	"aurora":             func() actions.Settings { return new(aurora.Settings) },
	"rds":                func() actions.Settings { return new(rds.Settings) },
	"cloudflare":         func() actions.Settings { return new(cloudflare.Settings) },
	"cloudflare-lb":      func() actions.Settings { return new(cloudflarelb.Settings) },
	"route53":            func() actions.Settings { return new(route53.Settings) },
	"global-accelerator": func() actions.Settings { return new(accelerator.Settings) },
	"vault":              func() actions.Settings { return new(vault.Settings) },
	"kubernetes":         func() actions.Settings { return new(kubernetes.Settings) },
	"job":                func() actions.Settings { return new(job.Settings) },
	"exec":               func() actions.Settings { return new(exec.Settings) },
	"webhook":            func() actions.Settings { return new(webhook.Settings) },
	"smoke":              func() actions.Settings { return new(smoke.Settings) },
	"status":             func() actions.Settings { return new(status.Settings) },
}
