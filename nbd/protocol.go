package nbd

import (
	"encoding/binary"
	"fmt"
)

// The values in this file are those of doc/proto.md in NetworkBlockDevice/nbd.

var be = binary.BigEndian

const (
	magicGreeting    uint64 = 0x4e42444d41474943 // "NBDMAGIC"
	magicOption      uint64 = 0x49484156454f5054 // "IHAVEOPT"
	magicOptionReply uint64 = 0x0003e889045565a9
	magicRequest     uint32 = 0x25609513
	magicSimpleReply uint32 = 0x67446698
	magicChunk       uint32 = 0x668e33ef
)

// Sizes of the fixed parts of messages.
const (
	greetingSize    = 18
	optionSize      = 16
	optionReplySize = 20
	requestSize     = 28
	simpleReplySize = 16
	chunkSize       = 20
	extentSize      = 8
	exportPadding   = 124
)

const (
	minBlock       = 512
	preferredBlock = 4096
	maxPayload     = 32 << 20 // What every implementation should accept.
	maxString      = 4096     // The protocol's own limit.
	maxMessage     = 994      // QEMU takes a longer error message for a protocol error.
	maxOption      = 64 << 10 // Room for a name and many queries.
)

// Handshake flags, of both sides.
const (
	fixedNewstyle = 1 << 0
	noZeroes      = 1 << 1
)

// Options.
const (
	optExportName      = 1
	optAbort           = 2
	optList            = 3
	optStartTLS        = 5
	optInfo            = 6
	optGo              = 7
	optStructuredReply = 8
	optListMetaContext = 9
	optSetMetaContext  = 10
)

// Replies to options.
const (
	repAck         = 1
	repServer      = 2
	repInfo        = 3
	repMetaContext = 4

	repError       uint32 = 1 << 31
	repErrUnsup           = repError + 1
	repErrPolicy          = repError + 2
	repErrInvalid         = repError + 3
	repErrTLSReqd         = repError + 5
	repErrUnknown         = repError + 6
	repErrShutdown        = repError + 7
	repErrTooBig          = repError + 9
)

// Kinds of information about an export.
const (
	infoExport      = 0
	infoName        = 1
	infoDescription = 2
	infoBlockSize   = 3
)

// Transmission flags.
const (
	hasFlags     = 1 << 0
	isReadOnly   = 1 << 1
	canFlush     = 1 << 2
	canFUA       = 1 << 3
	canTrim      = 1 << 5
	canZero      = 1 << 6
	canDF        = 1 << 7
	canMultiConn = 1 << 8
	canCache     = 1 << 10
	canFastZero  = 1 << 11
)

type command uint16

const (
	cmdRead command = iota
	cmdWrite
	cmdDisc
	cmdFlush
	cmdTrim
	cmdCache
	cmdZero
	cmdBlockStatus
)

func (c command) writes() bool { return c == cmdWrite || c == cmdZero || c == cmdTrim }

// Command flags, beside the ZeroFlags.
const (
	flagFUA    = 1 << 0
	flagDF     = 1 << 2
	flagReqOne = 1 << 3
)

// Types of structured reply chunks, and their one flag.
const (
	chunkNone        = 0
	chunkData        = 1
	chunkHole        = 2
	chunkBlockStatus = 5
	chunkErrorBit    = 1 << 15
	chunkError       = chunkErrorBit + 1

	chunkDone = 1 << 0
)

// header is the fixed part of a request.
type header struct {
	flags   uint16
	command command
	cookie  uint64
	offset  uint64
	length  uint32
}

func parseHeader(b []byte) (header, error) {
	if magic := be.Uint32(b); magic != magicRequest {
		return header{}, violation("a request starts with %#x", magic)
	}
	return header{
		flags:   be.Uint16(b[4:]),
		command: command(be.Uint16(b[6:])),
		cookie:  be.Uint64(b[8:]),
		offset:  be.Uint64(b[16:]),
		length:  be.Uint32(b[24:]),
	}, nil
}

func (h header) append(b []byte) []byte {
	b = be.AppendUint32(b, magicRequest)
	b = be.AppendUint16(b, h.flags)
	b = be.AppendUint16(b, uint16(h.command))
	b = be.AppendUint64(b, h.cookie)
	b = be.AppendUint64(b, h.offset)
	return be.AppendUint32(b, h.length)
}

// permit returns the error that the protocol prescribes if cmd may not be applied
// to a range of the export.
func (e *Export) permit(cmd command, off, length uint64) error {
	if e.ReadOnly && cmd.writes() {
		return fmt.Errorf("the export is read-only: %w", ErrPermission)
	}
	if size := uint64(e.Size); off <= size && length <= size-off {
		return nil
	}
	errno := ErrInvalid
	if cmd == cmdWrite || cmd == cmdZero {
		errno = ErrNoSpace
	}
	return fmt.Errorf("%d bytes at %d pass the end of the export, at %d: %w", length, off, e.Size, errno)
}
