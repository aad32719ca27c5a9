package main

import (
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/cluster"
)

func TestWrongUsageExitsWith2(t *testing.T) {
	// With no node there, a line that got as far as a call would exit with 1.
	t.Setenv("KELPIE_DIR", "/dev/null/none")
	for line, want := range map[string]string{
		"":                                 "a command is missing",
		"volume":                           "one of create, list",
		"frobnicate":                       `no command "frobnicate"`,
		"volume grow db":                   `no command "volume grow"`,
		"help frobnicate":                  "no command",
		"--verbose status":                 "no flag --verbose",
		"status -x":                        "no flag -x",
		"status --yes":                     "no flag --yes",
		"status --json=maybe":              "maybe",
		"--json serve":                     "json",
		"status --dir":                     "--dir needs a value",
		"status --dir --json":              "--dir needs a value",
		"status --dir=":                    "empty",
		"status now":                       `"now" is one too many`,
		"volume create":                    "NAME is missing",
		"volume create db":                 "SIZE is missing\nUsage: kelpie volume create NAME SIZE",
		"volume create db 10 G":            `"G" is one too many`,
		"volume create db ten":             "not a size",
		"volume create db -5G":             "cannot be negative",
		"volume create db 0":               "cannot be 0",
		"volume create db 257T":            "256 TiB",
		"volume create .db 1G":             "not a valid volume name",
		"volume create 100%d 1G":           `"100%d"`,
		"volume create -- -db 1G":          "not a valid volume name",
		"volume create db 1G --copies 0":   "from 1 to 5",
		"volume create db 1G --copies 6":   "from 1 to 5",
		"volume create db 1G --copies two": "from 1 to 5",
		"volume rename db a/b":             "not a valid volume name",
		"volume resize db -1G":             "cannot be negative",
		"volume xml db --target /dev/vda":  "--target",
		"volume delete db":                 "--yes",
		"volume delete db --yes=false":     "--yes",
		"volume release db":                "--yes",
		"snapshot create":                  "NAME@SNAP is missing",
		"snapshot create a@s b":            `"b" names a volume`,
		"snapshot create db@":              "not a valid snapshot name",
		"snapshot create db@a@b":           "not a valid snapshot name",
		"snapshot create @s":               "not a valid volume name",
		"snapshot delete db@s":             "--yes",
		"snapshot rollback db@s":           "--yes",
		"snapshot diff a@s b@t":            "different volumes",
		"volume delete db@s --yes":         "db@s names a snapshot",
		"volume clone db vm":               "Write it as db@SNAP",
		"volume clone db@s vm@s":           "not a valid volume name",
		"volume clone db@s vm --count 0":   "from 1 to 10000",
		"volume clone db@s vm --copies 6":  "from 1 to 5",
		"serve --clone-cache 512":          "at least 4 MiB",
		"serve --clone-cache lots":         "not a size",
		"node remove n1":                   "--yes",
		"disk remove n1:/d":                "--yes",
		"cluster recover":                  "--yes",
		"node maintenance n1":              "on|off is missing",
		"node maintenance n1 yes":          "on or off",
		"cluster join nonsense":            "not a join token",
		"cluster token --ttl 0":            "--ttl",
		"cluster wait --timeout soon":      "not a duration",
		"cluster wait --timeout -1s":       "cannot be negative",
		"cluster set rebuild-after":        "VALUE is missing",
		"cluster set rebuild-after 5G":     "not a duration",
		"cluster set recovery-rate 5s":     "not a size",
		"cluster set colour blue":          `no setting "colour"`,
		"serve --listen 7420":              "HOST:PORT",
		"serve --nbd localhost:70000":      "HOST:PORT",
		"serve --advertise host:port":      "HOST:PORT",
		"serve --name a/b":                 "not a valid node name",
		"serve --zone=":                    "not a valid zone name",
		"serve --disk /d:lots":             "not a size",
		"serve --disk /d:0":                "cannot be 0",
		"serve --disk :1G":                 "names no directory",
		"dev --nodes 0":                    "from 1 to",
		"dev --nbd nowhere":                "HOST:PORT",
	} {
		o := kelpie(t, line)
		o.fails(exitUsage, want)
		if o.stdout != "" {
			t.Errorf("%q printed %q", line, o.stdout)
		}
	}
}

func TestFlagsGoAnywhere(t *testing.T) {
	n := newFakeNode(t)
	answer(n, api.CreateVolume)
	t.Setenv("KELPIE_DIR", "/dev/null/none")
	for _, line := range []string{
		"volume create help 1G --copies 2 --json --dir DIR",
		"volume create --copies=2 --json --dir=DIR help 1G",
		"volume create help -copies 2 1G --dir DIR --json",
		"--dir DIR --json volume create help 1G --copies 2",
		"volume --dir DIR create --json --copies 2 -- help 1G",
		"--dir /dev/null/other volume create help 1G --copies 2 --json --dir DIR",
	} {
		kelpie(t, strings.ReplaceAll(line, "DIR", n.dir)).prints(`"size_bytes"`)
		if got, want := n.asked(), []any{api.NewVolume{Name: "help", SizeBytes: 1 << 30, Scheme: api.Scheme{Copies: 2}}}; !reflect.DeepEqual(got, want) {
			t.Errorf("%q asked %+v", line, got)
		}
	}
}

func TestServeTakesDisksAsTyped(t *testing.T) {
	var got cluster.Config
	serve := serveCommand()
	serve.Action = func(c *cli.Context) (err error) {
		got, err = serveConfig(invocation{c})
		return err
	}
	p := program()
	p.Commands = []*cli.Command{serve}
	status := p.Run(t.Context(), []string{"serve", "--disk", "/a,b", "--disk", "/c:1.5g", "--disk", "/by-path/0:1/d", "--disk", "e:f/", "--advertise", "::1"}, nil, t.Output(), t.Output())
	want := []cluster.Disk{{Path: "/a,b"}, {Path: "/c", Size: 3 << 29}, {Path: "/by-path/0:1/d"}, {Path: "e:f/"}}
	if status != 0 || !reflect.DeepEqual(got.Disks, want) {
		t.Errorf("got %+v, status %d", got.Disks, status)
	}
}

// eachCommand visits the commands that do something.
func eachCommand(path string, commands []*cli.Command, visit func(path string, c *cli.Command)) {
	for _, c := range commands {
		if len(c.Subcommands) == 0 {
			visit(path+c.Name, c)
		}
		eachCommand(path+c.Name+" ", c.Subcommands, visit)
	}
}

func TestEveryCommandHasHelpAndIsInTheManual(t *testing.T) {
	manual, err := os.ReadFile("../../docs/commands.md")
	if err != nil {
		t.Fatal(err)
	}
	kelpie(t, "--help").prints("volume", "KELPIE_DIR")
	kelpie(t, "volume -h").prints("create")
	eachCommand("", commands(), func(path string, c *cli.Command) {
		kelpie(t, path+" x --help").prints("Example:", "  kelpie "+path)
		kelpie(t, "help "+path).prints("Example:")
		texts := []string{"kelpie " + path}
		for _, flag := range c.Flags {
			texts = append(texts, "--"+flag.Names()[0])
		}
		if !containsAll(string(manual), texts) {
			t.Errorf("the manual lacks one of %q", texts)
		}
	})
}
