.PHONY: soak-processes

# Real nodes under random faults for DURATION, on a new cluster every two minutes.
# SEED repeats the schedule that a failure names; 0 picks one.
soak-processes:
	scripts/deps test
	CI=true go test ./test/faults -count=1 -timeout 0 -v -run RandomFaults -duration $(or $(DURATION),30m) -seed $(or $(SEED),0)
