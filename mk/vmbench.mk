.PHONY: measure-fleets fleet-picture test-rbd

# Fleets beside their targets, for a quiet machine. RUN picks parts: boot, replay,
# thousand, interfere. VMS and REPEAT are as scripts/fleets describes them.
measure-fleets:
	@scripts/fleets $(RUN)

# The picture in docs/vmbench.md, from the last "make measure-fleets RUN=boot".
# Chromium has no sandbox for root, and the page has no script.
fleet-picture: build/fleets/boot/report.html
	chromium --headless --no-sandbox --hide-scrollbars --log-level=3 --window-size=1200,1480 \
		--screenshot=docs/vmbench.png file://$(abspath $<)

# vmbench's back end rbd, on a Ceph that the test starts.
test-rbd:
	scripts/deps test bench
	CI=true go test ./test/vmbench -count=1 -run RBD -ceph
