.PHONY: limits

# How closely limits hold, and how equal volumes share a gateway, for a quiet machine.
limits: build
	CI=true go test ./test/measure -run '^$$' -benchtime 1x -bench Limits
