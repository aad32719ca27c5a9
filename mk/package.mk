PREFIX ?= /usr/local
SYSCONFDIR ?= $(if $(filter /usr /usr/local,$(PREFIX)),/etc,$(PREFIX)/etc)
# A Debian name that Go shares: amd64 or arm64.
ARCH ?= $(shell go env GOARCH)
DEB_DIR ?= build

.PHONY: install uninstall deb test-package surface fixture
install uninstall: export PREFIX := $(PREFIX)
install uninstall: export SYSCONFDIR := $(SYSCONFDIR)

# Under sudo, Go is often off the path. What make build left is then installed.
install: $(if $(shell command -v go 2>/dev/null),build)
	packaging/install bin

uninstall:
	packaging/install --undo

# Leaves one package of an architecture, so that kelpie_*_amd64.deb names one file.
deb:
	rm -f '$(DEB_DIR)'/kelpie_*_$(ARCH).deb
	GOOS=linux GOARCH=$(ARCH) $(GO_BUILD) -ldflags '-s -w $(STAMP)' -o '$(DEB_DIR)/$(ARCH)/' ./cmd/...
	packaging/deb '$(DEB_DIR)/$(ARCH)' '$(VERSION)' $(ARCH) '$(DEB_DIR)'

# Adds the slow tests, of the last commit: make install in a clone, the package under
# systemd in a container, which needs root, and the package for arm64.
test-package:
	scripts/deps test package
	CI=true go test -tags packages ./test/package -count=1 -timeout 30m -v

# Records what was added to the public packages, the commands and the admin API.
surface:
	go test ./test/surface -count=1 -update

# The data directories and backups that later releases must open. It replaces those
# of the present format, so do not run it once that format has been released.
fixture:
	CI=true go test ./test/e2e -count 1 -run TestWriteFixture -write-fixture
