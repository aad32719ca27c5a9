package vmbench

import (
	"fmt"
	"sync"

	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// progress words what a run is doing. Only advance may be called concurrently.
type progress struct {
	show         func(string) // It may be nil.
	fleet, doing string

	mu          sync.Mutex
	done, total int
}

func (p *progress) begin(f *result.Fleet, number, fleets int) {
	p.fleet = fmt.Sprintf("fleet %d of %d, %d on %s: ", number, fleets, f.VMs, f.Backend)
}

// step begins work that has total parts, or 0 if they are not counted.
func (p *progress) step(doing string, total int) {
	p.doing, p.done, p.total = doing, 0, total
	p.tell()
}

func (p *progress) advance() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.done++
	p.tell()
}

func (p *progress) tell() {
	switch {
	case p.show == nil:
	case p.total == 0:
		p.show(p.fleet + p.doing)
	default:
		p.show(fmt.Sprintf("%s%s, %d of %d done", p.fleet, p.doing, p.done, p.total))
	}
}

func (p *progress) clear() {
	if p.show != nil {
		p.show("")
	}
}
