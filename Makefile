VERSION := $(or $(VERSION),$(shell packaging/version))
COMMIT  := $(shell git rev-parse --verify --quiet HEAD 2>/dev/null)
ARCHES  ?= amd64 arm64
DIST    ?= dist
LINTER  := bin/golangci-lint-v2.15.0
APIDIFF := bin/apidiff-v0.0.0-20261211212107-2c960c75c82f
NFPM    := bin/nfpm-v2.48.0
BUILD    = go build -ldflags "-s -w -X main.version=$(VERSION) -X failover-monitor/internal/build.commit=$(COMMIT)"
SUDO     = $(if $(filter 0,$(shell id -u)),,sudo)
export PATH := $(PATH):$(CURDIR)/bin
# Everything but the race detector's build shares the release's flags, so the dependencies are compiled twice and no more.
export CGO_ENABLED := 0
export GOFLAGS     := $(filter-out -trimpath,$(GOFLAGS)) -trimpath

.PHONY: build program package install install-guard demo quick test test-raced raced-libraries race test-systemd test-install test-tutorial torture torture-guards bench soak fuzz lint api deps clean

PROGRAMS := failover-monitor failover-guard
failover-monitor := Moves a service to its standby site when the active one is lost
failover-guard   := Keeps two sites from taking PostgreSQL writes at once

build: program
	$(BUILD) -o bin/ ./cmd/failover-lab

program:
	$(BUILD) -o bin/ $(PROGRAMS:%=./cmd/%)

package: $(foreach program,$(PROGRAMS),$(ARCHES:%=package/$(program)/%))
	cd $(DIST) && sha256sum *.tar.gz *.deb *.rpm >SHA256SUMS

# The stem is PROGRAM/ARCH.
package/%: NAME = $(*D)-$(VERSION)-linux-$(*F)
package/%: program $(NFPM)
	GOOS=linux GOARCH=$(*F) $(BUILD) -o bin/$(*F)/ ./cmd/$(*D)
	packaging/stage $(DIST)/$(NAME) bin/$(*F)/$(*D) bin/$(*D) "$($(*D))"
	tar -C $(DIST) --owner=0 --group=0 --sort=name -czf $(DIST)/$(NAME).tar.gz $(NAME)
	cd $(DIST)/$(NAME) && for format in deb rpm; do \
		sed 's/$${PROGRAM}/$(*D)/' "$(CURDIR)/packaging/nfpm.yaml" | \
		ARCH=$(*F) VERSION=$(VERSION) SUMMARY="$($(*D))" "$(CURDIR)/$(NFPM)" package --config - --packager $$format --target .. || exit; done
	rm -r $(DIST)/$(NAME)

# Run these without sudo: they build as you, and ask for root only to copy.
install: staged/failover-monitor
install-guard: staged/failover-guard
install install-guard:
	$(if $(DESTDIR),,$(SUDO) )env DESTDIR="$(DESTDIR)" bin/$</install

staged/%: program
	packaging/stage bin/$@ bin/$* bin/$* "$($*)"

# KEEP=1 leaves the lab up, SILENT=1 drops packets instead of refusing them, CLUSTER=1 runs three monitors, GUARD=1 two guards, and BACK=1 fails back too.
demo:
	@echo "Building the monitor, the guard and the lab. The first time, Go downloads and compiles the SDKs, which takes some minutes."
	@$(BUILD) -v -o bin/ ./cmd/... 2>&1 | { n=0; while read -r line; do case $$line in "go: downloading"*) echo "  $$line" ;; \
		*) [ $$((n % 50)) != 0 ] || echo "  $$n packages compiled; now $$line"; n=$$((n + 1)) ;; esac; done; }
	@$(MAKE) --silent build # This has work left only after an error, which it shows.
	@scripts/deps postgres $(if $(CLUSTER),etcd)
	@bin/failover-lab demo $(if $(KEEP),--keep) $(if $(SILENT),--silent) $(if $(CLUSTER),--cluster) $(if $(GUARD),--guard) $(if $(BACK),--back)

# Most of these tests wait rather than compute, so more run at once than there are processors.
quick:
	go test -count=1 ./internal/simulation -schedules 100 & \
		go test -count=1 -p 4 -parallel 16 -skip '^Test(RDS$$|Alertmanager)' $$(go list ./... | grep -Ev '/(e2e|torture|partition|simulation|lease|rejoin|rescue)$$'); \
		status=$$?; wait $$! && exit $$status
	go test -count=1 ./internal/lease -schedules 2000

ON_EACH_RELEASE := ^Test(ALostSite|AsynchronousCommits|TheFence|ASettingOnTheCommandLine|AReaderThatBlocks|ASerializable|AStandbyBehindARelay|APrimaryInCrash|ARestartOfTheStandby)
TORTURE_LOG     := bin/torture.log

# The race detector would compile every SDK again, so in make test it has only the packages that link none.
RACED := ./breaker ./probes ./internal/cluster ./internal/tlsfiles ./internal/monitor ./internal/monitor/chores

# The lab's tests run alone: they need the processor to keep their short intervals.
test: deps
	go test -count=1 $$(go list ./... | grep -Ev '/(e2e|torture|partition)$$')
	go test -count=1 -parallel 4 -timeout 30m ./internal/e2e
	for major in 16 18; do scripts/with-postgres $$major go test -count=1 -parallel 3 -run '$(ON_EACH_RELEASE)' ./internal/e2e || exit; done
	$(MAKE) torture SCHEDULES=20
	$(MAKE) torture-guards SCHEDULES=8
	$(MAKE) -j 2 test-tutorial test-raced

