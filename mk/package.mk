PREFIX ?= /usr/local
SYSCONFDIR ?= $(if $(filter /usr /usr/local,$(PREFIX)),/etc,$(PREFIX)/etc)
# A Debian name that Go shares: amd64 or arm64.
ARCH ?= $(shell go env GOARCH)
DEB_DIR ?= build

.PHONY: install uninstall deb test-package
install uninstall: export PREFIX := $(PREFIX)
install uninstall: export SYSCONFDIR := $(SYSCONFDIR)

# Under sudo, Go is often off the path. What make build left is then installed.
install: $(if $(shell command -v go),build)
	packaging/install bin

uninstall:
	packaging/install --undo

deb:
	GOOS=linux GOARCH=$(ARCH) $(GO_BUILD) -ldflags '-s -w $(STAMP)' -o '$(DEB_DIR)/$(ARCH)/' ./cmd/...
	packaging/deb '$(DEB_DIR)/$(ARCH)' '$(VERSION)' $(ARCH) '$(DEB_DIR)'

# Adds the slow tests: make install in a clone of the last commit, and the package for arm64.
test-package:
	scripts/deps test
	CI=true go test -tags packages ./test/package -count=1 -timeout 30m
