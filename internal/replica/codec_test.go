package replica

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

func (op[Q, R, PQ, PR]) messages() []message { return []message{PQ(new(Q)), PR(new(R))} }

// blankMessages returns the request and the reply of every op.
func blankMessages() []message {
	return slices.Concat(opWrite.messages(), opRead.messages(), opStat.messages(), opMark.messages(),
		opSurvey.messages(), opLevel.messages(), opFetch.messages(), opCompare.messages(), opBundle.messages(),
		opVersions.messages(), opOffer.messages(), opFormer.messages())
}

// randomMessages sets every field, so that one which a message fails to name shows.
func randomMessages(seed uint64) []message {
	r, messages := rand.New(rand.NewPCG(seed, 0)), blankMessages()
	for _, m := range messages {
		randomize(r, reflect.ValueOf(m).Elem())
	}
	return messages
}

func randomize(r *rand.Rand, v reflect.Value) {
	switch v.Kind() { //nolint:exhaustive // SetUint panics on any other that is not a number.
	case reflect.Bool:
		v.SetBool(r.IntN(2) == 1)
	case reflect.Int:
		if v.Type() == reflect.TypeFor[int]() {
			v.SetInt(r.Int64N(ids.BlocksPerObject/2 + 1)) // A block, or a count of them.
		} else {
			v.SetInt(r.Int64N(2)) // One of a few named values.
		}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		randomize(r, v.Elem())
	case reflect.Struct:
		for i := range v.NumField() {
			randomize(r, v.Field(i))
		}
	case reflect.Slice:
		// Data travels after the fields.
		if n := r.IntN(4); n > 0 && v.Type() != reflect.TypeFor[[]byte]() {
			v.Set(reflect.MakeSlice(v.Type(), n, n))
		}
		fallthrough
	case reflect.Array:
		for i := range v.Len() {
			randomize(r, v.Index(i))
		}
	default:
		v.SetUint(r.Uint64() >> r.IntN(64))
	}
}

func TestMessagesSurviveTheWire(t *testing.T) {
	for seed := range uint64(50) {
		received := blankMessages()
		for i, sent := range randomMessages(seed) {
			if err := decode(encode(nil, sent), received[i]); err != nil || !reflect.DeepEqual(sent, received[i]) {
				t.Fatalf("seed %d: sent %T %+v, received %+v, error %v", seed, sent, sent, received[i], err)
			}
		}
	}
}

func TestMessageOfTheWrongLengthIsRefused(t *testing.T) {
	for i, sent := range randomMessages(1) {
		whole := encode(nil, sent)
		wrong := [][]byte{append(slices.Clone(whole), 0)}
		for n := max(len(whole)-300, 0); n < len(whole); n++ {
			wrong = append(wrong, whole[:n])
		}
		for _, p := range wrong {
			if err := decode(p, blankMessages()[i]); !errors.Is(err, errMalformed) {
				t.Fatalf("%d bytes of a %T that has %d gave %v", len(p), sent, len(whole), err)
			}
		}
	}
}

func TestBlocksOutsideAnObjectAreRefused(t *testing.T) {
	for _, run := range [][2]int{{0, ids.BlocksPerObject + 1}, {ids.BlocksPerObject, 1}, {-1, 1}, {1, math.MaxInt}} {
		if err := decode(encode(nil, &readRequest{Block: run[0], Count: run[1]}), &readRequest{}); !errors.Is(err, errMalformed) {
			t.Errorf("a read of %d blocks from %d gave %v", run[1], run[0], err)
		}
	}
}

func TestDataMustMatchItsExtents(t *testing.T) {
	body := slices.Concat(bytes.Repeat([]byte{1}, 2*ids.BlockSize), bytes.Repeat([]byte{2}, ids.BlockSize))
	extents := []store.Extent{{Count: 2, Kind: store.Data}, {Block: 2, Count: 5, Kind: store.Zero}, {Block: 9, Count: 1, Kind: store.Data}}
	if err := attach(extents, body); err != nil || len(extents[2].Data) != ids.BlockSize || !bytes.Equal(slices.Concat(payload(nil, extents)...), body) {
		t.Errorf("the data did not come back as it was, error %v", err)
	}
	for _, wrong := range [][]byte{nil, body[1:], append(body, 0)} {
		if err := attach(extents, wrong); !errors.Is(err, errMalformed) {
			t.Errorf("%d bytes for extents of %d gave %v", len(wrong), len(body), err)
		}
	}
}

func allocatedBy(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func FuzzDecode(f *testing.F) {
	for i, m := range randomMessages(1) {
		f.Add(uint8(i), encode(nil, m))
	}
	// Each field in turn claims a million, and so does the length of each list.
	for i := range blankMessages() {
		for zeros := range 14 {
			f.Add(uint8(i), binary.AppendUvarint(make([]byte, zeros), 1<<20))
		}
	}
	f.Fuzz(func(t *testing.T, kind uint8, p []byte) {
		i := int(kind) % len(blankMessages())
		m, again := blankMessages()[i], blankMessages()[i]
		var err error
		// An item of three bytes takes 48, and a list that grows is copied often.
		if n := allocatedBy(func() { err = decode(p, m) }); n > 256<<10+128*uint64(len(p)) {
			t.Fatalf("%d bytes of a %T took %d of memory", len(p), m, n)
		}
		if err != nil {
			return
		}
		if err := decode(encode(nil, m), again); err != nil || !reflect.DeepEqual(m, again) {
			t.Fatalf("%T %+v came back as %+v, error %v", m, m, again, err)
		}
	})
}