test-raced:
	CGO_ENABLED=1 go test -race -count=1 $(RACED)
	CGO_ENABLED=1 go test -race -count=1 ./internal/simulation -run '^TestSimulation' -schedules 100

raced-libraries:
	CGO_ENABLED=1 go build -race $(RACED)

race: deps
	CGO_ENABLED=1 go test -race -p 1 -count=1 -timeout 90m $$(go list ./... | grep -Ev '/(torture|partition|lease)$$')

# make torture SEED=n SCHEDULES=1 replays one schedule and prints its story. PROGRAM=path tests another build.
torture: SCHEDULES = 300
torture:
	@scripts/deps postgres pgbouncer && mkdir -p bin
	go test -count=1 -timeout 0 -parallel 3 -v ./internal/torture -schedules $(SCHEDULES) -seed $(SEED) -program '$(PROGRAM)' $(FAILBACK:%=-failback %) >$(TORTURE_LOG); \
		status=$$?; grep -Ev '^(=== |    --- PASS)' $(TORTURE_LOG); exit $$status

NATIVE_PACKAGES := $(PROGRAMS:%=package/%/$(shell go env GOARCH))

# It boots the machine's own systemd in a container, and so needs root and Debian.
test-systemd: $(NATIVE_PACKAGES)
	@scripts/deps postgres systemd-nspawn
	$(SUDO) scripts/under-systemd $(DIST)/failover-*_$(VERSION)_*.deb

# A failover in that container, with both programs installed from the packages, and again from a clone of the last commit.
test-install: $(NATIVE_PACKAGES)
	@scripts/deps postgres systemd-nspawn
	$(SUDO) scripts/under-systemd --failover $(DIST)/failover-*_$(VERSION)_*.deb
	work=$$(mktemp -d) && trap 'rm -rf "$$work"' EXIT && git clone --quiet "file://$(CURDIR)" "$$work/clone" && \
		$(MAKE) -C "$$work/clone" install install-guard DESTDIR="$$work/tree" && \
		"$$work/tree/usr/bin/failover-guard" version | grep -x "commit $(COMMIT)" && \
		$(SUDO) scripts/under-systemd --failover "$$work/clone/bin/staged"

# It makes three hosts of namespaces, and so needs root and Debian.
test-tutorial: $(PROGRAMS:%=staged/%)
	@scripts/deps postgres ip systemd-analyze
	$(SUDO) scripts/tutorial bin/staged

# It makes network namespaces, and so needs root.
torture-guards: SCHEDULES = 200
torture-guards: program
	@scripts/deps postgres ip nft
	go test -count=1 -timeout 0 -parallel 4 -v $(if $(SUDO),-exec $(SUDO)) ./internal/partition -schedules $(SCHEDULES) -seed $(SEED) -programs "$(CURDIR)/bin" $(FAILBACK:%=-failback %) >$(TORTURE_LOG); \
		status=$$?; grep -Ev '^(=== |    --- PASS)' $(TORTURE_LOG); exit $$status

# BENCH=Switchover picks benchmarks by name, and FRACTION=0.2 makes a fifth of the runs.
BENCH    ?= .
FRACTION ?= 1
bench:
	@scripts/deps postgres etcd patroni repmgr pg_autoctl prometheus-blackbox-exporter
	go test -run '^$$' -bench '$(BENCH)' -benchtime 1x -timeout 0 ./internal/bench -fraction $(FRACTION)

# make soak SEED=n SCHEDULES=1 replays one schedule and prints its log.
SCHEDULES ?= 100000
SEED      ?= 1
soak:
	go test -count=1 -timeout 0 -v ./internal/lease -schedules $(SCHEDULES)0 -seed $(SEED)
	go test -count=1 -timeout 0 -v -run '^TestSimulation(OfACluster)?$$' ./internal/simulation -schedules $(SCHEDULES) -seed $(SEED)

FUZZTIME ?= 30s
fuzz:
	go test -run '^$$' -fuzztime $(FUZZTIME) -fuzzminimizetime 1s -fuzz FuzzParse ./internal/envfile
	go test -run '^$$' -fuzztime $(FUZZTIME) -fuzzminimizetime 1s -fuzz FuzzLoad ./internal/config
	go test -run '^$$' -fuzztime $(FUZZTIME) -fuzzminimizetime 1s -fuzz FuzzStoredState ./internal/simulation

lint: $(LINTER)
	go build ./...
	go vet ./...
	$(LINTER) run

# testdata/api/v1 is what apidiff -m -w wrote at commit 6385e65, less the internal packages. It is never regenerated.
api: $(APIDIFF)
	$(APIDIFF) -m -incompatible testdata/api/v1 failover-monitor >bin/api.log 2>&1 || { cat bin/api.log; exit 1; }
	! grep -v '^Ignoring internal package' bin/api.log

$(APIDIFF): MODULE = golang.org/x/exp/cmd/apidiff
$(LINTER): MODULE = github.com/golangci/golangci-lint/v2/cmd/golangci-lint
$(NFPM): MODULE = github.com/goreleaser/nfpm/v2/cmd/nfpm
$(LINTER) $(NFPM) $(APIDIFF):
	GOBIN="$(CURDIR)/bin" go install $(MODULE)@$(patsubst bin/$(notdir $(MODULE))-%,%,$@)
	mv bin/$(notdir $(MODULE)) $@

deps:
	@scripts/deps postgres cc kubectl systemd-analyze promtool prometheus-alertmanager chromium etcd patroni pgbouncer npm dpkg fakeroot rpm man ip nft

clean:
	rm -rf bin dist
