package surface

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

var (
	usagePattern   = regexp.MustCompile(`USAGE:\n +(.*)`)
	membersPattern = regexp.MustCompile(`COMMANDS:\n((?: +\S.*\n)+)`)
	// A flag's line has its spellings and its placeholder, its meaning, and its default.
	flagPattern = regexp.MustCompile(`(?m)^   (--\S+(?: \S+)*)  .*?( \(default: .*\))?( \[\$.*\])?$`)
)

func TestCommandsAreAsRecorded(t *testing.T) {
	record(t, "commands.txt", append(commands(t, rig.Binary(t), "kelpie"), commands(t, rig.Vmbench(t), "vmbench")...))
}

// commands reads from help the arguments and flags of a command, or of those under it.
func commands(t *testing.T, program string, names ...string) (lines []string) {
	help := rig.Run(t, slices.Concat([]string{"env", "-i", "HOME=/home/user", program}, names[1:], []string{"--help"})...)
	if members := membersPattern.FindStringSubmatch(help); members != nil {
		for member := range strings.Lines(members[1]) {
			lines = append(lines, commands(t, program, append(slices.Clip(names), strings.Fields(member)[0])...)...)
		}
		return lines
	}
	usage := usagePattern.FindStringSubmatch(help)[1]
	lines = append(lines, strings.TrimSpace(strings.Replace(usage, " [command options]", "", 1)))
	_, options, _ := strings.Cut(help, "\nOPTIONS:\n")
	for _, flag := range flagPattern.FindAllStringSubmatch(options, -1) {
		if !strings.HasPrefix(flag[1], "--help") {
			lines = append(lines, strings.Join(names, " ")+" "+strings.Join(flag[1:], ""))
		}
	}
	return lines
}
