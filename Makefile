VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
LINTER  := bin/golangci-lint-v2.15.0
export PATH := $(PATH):$(CURDIR)/bin

.PHONY: build demo test soak fuzz lint deps clean

build:
	CGO_ENABLED=0 go build -ldflags "-s -w -X main.version=$(VERSION)" -o bin/ ./cmd/...

# KEEP=1 leaves the lab up, SILENT=1 drops packets instead of refusing them, and CLUSTER=1 runs three monitors.
demo: build
	@scripts/deps postgres $(if $(CLUSTER),etcd)
	@bin/failover-lab demo $(if $(KEEP),--keep) $(if $(SILENT),--silent) $(if $(CLUSTER),--cluster)

# One package at a time: the lab's tests need the processor to keep their short intervals.
test: deps
	CGO_ENABLED=1 go test -race -p 1 -count=1 -timeout 45m ./...

# make soak SEED=n SCHEDULES=1 replays one schedule and prints its log.
SCHEDULES ?= 100000
SEED      ?= 1
soak:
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

$(LINTER):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
	mv bin/golangci-lint $@

deps:
	@scripts/deps postgres cc kubectl systemd-analyze promtool chromium etcd patroni

clean:
	rm -rf bin
