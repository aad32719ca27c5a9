package erasure

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

func stripe(t *testing.T, c *Code, size int) [][]byte {
	random := rand.NewChaCha8([32]byte{byte(c.K), byte(c.M)})
	shards := make([][]byte, c.K+c.M)
	for i := range shards {
		shards[i] = make([]byte, size)
		_, _ = random.Read(shards[i])
	}
	if err := c.Encode(shards); err != nil {
		t.Fatal(err)
	}
	return shards
}

func eachCode(f func(*Code)) {
	for _, km := range [][2]int{{2, 1}, {4, 2}, {3, 3}, {6, 3}, {2, 4}, {16, 2}} {
		f(For(km[0], km[1], false))
		f(For(km[0], km[1], true))
	}
}

func TestEverySetOfLostShardsDecodesOrIsRefused(t *testing.T) {
	eachCode(func(c *Code) {
		whole := stripe(t, c, 64)
		all := Shards(1)<<len(whole) - 1
		for lost := range all {
			for want := ids.Shard(0); lost.Count() <= c.M+1 && int(want) < len(whole); want++ {
				shards := slices.Clone(whole)
				for i := range shards {
					if lost.Has(ids.Shard(i)) {
						shards[i] = nil
					}
				}
				wanted := Shards(0).With(want)
				err := c.Decode(shards, wanted)
				if (err == nil) != c.Yields(all&^lost, wanted) || err == nil && !bytes.Equal(shards[want], whole[want]) {
					t.Fatalf("%d+%d without shards %b: shard %d is wrong (error: %v)", c.K, c.M, lost, want, err)
				}
			}
		}
	})
}

func TestFingerprintsFormAStripeOfTheirOwn(t *testing.T) {
	eachCode(func(c *Code) {
		var prints [][]byte
		for _, block := range stripe(t, c, ids.BlockSize) {
			prints = append(prints, AppendPrint(nil, block))
		}
		if ok, err := c.encoder.Verify(prints); !ok || slices.EqualFunc(prints[1:], prints[:len(prints)-1], bytes.Equal) {
			t.Fatalf("%d+%d: the fingerprints are %x (error: %v)", c.K, c.M, prints, err)
		}
	})
}

// A polynomial of degree 8 is irreducible if x returns to itself when raised to the
// power 256 eight times, and not after four.
func TestTheModulusIsIrreducible(t *testing.T) {
	x := binary.BigEndian.AppendUint64(nil, 1<<8)
	power := x
	for squarings := 1; squarings <= 64; squarings++ {
		var square []byte
		for _, c := range power {
			square = append(square, 0, multiply(c, c))
		}
		if power = AppendPrint(nil, square); bytes.Equal(power, x) != (squarings == 64) {
			t.Fatalf("after %d squarings x is %x", squarings, power)
		}
	}
}

// Stored parity depends on the matrices, so a library must never change them.
func TestTheMatricesStayAsTheyAre(t *testing.T) {
	for cauchy, want := range map[bool]string{false: "1b1c12141c1b1412", true: "47a77abaa747ba7a"} {
		shards := [][]byte{{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}, {0, 0, 0, 1}, make([]byte, 4), make([]byte, 4)}
		err := For(4, 2, cauchy).Encode(shards)
		if got := hex.EncodeToString(slices.Concat(shards[4:]...)); got != want || err != nil {
			t.Errorf("with cauchy %v the parity rows are %s (error: %v), want %s", cauchy, got, err, want)
		}
	}
}

func TestStripesCoverEachBlockOnce(t *testing.T) {
	c, all := For(3, 2, false), store.Run(0, ids.BlocksPerObject)
	if got := c.StripesOf(all); got != store.Run(0, 342) || c.Stripes() != 342 || c.BlocksOf(got) != all {
		t.Errorf("an object has the stripes %x", got)
	}
	if stripe, stripes, shards := c.Span(5, 2); stripe != 1 || stripes != 2 || shards != 0b101 {
		t.Errorf("blocks 5 and 6 lie in %d stripes from %d, on shards %b", stripes, stripe, shards)
	}
	if c.BlocksOn(1, store.Run(2, 1)) != store.Run(7, 1) || c.BlocksOn(3, all) != (store.Blocks{}) {
		t.Error("a shard holds the wrong blocks")
	}
}
