package consensus

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/hashicorp/raft"
	"github.com/zeebo/xxh3"
)

// The log file of the second format is two headers, each in a page of its own, and then records.
// Numbers are little-endian.
//
//	header  magic, format u32, length u64, checksum u64
//	record  size u32, kind u8, body of that size, checksum u64
//
// A header's length says how much of the file has been synced. It tells a write that a
// crash cut short, which nobody was promised, from damage. A record's checksum is seeded
// with that of the record before, so that records count only in the order of their writing.
const (
	logMagic     = "kelpie raft log\n"
	logFormat    = 2
	headerSize   = len(logMagic) + 4 + 8 + 8
	headerPage   = 4096
	recordsStart = 2 * headerPage
	recordPrefix = 4 + 1
	checksumSize = 8
	entryPrefix  = 8 + 8 + 1
)

// The kinds of record, and their bodies.
const (
	ballotRecord   byte = 1 + iota // JSON
	snapshotRecord                 // a line of JSON, and the catalog's dump
	entryRecord                    // index u64, term u64, type u8, data
	truncateRecord                 // the first index to drop, u64
)

var (
	le = binary.LittleEndian

	errBadHeader = errors.New("a header is damaged")
)

func newerFormat(format uint64) error {
	return fmt.Errorf("it has format %d, and this release reads up to %d\nUpgrade Kelpie on this node.", format, logFormat)
}

func encodeHeader(length int64) []byte {
	header := le.AppendUint32([]byte(logMagic), logFormat)
	header = le.AppendUint64(header, uint64(length))
	return le.AppendUint64(header, xxh3.Hash(header))
}

// decodeHeader returns the length in one of a file's two headers.
func decodeHeader(file []byte, number int) (int64, error) {
	start := number * headerPage
	if len(file) < start+headerSize {
		return 0, errBadHeader
	}
	header := file[start : start+headerSize-checksumSize]
	if le.Uint64(file[start+len(header):]) != xxh3.Hash(header) {
		return 0, errBadHeader
	}
	fields := header[len(logMagic):]
	format := le.Uint32(fields)
	if format != logFormat {
		return 0, newerFormat(uint64(format))
	}
	return int64(le.Uint64(fields[4:])), nil
}

// recordWriter encodes records after one whose checksum was sum.
type recordWriter struct {
	data []byte
	sum  uint64
}

func (w *recordWriter) add(kind byte, parts ...[]byte) {
	start := len(w.data)
	w.data = append(w.data, 0, 0, 0, 0, kind)
	for _, part := range parts {
		w.data = append(w.data, part...)
	}
	le.PutUint32(w.data[start:], uint32(len(w.data)-start-recordPrefix))
	w.sum = xxh3.HashSeed(w.data[start:], w.sum)
	w.data = le.AppendUint64(w.data, w.sum)
}

func (w *recordWriter) addBallot(b ballot) {
	text, _ := json.Marshal(b) // Numbers and strings cannot fail.
	w.add(ballotRecord, text)
}

func (w *recordWriter) addSnapshot(s *storedSnapshot) {
	meta, _ := json.Marshal(s.meta) // Numbers and strings cannot fail.
	w.add(snapshotRecord, meta, []byte("\n"), s.data)
}

func (w *recordWriter) addEntries(entries []*raft.Log) {
	for _, entry := range entries {
		w.add(entryRecord, encodeEntryPrefix(entry), entry.Data)
	}
}

func encodeEntryPrefix(entry *raft.Log) []byte {
	prefix := le.AppendUint64(nil, entry.Index)
	prefix = le.AppendUint64(prefix, entry.Term)
	return append(prefix, byte(entry.Type))
}

// replayRecords applies a file's records up to the first that is not whole. It returns
// where that begins, and the checksum of the last one applied.
func replayRecords(file []byte) (c contents, end int64, sum uint64) {
	end = recordsStart
	for end+recordPrefix <= int64(len(file)) {
		rest := file[end:]
		size := recordPrefix + int64(le.Uint32(rest))
		if size+checksumSize > int64(len(rest)) {
			break
		}
		record := rest[:size]
		next := xxh3.HashSeed(record, sum)
		if next != le.Uint64(rest[size:]) || !c.replay(record[recordPrefix-1], record[recordPrefix:]) {
			break
		}
		end, sum = end+size+checksumSize, next
	}
	c.dropSuperseded()
	return c, end, sum
}

// replay applies one record, and reports whether it made sense.
func (c *contents) replay(kind byte, body []byte) bool {
	switch {
	case kind == ballotRecord:
		c.ballot = ballot{}
		return json.Unmarshal(body, &c.ballot) == nil
	case kind == snapshotRecord:
		meta, data, _ := bytes.Cut(body, []byte("\n"))
		s := &storedSnapshot{data: slices.Clone(data)}
		if json.Unmarshal(meta, &s.meta) != nil {
			return false
		}
		c.snapshot = s
	case kind == entryRecord && len(body) >= entryPrefix:
		entry := &raft.Log{Index: le.Uint64(body), Term: le.Uint64(body[8:]), Type: raft.LogType(body[16])}
		entry.Data = slices.Clone(body[entryPrefix:])
		// The first entry may lie within the snapshot.
		if entry.Index > c.next() || entry.Index < c.next() && len(c.entries) > 0 {
			return false
		}
		c.entries = append(c.entries, entry)
	case kind == truncateRecord && len(body) == 8:
		c.dropFrom(le.Uint64(body))
	default:
		return false
	}
	return true
}
