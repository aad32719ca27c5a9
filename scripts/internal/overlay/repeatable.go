package overlay

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
)

// bubbleRand is added to the runtime. A bubble is one run of testing/synctest.
const bubbleRand = `
//go:nosplit
func (b *synctestBubble) rand() uint64 {
	x := (uint64(b.now) + b.draws*0x9e3779b97f4a7c15) * 0xd6e8feb86659fd93
	x = (x ^ x>>32) * 0xd6e8feb86659fd93
	return x ^ x>>32
}

//go:nosplit
func bubbleDraw() uint32 {
	b := getg().bubble
	if b == nil {
		return cheaprand()
	}
	b.draws++
	return uint32(b.rand())
}
`

const childrenByAge = `
var byAge []canceler
for child := range c.children {
	byAge = append(byAge, child)
}
slices.SortFunc(byAge, func(a, b canceler) int { return c.children[a] - c.children[b] })
for _, child := range byAge {`

// goEdits take from Go's runtime each choice that it makes by chance or by the real
// clock. Inside a bubble, those then follow from what the bubble has done so far.
var goEdits = []Edit{
	{"runtime/synctest.go", "type synctestBubble struct {", bubbleRand + "type synctestBubble struct {\ndraws uint64"},
	// Which ready case a select takes, and which of the timers due at one instant is first.
	{"runtime/select.go", "cheaprandn(uint32(norder + 1))", "bubbleDraw() % uint32(norder+1)"},
	{"runtime/time.go", "t.rand = cheaprand()", "t.rand = bubbleDraw()"},
	// The order of maps. It counts as no draw, since the first bubble of a process fills
	// caches that later ones find full.
	{"runtime/rand.go", "func rand() uint64 {", "func rand() uint64 {\nif b := getg().bubble; b != nil { return b.rand() }"},
	{"runtime/alg.go", "hashkey[i] = uintptr(bootstrapRand())", "hashkey[i] = uintptr(uint64(2*i+1) * 0x9e3779b97f4a7c15)"},
	{"runtime/alg.go", "key[i] = bootstrapRand()", "key[i] = uint64(2*i+1) * 0x9e3779b97f4a7c15"},
	// Only a goroutine that has run for 10 s is preempted, so that a test can still time out.
	{"runtime/proc.go", "const forcePreemptNS = 10 * 1000 * 1000", "const forcePreemptNS = 10e9"},
	// Nor does a slow system call lose its turn, or a long wait for a mutex gain one.
	{"runtime/proc.go", "if runqempty(pp) && sched.nmspinning.Load()+sched.npidle.Load() > 0 && pd.syscallwhen+10*1000*1000 > now {", "if !sysretake {"},
	{"runtime/sema.go", "func internal_sync_nanotime() int64 {", "func internal_sync_nanotime() int64 {\nif b := getg().bubble; b != nil { return b.now }"},
	// Goroutines outside the bubble, and those that came before, do not change its order.
	{"runtime/proc.go", "if pp.schedtick%61 == 0 && !sched.runq.empty() {", "if false {"},
	{"runtime/proc.go", "if !haveSysmon && next {", "if gp.bubble == nil {"},
	// A context cancels its children by age. The order of a map of pointers varies with their addresses.
	{"context/context.go", "\t\"sync\"\n", "\"slices\"\n\"sync\"\n"},
	{"context/context.go", "children map[canceler]struct{}", "born int\nchildren map[canceler]int"},
	{"context/context.go", "make(map[canceler]struct{})", "make(map[canceler]int)"},
	{"context/context.go", "p.children[child] = struct{}{}", "p.born++\np.children[child] = p.born"},
	{"context/context.go", "for child := range c.children {", childrenByAge},
}

// Repeatable returns the edits to the installed Go under which a simulator's seed always
// gives the same run. The test must also use one processor, and collect no garbage meanwhile.
func Repeatable() ([]Edit, error) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		return nil, fmt.Errorf("cannot ask Go where it is installed: %w", err)
	}
	var edits []Edit
	for _, e := range goEdits {
		e.File = filepath.Join(strings.TrimSpace(string(root)), "src", e.File)
		edits = append(edits, e)
	}
	return edits, nil
}
