.PHONY: measure suite limits

# Figures beside their targets, for a quiet machine. RUN picks parts. RUN=Busy is
# fio on busy cores, which lasts DURATION and so runs only when named.
measure:
	scripts/deps test
	CI=true go test ./test/measure -timeout 0 -run '^$$' -benchtime 1x \
		-bench '$(or $(RUN),Stall|CatchUp|Rebuild|Idle|LargestVolume|Snapshot|FleetReads|Incremental|Scale)' -duration $(or $(DURATION),10m)

# The fixed fio workloads, on three new nodes. SUITE has flags for scripts/suite.
suite: build
	scripts/deps test
	scripts/suite-dev $(SUITE)

# How closely limits hold, and how equal volumes share a gateway, for a quiet machine.
limits:
	CI=true go test ./test/measure -run '^$$' -benchtime 1x -bench Limits
