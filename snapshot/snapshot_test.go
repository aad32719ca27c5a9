package snapshot

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"reflect"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/klauspost/compress/zstd"
)

var monday = &Label{Name: "monday", ID: "7f3a", Created: time.Date(2026, 3, 2, 4, 0, 0, 0, time.UTC)}

func noise(seed byte, size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(p)
	return p
}

func data(off int64, p []byte) Extent { return Extent{off, int64(len(p)), p} }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func encode(t testing.TB, header Header, size int64, extents ...Extent) []byte {
	t.Helper()
	var out bytes.Buffer
	w, err := NewWriter(&out, header)
	check(t, err)
	defer w.Close()
	for _, e := range extents {
		check(t, w.Write(e))
	}
	check(t, w.Finish(size))
	return out.Bytes()
}

type contents struct {
	header  Header
	size    int64
	extents []Extent
}

func decode(in io.Reader) (c contents, err error) {
	r, err := NewReader(in)
	if err != nil {
		return c, err
	}
	for {
		e, err := r.Next()
		if errors.Is(err, io.EOF) {
			return contents{r.Header(), r.Size(), c.extents}, nil
		}
		if err != nil {
			return c, err
		}
		c.extents = append(c.extents, Extent{e.Offset, e.Length, bytes.Clone(e.Data)})
	}
}

func sample(t testing.TB, compress bool, seed byte) []byte {
	return encode(t, Header{Size: 1 << 40, Snapshot: monday, Base: monday, Compressed: compress}, 1<<40,
		data(0, noise(seed, 512)), data(4096, noise(2, 512)), Extent{Offset: 8192, Length: 1 << 30})
}

func eachCompression(t *testing.T, test func(t *testing.T, compress bool)) {
	t.Run("plain", func(t *testing.T) { test(t, false) })
	t.Run("zstd", func(t *testing.T) { test(t, true) })
}

func TestZerosAreLeftOutOrJoined(t *testing.T) {
	eachCompression(t, func(t *testing.T, compress bool) {
		const size = 3*maxData + 512
		disk := noise(1, size)
		clear(disk[4000:20000])
		clear(disk[2*maxData-4096 : 3*maxData])
		in := []Extent{data(0, disk[:2*maxData]), {Offset: 2 * maxData, Length: maxData}, data(3*maxData, disk[3*maxData:])}
		all := []Extent{
			data(0, disk[:4096]), {Offset: 4096, Length: 12288}, data(16384, disk[16384:maxData]),
			data(maxData, disk[maxData:2*maxData-4096]), {Offset: 2*maxData - 4096, Length: maxData + 4096}, in[2],
		}
		for _, want := range []contents{
			{Header{"db", size, monday, monday, compress}, size, all},
			{Header{Compressed: compress}, size, slices.DeleteFunc(slices.Clone(all), func(e Extent) bool { return e.Data == nil })},
		} {
			got, err := decode(bytes.NewReader(encode(t, want.header, size, in...)))
			if check(t, err); !reflect.DeepEqual(got, want) {
				t.Errorf("%+v came back as %+v, with %d of %d extents", want.header, got.header, len(got.extents), len(want.extents))
			}
		}
	})
}

func TestEveryCutAndEveryAdditionShows(t *testing.T) {
	eachCompression(t, func(t *testing.T, compress bool) {
		stream := sample(t, compress, 1)
		for n := 1; n < len(stream); n++ {
			_, err := decode(bytes.NewReader(stream[:n]))
			if !errors.Is(err, ErrTruncated) {
				t.Fatalf("the first %d of %d bytes gave %v", n, len(stream), err)
			}
		}
		for _, more := range []string{"\x00", "\n", "\x28\xb5", "\x28\xb5\x2f\xfd", strings.Repeat("\x00", 512), string(stream)} {
			if _, err := decode(bytes.NewReader(append(slices.Clip(stream), more...))); !errors.Is(err, ErrDamaged) {
				t.Errorf("with %.8q added: %v", more, err)
			}
		}
	})
}

func TestNoFlippedBitChangesWhatIsRead(t *testing.T) {
	eachCompression(t, func(t *testing.T, compress bool) {
		stream := sample(t, compress, 1)
		want, err := decode(bytes.NewReader(stream))
		check(t, err)
		for i := range stream {
			stream[i] ^= 1 << (i % 8)
			got, err := decode(bytes.NewReader(stream))
			stream[i] ^= 1 << (i % 8)
			// A few bits of a zstd frame mean nothing.
			if errors.Is(err, ErrVersion) || (err == nil && (!compress || !reflect.DeepEqual(got, want))) {
				t.Fatalf("a flip in byte %d gave %v", i, err)
			}
			for n, e := range got.extents {
				if !reflect.DeepEqual(e, want.extents[n]) {
					t.Fatalf("a flip in byte %d let a wrong extent through", i)
				}
			}
		}
	})
}

func TestARecordHoldsOnlyInItsPlace(t *testing.T) {
	const size = headSize + sumSize + 512 + sumSize
	stream, other := sample(t, false, 1), sample(t, false, 9)
	at := bytes.Index(stream, []byte(kindData))
	before, first, second, after := stream[:at], stream[at:at+size], stream[at+size:at+2*size], stream[at+2*size:]
	for name, parts := range map[string][][]byte{
		"dropped":  {before, second, after},
		"swapped":  {before, second, first, after},
		"repeated": {before, first, first, second, after},
		"borrowed": {before, other[at : at+size], second, after},
	} {
		if _, err := decode(bytes.NewReader(slices.Concat(parts...))); !errors.Is(err, ErrDamaged) {
			t.Errorf("a record was %s, and the result is %v", name, err)
		}
	}
}

