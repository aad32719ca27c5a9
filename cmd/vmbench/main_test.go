package main

import (
	"strings"
	"testing"

	"github.com/kelpie/kelpie/internal/cmdline"
	"github.com/kelpie/kelpie/internal/cmdline/helptest"
)

func TestEveryCommandHasAnExampleThatParses(t *testing.T) { helptest.Examples(t, program) }

// No node runs in the directory, so each is found before any is asked.
func TestMistakesAreNamed(t *testing.T) {
	for line, complaint := range map[string]string{
		"boot":                                       "Name a snapshot with --image",
		"boot --image a":                             "is not a snapshot",
		"boot --image a@b --vms 1,,2":                `--vms: "" is not a whole number`,
		"boot --image a@b --vms 0":                   "from 1 to 4000",
		"boot --image a@b --vms 4001":                "from 1 to 4000",
		"boot --image a@b --memory 256":              "Give the size a unit",
		"boot --image a@b --cpus 0":                  "processors",
		"boot --image a@b --repeat 0":                "at least one repeat",
		"boot --image a@b --timeout 0":               "Raise --timeout",
		"boot --image a@b --ready ssh":               "Choose ping, console or agent",
		"boot --image a@b --ready console":           "go together",
		"boot --image a@b --ready ping --pattern x":  "go together",
		"boot --image a@b --pattern (":               "no regular expression",
		"boot --image a@b --pattern x*":              "matches an empty console",
		"boot --image a@b --libvirt xen:///":         "not a libvirt URI",
		"boot --image a@b --socket nbd.sock":         "no absolute path",
		"boot --image a@b --backends thin,zfs":       `no back end "zfs"`,
		"boot --image a@b --backends thin,thin":      "named twice",
		"replay --image a@b --backends rbd":          "--ceph",
		"io --image a@b --block-size 1000":           "multiple of 512",
		"io --image a@b --block-size 2M --size 1M":   "Raise --size",
		"interfere --writes 101":                     "0 to 100 percent",
		"interfere --depth 129":                      "from 1 to 128",
		"interfere --limit-bandwidth 101%":           "up to 100%",
		"interfere --limit-iops 10 --backends qcow2": "only Kelpie's volumes",
	} {
		var stdout, stderr strings.Builder
		args := append(strings.Fields(line), "--dir", t.TempDir())
		if code := program().Run(t.Context(), args, nil, &stdout, &stderr); code != cmdline.ExitUsage || !strings.Contains(stderr.String(), complaint) {
			t.Errorf("vmbench %s exited with %d, and said: %s", line, code, &stderr)
		}
	}
}
