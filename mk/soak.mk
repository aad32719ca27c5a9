# The simulator's long runs. A soak starts at a new seed each time, unless given one.
SCHEDULES ?= 2000
SEED ?= $(shell date +%s)000

.PHONY: soak mutants

# Random fault schedules, on every core. It ends with counts of all that they did.
soak:
	scripts/soak $(SEED) $(SCHEDULES)

# Shows that the schedules catch bugs that are put in on purpose.
mutants:
	go run ./scripts/mutants
