GO ?= go
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
export PATH := $(PATH):$(CURDIR)/.tools/bin:/usr/sbin:/sbin

DISK ?= disk.img
SIZE ?= 1GiB
# The slowest package comes first, so that the others run beside it.
PACKAGES ?= ./test/e2e ./...
FUZZTIME ?= 30s
CUTS ?= 1000000
LOSSES ?= 100000
RELEASES ?= a3ed92d 3637da3

LINT_VERSION := v2.15.0
LINT := .tools/golangci-lint-$(LINT_VERSION)/golangci-lint

# Debian packages. PACKAGE:PROGRAM takes one program and leaves its service out.
CLIENT_DEBS := nbdkit libnbd-bin qemu-utils fio
GUEST_DEBS := qemu-system-x86 cpio kmod
S3_DEBS := ceph-mon ceph-osd radosgw curl nbdkit-plugin-python python3-boto3
TEST_DEBS := $(CLIENT_DEBS) $(GUEST_DEBS) $(S3_DEBS) gcc libc6-dev git mount util-linux \
	e2fsprogs exfatprogs exfat-fuse man-db systemd sqlite3 \
	prometheus:promtool nbd-server:nbd-server
BENCH_DEBS := $(CLIENT_DEBS) $(GUEST_DEBS) $(S3_DEBS) e2fsprogs nbd-server:nbd-server

# Loop devices and the guest need root. Go builds as the user, and sudo runs only
# the test programs.
AS_ROOT = $(if $(SUDO),$(SUDO) --preserve-env=GOPROXY$(comma)GOFLAGS$(comma)COALESCED_TEST_ALL env PATH='$(PATH)')
comma := ,

.PHONY: build bin/coalesced run test-tools test lint compat record-release upgrades powercut powercut-cache powercut-bugs kills takeovers host linux-6.12 forecasts fuzz search bench losses clean help

build: bin/coalesced ## Build bin/coalesced (the default)

bin/coalesced:
	CGO_ENABLED=0 $(GO) build -trimpath $(if $(VERSION),-ldflags '-X main.version=$(VERSION)') -o $@ ./cmd/coalesced

run: bin/coalesced ## Build, and serve DISK (disk.img), created with SIZE (1GiB) if missing
	bin/coalesced serve --backing '$(DISK)' $(if $(wildcard $(DISK)),,--size '$(SIZE)') $(ARGS)

test-tools:
	@scripts/need-packages $(TEST_DEBS)
	$(if $(SUDO),@echo 'The tests use loop devices and mounts: they run under sudo.')
	@$(SUDO) scripts/guest-image >/dev/null

# Vetting is left to make lint. The scheduler starts no goroutine and runs under the buffer's
# lock, and watching it for races would make it five times slower.
TEST_FLAGS := -vet=off -race '-gcflags=coalesced/scheduler/...=-race=false'

test: test-tools ## Install missing Debian packages, and run every test with nothing skipped
	COALESCED_TEST_ALL=1 CGO_ENABLED=1 $(GO) run ./test/testenv/runtests \
		$(GO) test -json $(TEST_FLAGS) -count=1 -timeout 20m $(if $(SUDO),-exec "$(AS_ROOT)") $(ARGS) $(PACKAGES)

# With the flags of the build, these find its packages compiled.
lint: export CGO_ENABLED := 0
lint: export GOFLAGS := $(GOFLAGS) -trimpath
lint: $(LINT) ## Run gofmt, go vet and golangci-lint
	@unformatted=$$("$$($(GO) env GOROOT)/bin/gofmt" -l .) && test -z "$$unformatted" || \
		{ echo "Run gofmt on: $$unformatted"; exit 1; }
	$(GO) vet ./...
	$(LINT) run ./...

$(LINT):
	GOBIN='$(CURDIR)/$(@D)' $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

COMPAT = $(GO) test -count=1 -run '^TestCompatible' ./test/compat ./cmd/coalesced ./test/e2e

compat: ## Check that all that was released is still offered (part of make test)
	$(COMPAT)

record-release: ## Add today's API, flags, keys, JSON fields and metrics to what compat checks
	COALESCED_RECORD_RELEASE=1 $(COMPAT)

RELEASED := $(RELEASES:%=$(CURDIR)/.tools/releases/%/coalesced)

$(CURDIR)/.tools/releases/%/coalesced:
	@git cat-file -e '$*^{commit}' || { echo 'This checkout lacks the release $*: fetch the whole history.'; exit 1; }
	set -e; source=$$(mktemp -d); trap 'rm -rf "$$source"' EXIT; git archive '$*' | tar -x -C "$$source"; \
		CGO_ENABLED=0 $(GO) build -C "$$source" -trimpath -buildvcs=false -o '$@' ./cmd/coalesced

