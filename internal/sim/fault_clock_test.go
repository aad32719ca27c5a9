package sim_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
)

// The other half of F14 needs a process: see TestNodeWorksWith256Descriptors in test/e2e.

func TestF14ClusterThatWakesInAnotherCenturyGoesOn(t *testing.T) {
	play(t, 4, func(c scene) {
		v := c.filled("a", 8)
		token, err := c.Admin().Token(c.Patiently(), api.TokenRequest{TTLSeconds: 3600})
		c.OK(err)
		for _, n := range c.Nodes() {
			c.PowerOff(n.Name)
		}
		time.Sleep(100 * 365 * 24 * time.Hour)
		for _, name := range []string{"n1", "n2", "n3"} {
			c.PowerOn(name)
		}
		c.fill(v, 2, 8, 512)
		time.Sleep(10 * time.Second)
		if c.says(api.Degraded, "node n4 is down", "rebuilt elsewhere after 5m"); c.fetched() != 0 {
			c.Error("a rebuild began")
		}
		c.PowerOn("n4")
		c.refused(c.NewNode().Daemon().Join(c.Patiently(), token.Token), "expired")
		c.AddNode()
		c.healed(v)
	})
}

// The fake clock cannot jump under a running node. But Go compares times by the
// monotonic clock until a call strips that reading, so it is enough that the
// packages which decide on leases, faults and writes make no such call.
func TestF14NoDecisionReadsTheWallClock(t *testing.T) {
	stripping := []string{"UTC", "Local", "In", "Round", "AddDate", "Unix", "UnixMilli", "UnixMicro", "UnixNano"}
	const onlyALabel = "../volume/snapshot.go" // It dates snapshots.
	for _, dir := range []string{"../consensus", "../steward", "../replica", "../recovery", "../store", "../wire", "../volume"} {
		paths, err := filepath.Glob(dir + "/*.go")
		if err != nil || len(paths) == 0 {
			t.Fatalf("%s has no files: %v", dir, err)
		}
		for _, path := range slices.DeleteFunc(paths, func(p string) bool { return p == onlyALabel || strings.HasSuffix(p, "_test.go") }) {
			for _, name := range methodsCalled(t, path) {
				if slices.Contains(stripping, name) {
					t.Errorf("%s calls %s, whose result follows the wall clock", path, name)
				}
			}
		}
	}
}

func methodsCalled(t *testing.T, path string) (names []string) {
	file, err := parser.ParseFile(token.NewFileSet(), path, nil, 0)
	if err != nil {
		t.Fatal(err)
	}
	for n := range ast.Preorder(file) {
		if call, ok := n.(*ast.CallExpr); ok {
			if method, ok := call.Fun.(*ast.SelectorExpr); ok {
				names = append(names, method.Sel.Name)
			}
		}
	}
	return names
}
