package store

import (
	"errors"
	"fmt"
	"sync"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/meter"
)

// patience is how often writers may overtake a read before they must wait for it.
const patience = 3

// errOvertaken means that an object changed during a read, which must start again.
var errOvertaken = errors.New("overtaken by a change")

// Read asks for whole blocks of one object.
type Read struct {
	Key Key
	// Sees chooses the layers, or all if it is nil. It runs under the store's
	// lock, so it must be quick and must not call the store.
	Sees  func(ids.Layer) bool
	Block int
	Into  []byte
	// Undo lays the UndoLayer over the others.
	Undo bool
	// NoWait asks for ErrWouldBlock instead of any wait for the device.
	NoWait bool
}

func (r *Read) sees(layer ids.Layer) bool {
	if layer == UndoLayer {
		return r.Undo
	}
	return r.Sees == nil || r.Sees(layer)
}

// Result describes what a read found.
type Result struct {
	Version ids.Version
	// Present has the blocks read that are not absent from every chosen layer.
	Present Blocks
	// Stored has those of them that are Data, and not damaged.
	Stored Blocks
	// Lowest is the lowest layer that any of them came from.
	Lowest ids.Layer
}

// source says where a block is to be had.
type source struct {
	sum        Sum
	at         int64 // Its home, or its position in the journal.
	journalled bool
}

// plan is the sources of a read's blocks, at one moment.
type plan struct {
	Result
	stamp   uint32
	sources []source
}

// from notes that some blocks were taken from a layer, and returns their number.
func (p *plan) from(layer ids.Layer, taken int) int {
	if taken > 0 {
		p.Lowest = layer
	}
	return taken
}

var plans = sync.Pool{New: func() any { return &plan{sources: make([]source, ids.BlocksPerObject)} }}

// Read fills each block from the highest chosen layer that has it, as of one
// moment. Absent blocks read as zeros. After a *DamageError the result is
// valid, and so are all blocks but those that it names.
func (s *Store) Read(r Read) (result Result, err error) {
	if r.Block < 0 || len(r.Into)%ids.BlockSize != 0 || len(r.Into)/ids.BlockSize > ids.BlocksPerObject-r.Block {
		return Result{}, fmt.Errorf("%w: cannot read %d bytes from block %d", ErrInvalid, len(r.Into), r.Block)
	}
	if err := s.enter(); err != nil {
		return Result{}, err
	}
	defer s.calls.Done()
	began := meter.Now()
	if !r.NoWait {
		result, err = s.read(r, buffered)
	} else if result, err = s.tryRead(r, cachedOnly); err != nil {
		return result, err // It is no failure, and the caller asks again.
	}
	s.meter.Read.Note(began, result.Stored.Count()*ids.BlockSize, err)
	return result, err
}

// read locks nothing while it waits for the device. A block may be replaced
// meanwhile, but then it fails its sum: if all match, they are the right ones.
func (s *Store) read(r Read, how access) (Result, error) {
	for attempt := 0; ; attempt++ {
		if attempt == patience {
			s.holdWriters(r.Key, +1)
			defer s.holdWriters(r.Key, -1)
		}
		if result, err := s.tryRead(r, how); !errors.Is(err, errOvertaken) {
			return result, err
		}
	}
}

func (s *Store) holdWriters(key Key, delta int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.heldKeys[key] += delta; s.heldKeys[key] == 0 {
		delete(s.heldKeys, key)
		s.changed.Broadcast()
	}
}

func (s *Store) tryRead(r Read, how access) (Result, error) {
	p := plans.Get().(*plan)
	defer plans.Put(p)
	if err := s.resolve(r, p); err != nil {
		return Result{}, err
	}
	bad := s.fetch(r, p.sources, how)
	if bad.Empty() {
		return p.Result, nil
	}
	if r.NoWait {
		return Result{}, ErrWouldBlock
	}
	if err := s.confirm(r, p, &bad); err != nil {
		return Result{}, err
	}
	if bad.Empty() {
		return p.Result, nil
	}
	p.Stored = p.Stored.Without(bad)
	return p.Result, &DamageError{bad}
}

