version: "2"
linters:
  default: standard
  enable: [bodyclose, copyloopvar, depguard, durationcheck, errorlint, gocritic, gocyclo, misspell, nilerr, nolintlint, revive, unconvert, unparam, wastedassign]
  settings:
    gocyclo: { min-complexity: 25 }
    nolintlint: { require-explanation: true, require-specific: true }
    staticcheck:
      # ST1005 forbids a capital at the start of an error, and Vault is a name.
      checks: [all, -ST1005, -QF1008]
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    # The architecture, as rules.
    depguard:
      rules:
        the-rule-is-pure:
          files: ["**/internal/decide/*.go", "**/internal/lease/*.go", "!$test"]
          list-mode: strict
          allow: [fmt, maps, slices, strings, time]
        leaves:
          files: ["**/probes/*.go", "**/breaker/*.go", "**/actions/*.go", "!$test"]
          allow: [failover-monitor/internal/tlsfiles, failover-monitor/internal/pgurl, failover-monitor/internal/weburl, failover-monitor/internal/dnsname]
          list-mode: lax
          deny: [{ pkg: failover-monitor, desc: this package imports nothing of ours }]
        # A part of the monitor imports only the parts before it.
        estate:
          files: ["**/internal/monitor/estate/*.go", "!$test"]
          list-mode: lax
          deny: [{ pkg: failover-monitor/internal/monitor, desc: a part calls nothing above it }]
        observe:
          files: ["**/internal/monitor/observe/*.go", "**/internal/monitor/wayback/*.go", "!$test"]
          list-mode: lax
          deny: [{ pkg: failover-monitor/internal/monitor, desc: a part calls nothing above it }]
          allow:
            - failover-monitor/internal/monitor/estate
        record:
          files: ["**/internal/monitor/record/*.go", "!$test"]
          list-mode: lax
          deny: [{ pkg: failover-monitor/internal/monitor, desc: a part calls nothing above it }]
          allow:
            - failover-monitor/internal/monitor/estate
            - failover-monitor/internal/monitor/observe
        readiness-and-seat:
          files: ["**/internal/monitor/readiness/*.go", "**/internal/monitor/seat/*.go", "!$test"]
          list-mode: lax
          deny: [{ pkg: failover-monitor/internal/monitor, desc: a part calls nothing above it }]
          allow:
            - failover-monitor/internal/monitor/estate
            - failover-monitor/internal/monitor/observe
            - failover-monitor/internal/monitor/record
            - failover-monitor/internal/monitor/wayback
        snapshot:
          files: ["**/internal/monitor/snapshot/*.go", "!$test"]
          list-mode: lax
          deny: [{ pkg: failover-monitor/internal/monitor, desc: a part calls nothing above it }]
          allow:
            - failover-monitor/internal/monitor/estate
            - failover-monitor/internal/monitor/observe
            - failover-monitor/internal/monitor/record
            - failover-monitor/internal/monitor/readiness
            - failover-monitor/internal/monitor/seat
        the-guard-is-small:
          files: ["**/internal/guard/**", "**/cmd/failover-guard/*.go", "!$test"]
          list-mode: lax
          deny: [{ pkg: failover-monitor/actions, desc: the guard links no SDK }, { pkg: failover-monitor/internal/monitor, desc: the guard links no SDK }, { pkg: failover-monitor/internal/config, desc: the guard links no SDK }]
        running-and-chores:
          files: ["**/internal/monitor/leases/*.go", "**/internal/monitor/running/*.go", "**/internal/monitor/chores/*.go", "!$test"]
          list-mode: lax
          deny: [{ pkg: failover-monitor/internal/monitor$, desc: a part calls nothing above it }, { pkg: failover-monitor/internal/monitor/chores, desc: a part calls nothing above it }]
        functions-of-a-snapshot:
          files: ["**/internal/monitor/status/*.go", "**/internal/monitor/pages/*.go", "**/internal/monitor/orders/*.go", "!$test"]
          list-mode: strict
          allow:
            - cmp
            - encoding/json
            - errors
            - fmt
            - maps
            - slices
            - strings
            - time
            - unicode
            - failover-monitor/actions$
            - failover-monitor/internal/alert
            - failover-monitor/internal/cluster
            - failover-monitor/internal/decide
            - failover-monitor/internal/duration
            - failover-monitor/internal/report
            - failover-monitor/internal/monitor/estate
            - failover-monitor/internal/monitor/observe
            - failover-monitor/internal/monitor/readiness
            - failover-monitor/internal/monitor/record
            - failover-monitor/internal/monitor/snapshot
            - failover-monitor/internal/monitor/status
            - failover-monitor/internal/monitor/wayback
        only-the-seat-knows-etcd:
          files: ["**/internal/monitor/**", "!**/monitor/seat/*.go", "!**/monitor/monitor.go", "!**/monitor/status/status.go", "!$test"]
          list-mode: lax
          deny: [{ pkg: failover-monitor/internal/cluster, desc: ask the seat }]
        the-lab-stays-out:
          files: ["!$test", "!**/internal/lab/**", "!**/cmd/failover-lab/**"]
          deny: [{ pkg: failover-monitor/internal/lab, desc: the lab is never linked into the daemon }]
  exclusions:
    rules:
      - linters: [errcheck]
        source: "^\\s*defer "
      - linters: [gocyclo]
        path: _test\.go
      - linters: [revive]
        text: "error-strings"
issues:
  max-same-issues: 0
  max-issues-per-linter: 0
formatters:
  enable: [gofmt]
