// Repeatable prints the path of an overlay for go test, with which a seed of the simulator
// gives the same run each time. Run it from the top of the repository.
package main

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/kelpie/kelpie/scripts/internal/overlay"
)

func main() {
	path, err := write()
	if err != nil {
		fmt.Fprintln(os.Stderr, "repeatable:", err)
		os.Exit(1)
	}
	fmt.Println(path)
}

func write() (string, error) {
	dir, err := filepath.Abs("build/repeatable")
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", err
	}
	edits, err := overlay.Repeatable()
	if err != nil {
		return "", err
	}
	return overlay.Write(dir, edits)
}