// resolve makes the plan for a read.
func (s *Store) resolve(r Read, p *plan) error {
	*p = plan{sources: p.sources[:len(r.Into)/ids.BlockSize]}
	clear(p.sources)
	s.mu.Lock()
	defer s.mu.Unlock()
	o := s.table.object(r.Key)
	if o == nil {
		return s.err
	}
	p.Version, p.stamp = o.version, o.stamp
	missing, spans := len(p.sources), spansOf(r.Block, len(p.sources))
	for i := len(o.layers) - 1; i >= 0 && missing > 0; i-- {
		// Most layers of a long chain can be passed over without their maps.
		l := &o.layers[i]
		if l.apparent().spans&spans == 0 || !r.sees(l.id) {
			continue
		}
		id := layerKey{r.Key, l.id}
		if blocks, ok := s.table.thin.layers[id]; ok && !l.lost {
			missing -= p.from(id.layer, s.takeThin(p, blocks, r.Block))
			continue
		}
		if r.NoWait && s.cache.entries[id] == nil {
			return ErrWouldBlock
		}
		m, err := s.pinMap(id)
		if err != nil {
			return err
		}
		missing -= p.from(id.layer, s.takeSources(p, m.blockMap, r.Block))
		// The highest layer is likely to change again.
		if i < len(o.layers)-1 && !m.standIn {
			s.table.thin.add(id, m.blockMap)
		}
		s.cache.unpin(m)
		if s.table.object(r.Key) != o || o.stamp != p.stamp {
			return errOvertaken
		}
	}
	return s.err
}

// takeSources adds to a plan the blocks that it lacks and m has, and counts them.
func (s *Store) takeSources(p *plan, m *blockMap, first int) (taken int) {
	for i := range p.sources {
		block, src := first+i, &p.sources[i]
		if src.sum != Sum(Absent) || m.sums[block] == Sum(Absent) {
			continue
		}
		s.take(p, src, block, m.sums[block], m.cells[block/blocksPerCell])
		taken++
	}
	return taken
}

// take adds one block to a plan.
func (s *Store) take(p *plan, src *source, block int, sum Sum, cell uint32) {
	p.Present.Set(block)
	if src.sum = sum; sum.Kind() == Data {
		p.Stored.Set(block)
		src.at = homeOf(cell, block)
		if position, ok := s.overlay.positions[src.at]; ok {
			src.at, src.journalled = position, true
		}
	}
}

// fetch fills a read from its sources, and returns the blocks that it could not.
func (s *Store) fetch(r Read, sources []source, how access) (bad Blocks) {
	for i := 0; i < len(sources); {
		n := runLength(sources[i:])
		into := r.Into[i*ids.BlockSize:][:n*ids.BlockSize]
		kind := sources[i].sum.Kind()
		failed := kind == Lost || kind == Data && s.readRun(into, sources[i], how) != nil
		for j := range n {
			block, data := r.Block+i+j, blockOf(into, j)
			if failed || kind == Data && SumOf(r.Key, block, data) != sources[i+j].sum {
				bad.Set(block)
			}
			if kind != Data || bad.Has(block) {
				clear(data)
			}
		}
		i += n
	}
	return bad
}

// runLength returns how many of the first sources one read can fetch.
func runLength(sources []source) int {
	first, n := sources[0], 1
	for first.sum.Kind() == Data && n < len(sources) && sources[n].sum.Kind() == Data &&
		sources[n].journalled == first.journalled && sources[n].at == first.at+int64(n)*ids.BlockSize {
		n++
	}
	return n
}

func (s *Store) readRun(into []byte, from source, how access) error {
	switch {
	case from.journalled && how == cachedOnly:
		return ErrWouldBlock
	case (from.journalled || how == direct) && !buffer.Aligned(into):
		aligned := buffer.Get(len(into))
		defer aligned.Release()
		err := s.readRun(aligned.Bytes, from, how)
		copy(into, aligned.Bytes)
		return err
	case from.journalled:
		return s.journal.read(into, from.at)
	}
	return s.data.read(into, from.at, how)
}

// confirm leaves in bad only what is damaged. It rules out a change that
// overtook the read, a device that is away, a stale page in the cache, and a
// neighbour's bad sector.
func (s *Store) confirm(r Read, p *plan, bad *Blocks) error {
	if err := s.unchanged(r, p, bad); err != nil {
		return err
	}
	s.doubtDevice()
	for i := range p.sources {
		one := Read{Key: r.Key, Block: r.Block + i, Into: blockOf(r.Into, i)}
		if !bad.Has(one.Block) {
			continue
		}
		if still := s.fetch(one, p.sources[i:i+1], direct); still.Empty() {
			bad.Clear(one.Block)
		}
	}
	return s.unchanged(r, p, bad)
}

// doubtDevice fails the store if the device has stopped working altogether, as when
// its cable is loose. What it holds is then out of reach, and not lost.
func (s *Store) doubtDevice() { _ = s.Ping() } // The caller finds s.err.

// unchanged returns errOvertaken unless the bad blocks are still where the plan
// says.
func (s *Store) unchanged(r Read, p *plan, bad *Blocks) error {
	now := plans.Get().(*plan)
	defer plans.Put(now)
	if err := s.resolve(r, now); err != nil {
		return err
	}
	for i, src := range p.sources {
		if bad.Has(r.Block+i) && (now.stamp != p.stamp || now.sources[i] != src) {
			return errOvertaken
		}
	}
	return nil
}
