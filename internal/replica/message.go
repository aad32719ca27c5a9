package replica

import (
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
	"github.com/kelpie/kelpie/internal/wire"
)

// The requests that a disk answers. Their format is that of the protocol version
// which package wire agrees on.
var (
	opWrite   = op[writeRequest, writeReply, *writeRequest, *writeReply](0x0301)
	opRead    = op[readRequest, readReply, *readRequest, *readReply](0x0302)
	opStat    = op[statRequest, objectState, *statRequest, *objectState](0x0303)
	opMark    = op[markRequest, nothing, *markRequest, *nothing](0x0304)
	opSurvey  = op[surveyRequest, surveyReply, *surveyRequest, *surveyReply](0x0305)
	opLevel   = op[levelRequest, levelReply, *levelRequest, *levelReply](0x0306)
	opFetch   = op[fetchRequest, fetchReply, *fetchRequest, *fetchReply](0x0307)
	opCompare = op[compareRequest, compareReply, *compareRequest, *compareReply](0x0308)
	opShard   = op[shardRequest, shardReply, *shardRequest, *shardReply](0x0309)
	opUndo    = op[levelRequest, nothing, *levelRequest, *nothing](0x030a)
	opBundle  = op[bundle, receipts, *bundle, *receipts](0x030b)

	// Since the second format.
	opVersions = op[versionsRequest, versionsReply, *versionsRequest, *versionsReply](0x030c)
	opOffer    = op[offerRequest, offerReply, *offerRequest, *offerReply](0x030d)
	opFormer   = op[formerRequest, fetchReply, *formerRequest, *fetchReply](0x030e)
)

// opAskMark asks a volume's writer for its mark.
const opAskMark wire.Op = 0x0340

type nothing struct{}

func (*nothing) fields(*codec) {}

// address names an object, and the view of the catalog that the sender has.
type address struct {
	Epoch      ids.Epoch
	Volume     ids.Volume
	Generation ids.Generation
	// Snapshot, if set, is what the request is about. Any generation will then do.
	Snapshot ids.Layer
	Index    ids.Index
}

func (m *address) ref() catalog.Ref { return catalog.Ref{Volume: m.Volume, Layer: m.Snapshot} }

// goodFor reports whether the sender knows the volume well enough.
func (m *address) goodFor(v *catalog.Volume) bool {
	if m.Snapshot != 0 {
		return v.Snapshot(m.Snapshot) != nil
	}
	return v.Generation == m.Generation
}

func (m *address) fields(c *codec) {
	number(c, &m.Epoch)
	number(c, &m.Volume)
	number(c, &m.Generation)
	number(c, &m.Snapshot)
	number(c, &m.Index)
}

// writeRequest is followed by the data of its extents.
type writeRequest struct {
	address
	Layer   ids.Layer
	Version ids.Version
	// Base is the version that the write must land on, or zero if the object
	// must be empty: absent or a tombstone, which disks drop at their own pace.
	Base    ids.Version
	Mark    ids.Version
	Extents []store.Extent
}

func (m *writeRequest) fields(c *codec) {
	m.address.fields(c)
	number(c, &m.Layer)
	version(c, &m.Version)
	version(c, &m.Base)
	version(c, &m.Mark)
	list(c, &m.Extents, extent)
}

type writeReply struct {
	Empty    bool // The write left a tombstone.
	Fullness fullness
}

func (m *writeReply) fields(c *codec) {
	flag(c, &m.Empty)
	upTo(c, (*int)(&m.Fullness), int(jammed))
}

// bundle is followed by the data of its writes.
type bundle struct{ Writes []writeRequest }

func (m *bundle) fields(c *codec) {
	list(c, &m.Writes, func(c *codec, q *writeRequest) { q.fields(c) })
}

// receipts has one for each write of a bundle.
type receipts struct {
	Each     []receipt
	Fullness fullness
}

type receipt struct {
	Applied bool // If not, the write must be sent alone, to learn why.
	Empty   bool
}

func (m *receipts) fields(c *codec) {
	list(c, &m.Each, func(c *codec, r *receipt) {
		flag(c, &r.Applied)
		flag(c, &r.Empty)
	})
	upTo(c, (*int)(&m.Fullness), int(jammed))
}

type readRequest struct {
	address
	Block, Count int
	// MapOnly asks which blocks hold data, and not for the data.
	MapOnly bool
	// Since is a snapshot for the map to compare with.
	Since ids.Layer
	// Mend asks that lost blocks be mended first: they may turn out to be absent.
	Mend bool
}

func (m *readRequest) fields(c *codec) {
	m.address.fields(c)
	span(c, &m.Block, &m.Count)
	flag(c, &m.MapOnly)
	flag(c, &m.Mend)
	number(c, &m.Since)
}

// readReply is followed by the blocks, unless all are absent.
type readReply struct {
	progress
	// Leased says that the disk had every write acknowledged before the read.
	Leased bool
	// Present has the blocks that are not absent.
	Present store.Blocks
	// A map also gives those that are not zero either, those of them that are
	// in the volume's top layer or lost, and those that differ from Since. A shard
	// gives Own with any read, if that is all of its data.
	Stored, Own, Lost, Changed store.Blocks
}

func (m *readReply) fields(c *codec) {
	version(c, &m.Version)
	version(c, &m.Mark)
	flag(c, &m.Leased)
	blocks(c, &m.Present)
	blocks(c, &m.Stored)
	blocks(c, &m.Own)
	blocks(c, &m.Lost)
	blocks(c, &m.Changed)
}

// progress says how far a copy of an object has got.
type progress struct{ Version, Mark ids.Version }

// reached reports whether the copy has the write v, or a later one. The mark
// speaks for a tombstone that has been dropped.
func (p progress) reached(v ids.Version) bool { return !v.After(p.Version.Max(p.Mark)) }

type statRequest struct {
	address
	// Drain waits for the request that is changing the object, if any.
	Drain bool
	// Prune, with Drain, first drops the blocks that no view shows.
	Prune bool
	// Mark is one that another in-sync disk has.
	Mark ids.Version
}

func (m *statRequest) fields(c *codec) {
	m.address.fields(c)
	flag(c, &m.Drain)
	flag(c, &m.Prune)
	version(c, &m.Mark)
}

type objectState struct {
	store.Info
	Mark     ids.Version
	Fullness fullness
}

func (m *objectState) fields(c *codec) {
	info(c, &m.Info)
	version(c, &m.Mark)
	upTo(c, (*int)(&m.Fullness), int(jammed))
}

func (m *objectState) progress() progress { return progress{m.Version, m.Mark} }

type markRequest struct {
	Volume ids.Volume
	Mark   ids.Version
}

func (m *markRequest) fields(c *codec) {
	number(c, &m.Volume)
	version(c, &m.Mark)
}
