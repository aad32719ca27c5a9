# The simulator's long runs. A soak starts at a new seed each time, unless given one.
SCHEDULES ?= 10000
SEED ?= $(shell date +%s)000

.PHONY: soak soak-crashes soak-search soak-consensus replay mutants soak-processes

# Random fault schedules, on every core. It ends with counts of all that they did.
# CODED=1 gives each an erasure code, and KIND=storm or KIND=disaster picks one kind.
# A soak first crashes coded writes at every step.
soak: soak-crashes
	scripts/soak $(SEED) $(SCHEDULES)

soak-crashes:
	go test ./internal/sim -count=1 -timeout 30m -run 'Coded.*CrashesAtAnyStep' -every-crash

# One schedule with its trace, exactly as a soak of this commit ran it.
replay:
	go test -overlay "$$(go run ./scripts/repeatable)" ./internal/sim -count=1 -v -run '^TestRandomSchedules$$' \
		-print-trace -schedules 1 -seed $(SEED) -kind=$(KIND) -coded=$(or $(CODED),false)

# Every order of events in one group's life, deeper than make test goes.
soak-search:
	go test ./internal/steward -count=1 -timeout 0 -v -run EveryLifeOfAGroup -depth $(or $(DEPTH),8)

# The catalog's Raft alone, on logs that fail, stall and crash.
soak-consensus:
	go test ./internal/consensus -count=1 -timeout 0 -run RandomMishaps -seed $(SEED) -schedules $(SCHEDULES)

# Shows that the schedules and the search catch bugs that are put in on purpose.
mutants:
	go run ./scripts/mutants

# Real nodes under random faults for DURATION, on a new cluster every two minutes.
# SEED repeats the schedule that a failure names.
soak-processes:
	scripts/deps test
	CI=true go test ./test/faults -count=1 -timeout 0 -v -run RandomFaults -duration $(or $(DURATION),30m) -seed $(SEED)
