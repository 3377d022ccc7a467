# The monitor pages by itself. These rules are a second line, for when it cannot.
# They expect the scrape job to be called failover-monitor.
groups:
  - name: failover-monitor
    rules:
      - alert: FailoverMonitorDown
        expr: up{job="failover-monitor"} == 0 or absent(up{job="failover-monitor"})
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The failover monitor is not answering, so nothing may be watched." }
      - alert: FailoverRoundsStopped
        expr: time() - failover_last_round_timestamp_seconds > 3 * failover_interval_seconds + 60
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The failover monitor has stopped probing." }
      - alert: FailoverNeedsAPerson
        expr: failover_state{state=~"held|awaiting_approval|incomplete"} == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "The failover monitor is {{ $labels.state }}. Run failover-monitor status." }
      - alert: FailoverNotReady
        expr: failover_ready == 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "A failover would not work now. Run failover-monitor check." }
      - alert: FailoverReplicationLag
        expr: failover_replication_lag_seconds > 30 and failover_breaker_latched == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The standby is more than half of the default max_data_loss behind." }
      - alert: FailoverStillLatched
        expr: failover_breaker_latched == 1
        for: 1d
        labels: { severity: warning }
        annotations: { summary: "The breaker has been latched for a day, so nothing fails over automatically." }
      - alert: FailoverReloadRejected
        expr: failover_reload_rejected == 1
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "The configuration on disk is not the one in use, and a restart may fail." }
      - alert: FailoverGuardDown
        expr: failover_guard_up == 0 and ignoring (site) failover_breaker_latched == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The guard at {{ $labels.site }} is down or in trouble. Run failover-guard status there." }
      - alert: FailoverGrantorLost
        expr: failover_guard_grantors < 2 and failover_guard_enforcing == 1 and failover_site_active == 1
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "The lease of {{ $labels.site }} has lost a grantor, so the next loss stops its database." }
      - alert: FailoverGuardNotEnforcing
        expr: failover_guard_enforcing == 0 and failover_site_active == 1
        for: 1d
        labels: { severity: warning }
        annotations: { summary: "The guard at {{ $labels.site }} has enforced nothing for a day." }
