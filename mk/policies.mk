.PHONY: bench-policies

# The table of docs/policies.md, for a quiet machine. POLICIES picks rows, as in
# POLICIES="3 4+2": a number of copies, or a code.
bench-policies:
	CI=true go test ./test/measure -timeout 0 -run '^$$' -benchtime 1x -bench Policies \
		$(if $(POLICIES),-policies '$(POLICIES)')
