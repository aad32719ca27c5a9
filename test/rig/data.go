package rig

import (
	"bytes"
	"context"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"syscall"
	"testing"
)

// Pattern returns bytes that look random, and are the same for the same seed.
func Pattern(seed byte, size int) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(p) // It cannot fail.
	return p
}

// Write stores data in a volume through the node, as a client that then leaves.
func (n *Node) Write(volume string, off int64, data []byte) {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), Patience)
	defer cancel()
	client := n.Open(volume)
	Check(n.t, client.Write(ctx, data, off))
	Check(n.t, client.Close())
}

// Verify fails the test unless an export reads as want, through the node.
func (n *Node) Verify(export string, off int64, want []byte) {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), Patience)
	defer cancel()
	client, got := n.Open(export), make([]byte, len(want))
	Check(n.t, client.Read(ctx, got, off))
	Check(n.t, client.Close())
	if bytes.Equal(got, want) {
		return
	}
	i := 0
	for got[i] == want[i] {
		i++
	}
	n.t.Fatalf("through %s, %s has %#x at offset %d, not %#x", n.Name, export, got[i], off+int64(i), want[i])
}

// Allocated returns the space that the files under some paths take.
func Allocated(t testing.TB, paths ...string) (total int64) {
	t.Helper()
	for _, root := range paths {
		Check(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
			var st syscall.Stat_t
			if syscall.Lstat(path, &st) == nil { // A running node may have renamed it.
				total += st.Blocks * 512
			}
			return err
		}))
	}
	return total
}