upgrades: test-tools $(RELEASED) ## Build the RELEASES from git's history, and open what each leaves behind
	COALESCED_TEST_ALL=1 $(GO) test -tags upgrades -exec "$(AS_ROOT) env COALESCED_RELEASES=$(subst $() ,:,$(RELEASED))" \
		./test/e2e -run '^TestUpgrade' -count=1 -v

powercut: ## Simulate CUTS (a million) power cuts, on all cores
	COALESCED_POWER_CUTS=$(CUTS) GOGC=200 $(GO) test ./coalesce -run '^TestPowerCut$$' -count=1 -timeout 0 -v

powercut-cache: ## The same for a cache device and its store, from SEED (1) on, on one core
	COALESCED_POWER_CUTS=$(CUTS) COALESCED_SEED=$(SEED) GOGC=800 $(GO) test ./internal/cache -run '^TestPowerCut$$' -cpu 1 -count=1 -timeout 0 -v

losses: ## Simulate LOSSES (100,000) losses of the machine of a disk in a bucket, on all cores
	COALESCED_LOSSES=$(LOSSES) COALESCED_SEED=$(SEED) GOGC=400 $(GO) test ./backend/s3 -run '^TestLostMachines$$' -count=1 -timeout 0 -v

servers: test-tools ## Run the tests of buckets on MinIO and SeaweedFS, whose minio and weed must be in PATH
	set -e; for server in minio seaweedfs; do \
		COALESCED_S3=$$server $(GO) test ./backend/s3 -count=1; \
		$(GO) test -exec "$(AS_ROOT) env COALESCED_S3=$$server" ./test/e2e -run 'ObjectStore|Snapshot|MaxLag' -count=1; \
	done

lag: ## Count the PUTs that max-lag costs on ext4-pgbench, with a cache in 4 GiB of memory
	$(GO) test -tags lag ./backend/s3 -run '^TestWhatTheLagCosts$$' -count=1 -timeout 0 -v

powercut-bugs: ## Put known bugs in, one at a time, and require the power cuts to catch each
	GO='$(GO)' scripts/powercut-bugs

kills: ## Kill the daemon under unflushed writes 1,000 times, and a simulated one as often
	COALESCED_KILLS=1000 $(GO) test ./coalesce ./test/e2e -run '^TestKill(sLoseNothing)?$$' -count=1 -timeout 0 -v

takeovers: test-tools ## Kill the daemon 50 times under each of six mounted file systems, in the guest
	COALESCED_TEST_ALL=1 $(GO) test -exec "$(AS_ROOT) env COALESCED_TAKEOVERS=1 COALESCED_SEED=$(SEED) GUEST_TIMEOUT=7200" \
		./test/e2e -run '^TestAttachedFileSystemsOutliveTheDaemon$$' -count=1 -timeout 0 -v

GUEST_TEST = COALESCED_TEST_ALL=1 $(GO) test -tags host -exec "$(AS_ROOT) env GUEST_KERNEL=$(GUEST_KERNEL)" ./test/e2e -count=1 -timeout 0 -v

host: test-tools ## Boot and power off the guest with LVM and LUKS on a disk, suspend it, and signal its writers
	$(GUEST_TEST) -run '^TestHost' $(ARGS)

linux-6.12: GUEST_KERNEL := 6.12
linux-6.12: test-tools ## Run the tests of attach on Linux 6.12, which is Debian 13's kernel
	$(GUEST_TEST) -run '^Test(Attached|AttachRefuses|GuestUnits|GuestFollowsTheReadme|KernelDevices|HostKeepsTheLink)' $(ARGS)

forecasts: ## Play the large traces to a daemon with a cache, and compare what simulate said
	$(GO) test -tags forecasts ./test/e2e -run '^TestForecast' -count=1 -timeout 0 -v

fuzz: ## Run each fuzz target for FUZZTIME (30s)
	@set -e; for package in $$($(GO) list $(PACKAGES)); do \
		tests=$$($(GO) test -list '^Fuzz' $$package); \
		for target in $$(echo "$$tests" | grep '^Fuzz'); do \
			echo "$$package $$target"; \
			$(GO) test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) $$package; \
		done; \
	done

search: ## Search for inputs on which the scheduler does badly (ARGS=-help lists the choices)
	$(GO) run ./test/search $(ARGS)

bench: bin/coalesced ## Compare with other NBD servers and the kernel's caches (ARGS=-help lists the choices)
	@scripts/need-packages $(BENCH_DEBS)
	@# Root builds the guest, in the user's cache. Without it only the RAID rows fail.
	-@cache=$${XDG_CACHE_HOME:-$$HOME/.cache}; mkdir -p "$$cache" && $(SUDO) env XDG_CACHE_HOME="$$cache" scripts/guest-image >/dev/null
	CGO_ENABLED=0 $(GO) build -trimpath -o bin/bench ./test/bench
	bin/bench $(ARGS)

clean: ## Remove what was built
	rm -rf bin dist .tools

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9.-]+:.*## / {printf "%-15s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

include packaging.mk
