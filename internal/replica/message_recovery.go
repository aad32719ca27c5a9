package replica

import (
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// The messages with which disks are compared, and brought level.

// surveyRequest asks which of a volume's objects a disk has, from Index up to End.
type surveyRequest struct {
	address
	End ids.Index
	// Unsettled asks only for those that an earlier generation left unsettled.
	Unsettled bool
	// Since asks only for those that may differ from this snapshot.
	Since ids.Layer
}

func (m *surveyRequest) fields(c *codec) {
	m.address.fields(c)
	number(c, &m.End)
	flag(c, &m.Unsettled)
	number(c, &m.Since)
}

// surveyReply holds for the groups that had not changed by Epoch.
type surveyReply struct {
	Epoch   ids.Epoch
	Indexes []ids.Index
}

func (m *surveyReply) fields(c *codec) {
	number(c, &m.Epoch)
	list(c, &m.Indexes, number)
}

// levelRequest asks a disk to make its copy equal to Source's. It is refused
// unless both still have the versions that the sender saw, so a late one is
// harmless.
type levelRequest struct {
	address
	Source     ids.Disk
	Have, Want ids.Version
}

func (m *levelRequest) fields(c *codec) {
	m.address.fields(c)
	number(c, &m.Source)
	version(c, &m.Have)
	version(c, &m.Want)
}

type levelReply struct {
	Changed bool
	// Unsound says that the disk has kept its own copy: see errUnsound.
	Unsound bool
}

func (m *levelReply) fields(c *codec) {
	flag(c, &m.Changed)
	flag(c, &m.Unsound)
}

// fetchRequest asks for the blocks of a layer whose sums differ from Have.
type fetchRequest struct {
	address
	Layer ids.Layer
	Have  *store.Sums
}

func (m *fetchRequest) fields(c *codec) {
	m.address.fields(c)
	number(c, &m.Layer)
	if c.decoding {
		m.Have = new(store.Sums)
	}
	for i := range m.Have {
		number(c, &m.Have[i])
	}
}

// fetchReply describes one moment, and is followed by the data of its extents.
type fetchReply struct {
	progress
	Epoch ids.Epoch
	// Rest is a digest of the object's other layers.
	Rest    uint64
	Busy    bool // Guests are using the node.
	Extents []store.Extent
}

func (m *fetchReply) fields(c *codec) {
	version(c, &m.Version)
	version(c, &m.Mark)
	number(c, &m.Epoch)
	number(c, &m.Rest)
	flag(c, &m.Busy)
	list(c, &m.Extents, extent)
}

// shardRequest asks for a layer of a shard, at a stage unless it is frozen.
type shardRequest struct {
	address
	Layer  ids.Layer
	Frozen bool
	stage
	Want store.Blocks
	// Prints asks for fingerprints in place of blocks.
	Prints bool
}

func (m *shardRequest) fields(c *codec) {
	m.address.fields(c)
	number(c, &m.Layer)
	flag(c, &m.Frozen)
	version(c, &m.Version)
	version(c, &m.Over)
	blocks(c, &m.Want)
	flag(c, &m.Prints)
}

// shardReply is followed by the wanted blocks. Only those in Good mean anything.
type shardReply struct {
	layerMap
	Good  store.Blocks
	Epoch ids.Epoch
	Busy  bool
}

func (m *shardReply) fields(c *codec) {
	blocks(c, &m.present)
	blocks(c, &m.stored)
	blocks(c, &m.lost)
	blocks(c, &m.Good)
	number(c, &m.Epoch)
	flag(c, &m.Busy)
}

// compareRequest gives the sender's digest of each of some groups.
type compareRequest struct {
	Epoch  ids.Epoch
	Groups []groupDigest
}

type groupDigest struct {
	Group  ids.Group
	Digest uint64
}

func (m *compareRequest) fields(c *codec) {
	number(c, &m.Epoch)
	list(c, &m.Groups, func(c *codec, g *groupDigest) {
		number(c, &g.Group)
		number(c, &g.Digest)
	})
}

// compareReply answers for as many of the groups as fit, in their order.
type compareReply struct{ Groups []groupListing }

type groupListing struct {
	Changed bool // The group is no longer as the sender saw it.
	Equal   bool
	Objects []objectDigest // Given only if the group is neither.
}

type objectDigest struct {
	Volume ids.Volume
	Index  ids.Index
	Digest uint64 // Of the version and the contents.
}

func (m *compareReply) fields(c *codec) {
	list(c, &m.Groups, func(c *codec, g *groupListing) {
		flag(c, &g.Changed)
		flag(c, &g.Equal)
		list(c, &g.Objects, func(c *codec, o *objectDigest) {
			number(c, &o.Volume)
			number(c, &o.Index)
			number(c, &o.Digest)
		})
	})
}
