package main

import (
	"net"
	"os"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/cmdline/helptest"
)

func TestEveryCommandHasAnExampleThatParses(t *testing.T) { helptest.Examples(t, program) }

// offered returns what a shell is told of a line whose last word is unfinished.
func offered(t *testing.T, line string) string {
	var stdout, stderr strings.Builder
	if status := run(t.Context(), strings.Split("__complete "+line, " "), nil, &stdout, &stderr); status != 0 || stderr.Len() > 0 {
		t.Errorf("completing %q: status %d, %s", line, status, &stderr)
	}
	var words []string
	for answer := range strings.Lines(strings.TrimPrefix(stdout.String(), "words\n")) {
		word, _, _ := strings.Cut(strings.TrimSpace(answer), "\t")
		words = append(words, word)
	}
	return strings.Join(words, " ")
}

func TestCompletion(t *testing.T) {
	n := newFakeNode(t)
	answer(n, api.ListVolumes, []api.Volume{{Name: "db"}, {Name: "web"}})
	answer(n, api.ListNodes, []api.Node{{Name: "n1"}, {Name: "n2"}})
	answer(n, api.ListDisks, []api.Disk{{Node: "n1", Path: "/mnt/a"}})
	on(n, api.ListSnapshots, func(q api.VolumeName) ([]api.Snapshot, error) {
		return []api.Snapshot{{SnapshotName: api.SnapshotName{Volume: q.Name, Name: "of-" + q.Name}}}, nil
	})
	t.Setenv("HOME", n.dir)
	for line, want := range map[string]string{
		"vol":                                 "volume",
		"help vol":                            "volume",
		"--json volume ren":                   "rename",
		"completion ":                         "bash zsh fish",
		"--":                                  "--dir --json --help",
		"volume delete --y":                   "--yes",
		"volume delete ":                      "db web",
		"volume delete --yes w":               "web",
		"volume delete db ":                   "",
		"volume delete -- -":                  "",
		"volume create ":                      "",
		"volume create db 1G --matrix ":       "vandermonde cauchy",
		"volume create db 1G --matrix=c":      "--matrix=cauchy",
		"volume rename ":                      "db web",
		"volume rename db ":                   "",
		"volume clone ":                       "db@ web@",
		"volume clone web@":                   "web@of-web",
		"volume export ":                      "db web",
		"volume export db@o":                  "db@of-db",
		"volume export db ":                   "files",
		"volume xml db --target ":             "",
		"volume attach ":                      "db web",
		"volume attach db vm --target ":       "",
		"snapshot create --domain ":           "",
		"snapshot create db@a ":               "db@ web@",
		"snapshot create db@":                 "",
		"snapshot send db@b --from ":          "of-db",
		"node drain ":                         "n1 n2",
		"node maintenance n1 o":               "on off",
		"disk drain n1:":                      "n1:/mnt/a",
		"cluster set re":                      "rebuild-after recovery-rate",
		"serve --disk ":                       "directories",
		"--dir ":                              "directories",
		"--dir /dev/null/none volume delete ": "",
		"volume delete --dir ~/ ":             "db web",
		"frobnicate ":                         "",
		"status --frobnicate ":                "",
	} {
		if got := offered(t, line); got != want {
			t.Errorf("%q is offered %q, want %q", line, got, want)
		}
	}
}

func TestCompletionOffersOnlySettingsThatExist(t *testing.T) {
	for key := range strings.FieldsSeq(offered(t, "cluster set ")) {
		if _, err := parseSetting(key, "1"); err != nil {
			t.Error(err)
		}
	}
}

func TestCompletionGivesUpOnAFrozenNode(t *testing.T) {
	dir := newFakeNode(t).dir
	if err := os.Remove(api.SocketPath(dir)); err != nil {
		t.Fatal(err)
	}
	frozen, err := net.Listen("unix", api.SocketPath(dir))
	if err != nil {
		t.Fatal(err)
	}
	defer frozen.Close()
	if got := offered(t, "volume delete "); got != "" {
		t.Errorf("got %q", got)
	}
}
