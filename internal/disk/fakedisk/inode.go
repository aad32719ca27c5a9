package fakedisk

import (
	"bytes"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
)

const (
	pageSize   = 4096
	sectorSize = 512
)

// A page never changes while a file holds it, as its contents or as an older
// version. A hole is a nil page.
type page [pageSize]byte

var zeros = new(page)

// sparePages are versions that a sync has made unreachable. Using them again
// saves the simulator a tenth of its time.
var sparePages = sync.Pool{New: func() any { return new(page) }}

func orZeros(p *page) *page {
	if p == nil {
		return zeros
	}
	return p
}

// inode is a file's contents, with all that they have been since the last sync.
type inode struct {
	size     int64
	pages    map[int64]*page
	oldSizes []int64           // The durable one first.
	oldPages map[int64][]*page // The durable one first.
	spoiled  map[int64]bool
}

func newInode() *inode {
	return &inode{pages: map[int64]*page{}, oldPages: map[int64][]*page{}, spoiled: map[int64]bool{}}
}

// pagesOf yields the numbers of the pages that a range touches.
func pagesOf(off, length int64) iter.Seq[int64] {
	return func(yield func(int64) bool) {
		for i := off / pageSize; length > 0 && i*pageSize < off+length; i++ {
			if !yield(i) {
				return
			}
		}
	}
}

func (n *inode) put(i int64, p *page) {
	if p == nil {
		delete(n.pages, i)
	} else {
		n.pages[i] = p
	}
}

func (n *inode) change(i int64, p *page) {
	n.oldPages[i] = append(n.oldPages[i], n.pages[i])
	n.put(i, p)
	delete(n.spoiled, i)
}

func (n *inode) resize(size int64) {
	if size != n.size {
		n.oldSizes = append(n.oldSizes, n.size)
		n.size = size
	}
}

func (n *inode) read(p []byte, off int64) {
	for len(p) > 0 {
		done := copy(p, orZeros(n.pages[off/pageSize])[off%pageSize:])
		p, off = p[done:], off+int64(done)
	}
}

func (n *inode) write(p []byte, off int64) {
	for len(p) > 0 {
		next, done := zeros, pageSize
		if off%pageSize != 0 || !bytes.HasPrefix(p, zeros[:]) {
			next = sparePages.Get().(*page)
			if off%pageSize != 0 || len(p) < pageSize {
				*next = *orZeros(n.pages[off/pageSize])
			}
			done = copy(next[off%pageSize:], p)
		}
		n.change(off/pageSize, next)
		p, off = p[done:], off+int64(done)
	}
	n.resize(max(n.size, off))
}

// punch makes a hole from off up to end.
func (n *inode) punch(off, end int64) {
	candidates := pagesOf(off, end-off)
	if (end-off)/pageSize > int64(len(n.pages)) {
		candidates = maps.Keys(n.pages)
	}
	for i := range candidates {
		from, to := max(off-i*pageSize, 0), min(end-i*pageSize, pageSize)
		switch p := n.pages[i]; {
		case p == nil || from >= to:
		case to-from == pageSize:
			n.change(i, nil)
		default:
			p = new(*p)
			clear(p[from:to])
			n.change(i, p)
		}
	}
}

func (n *inode) truncate(size int64) {
	if size < n.size {
		n.punch(size, n.size+pageSize)
	}
	n.resize(size)
}

func (n *inode) sync() {
	for i := range n.oldPages {
		n.syncPage(i)
	}
	n.oldSizes = nil
}

func (n *inode) syncRange(off, length int64) {
	for i := range pagesOf(off, length) {
		n.syncPage(i)
	}
	n.oldSizes = nil
}

func (n *inode) syncPage(i int64) {
	for _, old := range n.oldPages[i] {
		if old != nil && old != zeros {
			sparePages.Put(old)
		}
	}
	delete(n.oldPages, i)
}

// forgetVersions is sync for a file that may have gone back to some of them.
func (n *inode) forgetVersions() { n.oldSizes, n.oldPages = nil, map[int64][]*page{} }

// clone returns a synced file with the same contents, which shares no page.
func (n *inode) clone() *inode {
	c := newInode()
	c.size = n.size
	for i, p := range n.pages {
		if p != zeros {
			p = new(*p)
		}
		c.pages[i] = p
	}
	return c
}

// dropUnsynced puts back the durable contents, under the present size.
func (n *inode) dropUnsynced() {
	for i, old := range n.oldPages {
		n.put(i, old[0])
	}
	n.forgetVersions()
}

// crash leaves the size, and each sector, as any of the things it has been.
func (n *inode) crash(r *rand.Rand) {
	// Chance alone would hardly ever keep or lose all of a large write.
	const loseAll, keepAll, byPage, bySector = 0, 1, 2, 3
	fate := r.IntN(4)
	for _, i := range slices.Sorted(maps.Keys(n.oldPages)) {
		versions := append(slices.Clip(n.oldPages[i]), n.pages[i])
		switch fate {
		case loseAll:
			n.put(i, versions[0])
		case keepAll:
		case byPage:
			n.put(i, versions[r.IntN(len(versions))])
		case bySector:
			n.put(i, tear(versions, r))
		}
	}
	sizes := append(slices.Clone(n.oldSizes), n.size)
	n.size = slices.Max(sizes)
	n.truncate(sizes[r.IntN(len(sizes))])
	n.forgetVersions()
}

func tear(versions []*page, r *rand.Rand) *page {
	torn := new(page)
	for at := 0; at < pageSize; at += sectorSize {
		copy(torn[at:at+sectorSize], orZeros(versions[r.IntN(len(versions))])[at:])
	}
	return torn
}

func (n *inode) flip(off int64) bool {
	p := n.pages[off/pageSize]
	if p == nil || off >= n.size {
		return false
	}
	p = new(*p)
	p[off%pageSize] ^= 1
	n.pages[off/pageSize] = p
	return true
}