// forge gives any parts the checksums that make a stream of them.
func forge(parts ...[]byte) (stream []byte) {
	var c chain
	for _, p := range parts {
		sum := c.next(p)
		stream = append(append(stream, p...), sum[:]...)
	}
	return stream
}

func preamble(version, compression uint32) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte(magic), version), compression)
}

func head(kind string, off, length int64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64([]byte(kind), uint64(off)), uint64(length))
}

func withHeader(text string, parts ...[]byte) []byte {
	return forge(append([][]byte{preamble(version, plain), head(kindHeader, 0, int64(len(text))), []byte(text)}, parts...)...)
}

func TestFalseClaimsAreRefusedInLittleMemory(t *testing.T) {
	hugeWindow, err := (&zstd.Header{WindowSize: 1 << 30}).AppendTo(forge(preamble(version, compressed)))
	check(t, err)
	const sized = `{"size": 4096}`
	for name, stream := range map[string][]byte{
		"a huge header":      forge(preamble(version, plain), head(kindHeader, 0, 1<<30)),
		"a negative header":  forge(preamble(version, plain), head(kindHeader, 0, -1)),
		"no header":          forge(preamble(version, plain), head(kindEnd, 512, 0)),
		"a huge window":      append(hugeWindow, 1, 0, 0),
		"no JSON":            withHeader("size"),
		"a negative size":    withHeader(`{"size": -512}`),
		"huge data":          withHeader("{}", head(kindData, 0, 1<<30)),
		"negative data":      withHeader("{}", head(kindData, 0, -512)),
		"an overflow":        withHeader("{}", head(kindZero, 1<<62, 1<<62)),
		"a part of a sector": withHeader(sized, head(kindZero, 1, 512)),
		"an overlap":         withHeader(sized, head(kindZero, 0, 1024), head(kindZero, 512, 512)),
		"data past the end":  withHeader(sized, head(kindZero, 4096, 512)),
		"an early end":       withHeader("{}", head(kindZero, 4096, 512), head(kindEnd, 4096, 0)),
		"two sizes":          withHeader(sized, head(kindEnd, 8192, 0)),
		"an unknown record":  withHeader(sized, head("MORE", 0, 512)),
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := decode(bytes.NewReader(stream))
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, ErrDamaged) || used > maxData {
			t.Errorf("%s gave %v, and took %d bytes", name, err, used)
		}
	}
}

func TestOtherInputsAreToldApart(t *testing.T) {
	broken := errors.New("the input broke")
	for text, c := range map[string]struct {
		in   io.Reader
		want error
	}{
		"empty":         {strings.NewReader(""), ErrFormat},
		"not a":         {bytes.NewReader(noise(1, 100)), ErrFormat},
		"version 2":     {bytes.NewReader(forge(preamble(2, plain))), ErrVersion},
		"compression 7": {bytes.NewReader(forge(preamble(version, 7))), ErrVersion},
		"broke":         {io.MultiReader(bytes.NewReader(sample(t, true, 1)[:500]), iotest.ErrReader(broken)), broken},
		"input":         {io.MultiReader(bytes.NewReader(sample(t, false, 1)), iotest.ErrReader(broken)), broken},
	} {
		if _, err := decode(c.in); !errors.Is(err, c.want) || !strings.Contains(err.Error(), text) {
			t.Errorf("want %q and %q, got %v", c.want, text, err)
		}
	}
}

// Backups outlive releases, so the manual's example must always read the same.
func TestTheExampleInTheManual(t *testing.T) {
	manual, err := os.ReadFile("../docs/backups.md")
	check(t, err)
	var stream []byte
	for _, line := range regexp.MustCompile(`(?m)^([0-9a-f]{8,}(?: [0-9a-f]{2,})*)(?:  |$)`).FindAllSubmatch(manual, -1) {
		stream, err = hex.AppendDecode(stream, bytes.ReplaceAll(line[1], []byte(" "), nil))
		check(t, err)
	}
	got, err := decode(bytes.NewReader(stream))
	check(t, err)
	if want := (contents{Header{Size: 8192}, 8192, []Extent{{Offset: 4096, Length: 512}}}); !reflect.DeepEqual(got, want) {
		t.Fatalf("it reads as %+v", got)
	}
}

// FuzzReader takes its input both as a stream and as parts to forge one from,
// since no fuzzer guesses a checksum.
func FuzzReader(f *testing.F) {
	f.Add(sample(f, false, 1), "{}")
	f.Add(sample(f, true, 1), "{}")
	f.Add(slices.Concat(head(kindZero, 0, 512), head(kindData, 512, 512), noise(1, 512), head(kindEnd, 4096, 0)), `{"size":4096}`)
	f.Fuzz(func(t *testing.T, input []byte, header string) {
		var parts [][]byte
		for p := input; len(p) >= headSize; {
			body := uint64(0)
			if parts = append(parts, p[:headSize]); string(p[:4]) == kindData {
				body = min(binary.BigEndian.Uint64(p[12:]), uint64(len(p)-headSize))
				parts = append(parts, p[headSize:][:body])
			}
			p = p[headSize+body:]
		}
		for _, stream := range [][]byte{input, withHeader(header, parts...)} {
			c, err := decode(bytes.NewReader(stream))
			var end int64
			for _, e := range c.extents {
				if e.Offset < end || e.Length <= 0 || (e.Data != nil && int64(len(e.Data)) != e.Length) {
					t.Fatalf("%d bytes at %d follow offset %d", e.Length, e.Offset, end)
				}
				end = e.Offset + e.Length
			}
			if err == nil && (c.size <= 0 || end > c.size) {
				t.Fatalf("a volume of %d bytes has data up to %d", c.size, end)
			}
		}
	})
}
