package packaging

import (
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// completions are what a user types, and the words that the line then has.
var completions = []struct{ keys, want string }{
	{"kelpie vol\tinf\td\t", "kelpie volume info db"},
	{"kelpie --js\tvolume delete --y\t", "kelpie --json volume delete --yes"},
	{"kelpie volume clone d\tm\tweb", "kelpie volume clone db@monday web"},
	{"kelpie volume clone db@\tweb", "kelpie volume clone db@monday web"},
	{"kelpie snapshot send db@monday --from \t", "kelpie snapshot send db@monday --from monday"},
	{"kelpie volume create a 1G --matrix=c\t", "kelpie volume create a 1G --matrix=cauchy"},
	{"kelpie disk drain n1:\t", "kelpie disk drain n1:NODE/disk"},
	{"kelpie volume import ima\t", "kelpie volume import image one.raw"},
	{"kelpie volume create ima\t", "kelpie volume create ima"},
	{"kelpie volume info --dir /dev/null/none d\t", "kelpie volume info --dir /dev/null/none d"},
	{"vmbench vers\t", "vmbench version"},
}

func TestShellsComplete(t *testing.T) {
	prefix := installed(t)
	node := serveVolume(t, prefix+"/bin/kelpie")
	rig.Run(t, prefix+"/bin/kelpie", "--dir", node, "snapshot", "create", "db@monday")

	const bash, zsh, fish, compinit = "bash --norc -i", "zsh -f -i", "fish -i", "bindkey -e; autoload compinit; compinit -u -D"
	for name, c := range map[string]struct{ shell, setup string }{
		"bash, installed": {bash, "for f in " + prefix + "/share/bash-completion/completions/*; do . $f; done"},
		"bash, printed":   {bash, "source <(kelpie completion bash); source <(vmbench completion bash)"},
		"zsh, installed":  {zsh, "fpath+=" + prefix + "/share/zsh/site-functions; " + compinit},
		"zsh, printed":    {zsh, compinit + "; source <(kelpie completion zsh); source <(vmbench completion zsh)"},
		"fish, installed": {fish, "set -p fish_complete_path " + prefix + "/share/fish/vendor_completions.d"},
		"fish, printed":   {fish, "kelpie completion fish | source; vmbench completion fish | source"},
	} {
		t.Run(name, func(t *testing.T) {
			lines := typeIn(t, c.shell, c.setup, "PATH="+prefix+"/bin:/usr/bin:/bin", "KELPIE_DIR="+node)
			for i, c := range completions {
				if want := strings.ReplaceAll(c.want, "NODE", node); lines[i] != want {
					t.Errorf("%q became %q, want %q", c.keys, lines[i], want)
				}
			}
		})
	}
}

// typeIn types the completions at a shell on a terminal, and returns the lines
// that came of them. Ctrl-A goes back to put "echo" before each.
func typeIn(t *testing.T, shell, setup string, environment ...string) []string {
	rig.Need(t, strings.Fields(shell)[0], "script")
	home := rig.Dir(t)
	keys := setup + "\n"
	for _, c := range completions {
		keys += c.keys + "\x01echo >>lines \n"
	}
	write(t, home+"/keys", keys+"exit\n")
	write(t, home+"/image one.raw", "")
	// Without this, fish leaves a process behind to read all manual pages.
	write(t, home+"/.local/share/fish/generated_completions/none", "")
	write(t, home+"/.cache/fish/generated_completions/none", "")

	command := append([]string{"env", "-i", "-C", home, "HOME=" + home, "TERM=vt100"}, environment...)
	screen := rig.Run(t, append(command, "sh", "-c", `exec script -qec "$0" /dev/null <keys`, shell)...)
	lines := strings.Split(read(t, home+"/lines"), "\n")
	if len(lines) != len(completions)+1 {
		t.Fatalf("the lines are %q, and the terminal showed %q", lines, screen)
	}
	return lines
}
