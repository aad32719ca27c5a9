.PHONY: demo test-debian

# Boots fleets of clones on three nodes, cleans up, and points to the report.
demo:
	@scripts/demo

# Kills a Debian guest and all its nodes as it writes. The image needs root.
test-debian:
	scripts/deps demo debian
	go test -tags debian ./test/guest -count=1 -timeout 60m -v -run Debian

# The demo and the tests ask for these when they need them.
build/guest.raw: $(wildcard scripts/guest/*)
build/guest.raw build/debian.raw: build/%.raw: scripts/%-image scripts/image.sh
	mkdir -p build
	$< $@
