# Tools that scripts/deps builds go in bin/, and come first.
export PATH := $(CURDIR)/bin:$(PATH)

# How long each fuzz target runs.
FUZZTIME ?= 30s

# The race detector makes exhaustive tests many times slower, so race leaves them
# to test, and runs whole nodes on a few schedules only.
RACE_PACKAGES = $(shell go list ./... | grep -v -e /test/ -e /internal/store -e /internal/placement -e /internal/sim -e /internal/erasure)
SHELL_SCRIPTS = $(shell grep -rlE '^\#(!.*sh$$| shellcheck shell=)' scripts .ci packaging internal/cmdline test/package)

# The release that the programs say they are.
VERSION = $(shell packaging/version)
STAMP = -X github.com/kelpie/kelpie/internal/release.stamp=$(VERSION)
GO_BUILD = CGO_ENABLED=0 go build -trimpath

.PHONY: build test race lint fuzz clean

# Static binaries, in bin/.
build:
	$(GO_BUILD) -ldflags '$(STAMP)' -o bin/ ./cmd/...

# Every test. It first installs the tools that they drive.
test:
	scripts/deps test
	go test -timeout 15m ./...

# The concurrent packages under the race detector, which needs a C compiler.
race:
	go test -race $(RACE_PACKAGES)
	go test -race ./internal/sim -run TestRandomSchedules -schedules 4

lint:
	scripts/deps lint
	go vet ./...
	golangci-lint run --allow-parallel-runners
	shellcheck --external-sources $(SHELL_SCRIPTS)

# Every fuzz target in turn: go test runs only one at a time.
fuzz:
	@grep -rEo --include='*_test.go' '^func Fuzz\w+' . | sed 's/:func / /' | while read -r file target; do \
		echo "$$target"; \
		go test "$${file%/*}" -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 10x || exit; \
	done

clean:
	rm -rf bin build

include mk/*.mk
