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
          files: ["**/internal/decide/*.go", "!$test"]
          list-mode: strict
          allow: [fmt, maps, slices, strings, time]
        leaves:
          files: ["**/probes/*.go", "**/breaker/*.go", "**/actions/*.go", "!$test"]
          allow: [failover-monitor/internal/tlsfiles]
          list-mode: lax
          deny: [{ pkg: failover-monitor, desc: this package imports nothing of ours }]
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
