package guest

import (
	"fmt"
	"strconv"

	"github.com/kelpie/kelpie/test/rig"
)

// loop is commands that a guest runs over and over, in the background.
type loop struct{ guest *vm }

// repeat starts a guest's one loop. The commands have the round in $i, from 1.
func (v *vm) repeat(commands string) loop {
	v.t.Helper()
	v.run("touch /tmp/rounds", `(trap 'touch /tmp/stopped' EXIT; i=0; until [ -e /tmp/stop ]; do i=$((i + 1)); `+
		commands+`; echo >>/tmp/rounds; done) &`)
	return loop{v}
}

// await waits for that many more rounds, and returns how many have ended in all.
// An I/O error would pause the guest, which would then never answer.
func (l loop) await(more int) int {
	l.guest.t.Helper()
	rounds, err := strconv.Atoi(l.guest.run(fmt.Sprintf("goal=$(($(wc -l </tmp/rounds) + %d))", more),
		"until [ $(wc -l </tmp/rounds) -ge $goal ]; do [ ! -e /tmp/stopped ]; sleep 0.1; done", "wc -l </tmp/rounds"))
	rig.Check(l.guest.t, err)
	return rounds
}

func (l loop) stop() {
	l.guest.t.Helper()
	l.guest.run("touch /tmp/stop", "until [ -e /tmp/stopped ]; do sleep 0.1; done")
}
