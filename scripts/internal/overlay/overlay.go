// Package overlay edits source files for one build, by the go command's -overlay flag.
// The files themselves stay as they are.
package overlay

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// Edit replaces some text, which must occur in its file exactly once.
type Edit struct {
	File     string
	Old, New string
}

// Write puts edited copies of files in dir, and returns the path to give to -overlay.
func Write(dir string, edits []Edit) (string, error) {
	copies := map[string]string{}
	for i, e := range edits {
		source, err := os.ReadFile(cmp.Or(copies[e.File], e.File))
		if err != nil {
			return "", err
		}
		if n := strings.Count(string(source), e.Old); n != 1 {
			return "", fmt.Errorf("%s has %q %d times, and not once: bring the edit up to date", e.File, e.Old, n)
		}
		edited := strings.Replace(string(source), e.Old, e.New, 1)
		copies[e.File] = filepath.Join(dir, fmt.Sprintf("edit%d.txt", i))
		if err := os.WriteFile(copies[e.File], []byte(edited), 0o600); err != nil {
			return "", err
		}
	}
	index, err := json.Marshal(map[string]map[string]string{"Replace": copies})
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, "overlay.json")
	return path, os.WriteFile(path, index, 0o600)
}
