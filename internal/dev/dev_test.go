package dev

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func TestNodeThatCannotStartStopsTheRest(t *testing.T) {
	// This stands in for kelpie: n2 fails, and the others would run for long.
	const script = `#!/bin/sh
case "$*" in *"--name n2"*) printf 'starting\nkelpie: the port is in use\nChoose another.\n' >&2; exit 1;; esac
exec sleep 600
`
	dir, err := os.MkdirTemp("", "dev") // t.TempDir may be too long for a socket.
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(dir)
	program := filepath.Join(dir, "kelpie")
	if err := os.WriteFile(program, []byte(script), 0o755); err != nil {
		t.Fatal(err)
	}
	err = Run(t.Context(), Config{Program: program, Dir: dir, Out: io.Discard})
	if want := "node n2 could not start: the port is in use\nChoose another.\n"; err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
	if pid, err := syscall.Wait4(-1, nil, syscall.WNOHANG, nil); !errors.Is(err, syscall.ECHILD) {
		t.Errorf("a child is left: %d, %v", pid, err)
	}
}

func TestShellLineSurvivesAShell(t *testing.T) {
	words := []string{"plain/n1", "two words", "it's", "nbd+unix:///a?socket=$HOME", ""}
	out, err := exec.Command("sh", "-c", `printf '%s\n' `+shellLine(words...)).Output()
	if want := strings.Join(words, "\n") + "\n"; string(out) != want || err != nil {
		t.Errorf("got %q, %v", out, err)
	}
}
