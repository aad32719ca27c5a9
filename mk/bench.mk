.PHONY: bench bench-go bench-policies

# Kelpie beside Ceph, for a quiet machine with 50 GB free in TMPDIR. BENCH has flags
# for scripts/bench, as in BENCH="-systems kelpie -parts suite -only write16 -rounds 1".
bench: build
	scripts/deps bench
	go run ./scripts/bench $(BENCH)

# The hot paths, with their allocations. RUN picks benchmarks.
bench-go:
	go test -p 1 -run '^$$' -benchmem -bench '$(or $(RUN),Server|ClientRead|Call|Data|Code|ThreeNodes)' \
		./nbd ./internal/wire ./internal/store ./internal/erasure ./cluster

# The table of docs/policies.md, for a quiet machine. POLICIES picks rows, as in
# POLICIES="3 4+2": a number of copies, or a code.
bench-policies:
	CI=true go test ./test/measure -timeout 0 -run '^$$' -benchtime 1x -bench Policies \
		$(if $(POLICIES),-policies '$(POLICIES)')
