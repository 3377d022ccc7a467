rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="failover-monitor"}', values: 1x10 0x10 }
      - { series: 'failover_state{state="held"}', values: 0x4 1x16 }
      - { series: 'failover_state{state="watching"}', values: 1x4 0x16 }
      - { series: failover_last_round_timestamp_seconds, values: 0+60x5 300x15 }
      - { series: failover_interval_seconds, values: 20x20 }
      - { series: failover_replication_lag_seconds, values: 45x20 }
      - { series: failover_breaker_latched, values: 0x10 1x10 }
    promql_expr_test:
      - eval_time: 4m
        expr: ALERTS{alertstate="firing"}
        exp_samples: []
      - eval_time: 10m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="FailoverNeedsAPerson"}', value: 1 }
          - { labels: '{alertname="FailoverRoundsStopped"}', value: 1 }
          - { labels: '{alertname="FailoverReplicationLag"}', value: 1 }
      - eval_time: 15m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="FailoverMonitorDown"}', value: 1 }
          - { labels: '{alertname="FailoverNeedsAPerson"}', value: 1 }
          - { labels: '{alertname="FailoverRoundsStopped"}', value: 1 }
  - interval: 1m
    input_series:
      - { series: 'up{job="failover-monitor"}', values: 1x10 }
      - { series: failover_breaker_latched, values: 0x10 }
      - { series: 'failover_site_active{site="a"}', values: 1x10 }
      - { series: 'failover_site_active{site="b"}', values: 0x10 }
      - { series: 'failover_guard_up{site="a"}', values: 1x10 }
      - { series: 'failover_guard_up{site="b"}', values: 1x2 0x8 }
      - { series: 'failover_guard_enforcing{site="a"}', values: 1x10 }
      - { series: 'failover_guard_enforcing{site="b"}', values: 1x10 }
      - { series: 'failover_guard_grantors{site="a"}', values: 2x2 1x8 }
      - { series: 'failover_guard_grantors{site="b"}', values: 0x10 }
    promql_expr_test:
      - eval_time: 2m
        expr: ALERTS
        exp_samples: []
      - eval_time: 10m
        expr: count by (alertname, site) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="FailoverGuardDown", site="b"}', value: 1 }
          - { labels: '{alertname="FailoverGrantorLost", site="a"}', value: 1 }
