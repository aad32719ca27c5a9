.PHONY: fixture

# The data directories and backups that later releases must open. It replaces those
# of the present format, so do not run it once that format has been released.
fixture:
	CI=true go test ./test/e2e -count 1 -run TestWriteFixture -write-fixture
