package cmdline

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// line is a command line, taken apart.
type line struct {
	program  Program
	path     []string // The names that lead to command.
	command  *cli.Command
	flags    []string
	operands []string
	help     bool
}

func (p Program) newLine() *line {
	return &line{program: p, command: &cli.Command{Subcommands: p.Commands}}
}

// arrange checks a command line, and puts it in the one order that package cli
// reads: the command's names, its flags, and then its arguments.
func (p Program) arrange(args []string) ([]string, error) {
	l := p.newLine()
	for len(args) > 0 {
		var err error
		if args, err = l.take(args[0], args[1:]); err != nil {
			return nil, err
		}
	}
	if l.help {
		return append(l.path, "--help"), nil
	}
	if err := l.check(); err != nil {
		return nil, err
	}
	return slices.Concat(l.path, l.flags, []string{"--"}, l.operands), nil
}

// take reads one word, and returns what is left to read.
func (l *line) take(word string, rest []string) ([]string, error) {
	switch choosing := len(l.command.Subcommands) > 0; {
	case word == "-h" || word == "--help" || (choosing && word == "help"):
		l.help = true
	case word == "--version" && len(l.path) == 0:
		return l.take("version", rest)
	case word == "--":
		l.operands = append(l.operands, rest...)
		return nil, nil
	case isFlag(word):
		return l.takeFlag(word, rest)
	case !choosing:
		l.operands = append(l.operands, word)
	case l.command.Command(word) == nil:
		return nil, l.mistake("there is no command %q", strings.Join(append(l.path, word), " "))
	default:
		l.command, l.path = l.command.Command(word), append(l.path, word)
	}
	return rest, nil
}

// isFlag takes a negative number for an argument, so that it is refused as one.
func isFlag(word string) bool {
	return len(word) > 1 && word[0] == '-' && !strings.ContainsRune("0123456789.", rune(word[1]))
}

func (l *line) takeFlag(word string, rest []string) ([]string, error) {
	spelling, _, hasValue := strings.Cut(word, "=")
	flag := l.flag(spelling)
	if flag == nil {
		return nil, l.mistake("there is no flag %s", spelling)
	}
	if takesValue(flag) && !hasValue {
		if len(rest) == 0 || strings.HasPrefix(rest[0], "--") {
			return nil, l.mistake("the flag %s needs a value", spelling)
		}
		word, rest = word+"="+rest[0], rest[1:]
	}
	l.flags = append(l.flags, word)
	return rest, nil
}

func (l *line) knownFlags() []cli.Flag {
	if len(l.command.Subcommands) > 0 {
		return l.program.Early
	}
	return l.command.Flags
}

// flag returns nil unless a word spells a flag that may stand here.
func (l *line) flag(spelling string) cli.Flag {
	for _, flag := range l.knownFlags() {
		if isFlag(spelling) && slices.Contains(flag.Names(), strings.TrimLeft(spelling, "-")) {
			return flag
		}
	}
	return nil
}

func takesValue(flag cli.Flag) bool {
	_, isSwitch := flag.(*cli.BoolFlag)
	return flag != nil && !isSwitch
}

// check holds the arguments to the command's ArgsUsage.
func (l *line) check() error {
	if choices := l.command.Subcommands; len(choices) > 0 {
		var names []string
		for _, c := range choices {
			names = append(names, c.Name)
		}
		return l.mistake("a command is missing: one of %s", strings.Join(names, ", "))
	}
	all, required, repeats := l.arguments()
	switch given := len(l.operands); {
	case given > len(all) && !repeats:
		return l.mistake("the argument %q is one too many", l.operands[len(all)])
	case given < len(all) && given != required:
		return l.mistake("the argument %s is missing", all[given])
	}
	return nil
}

// arguments takes the command's ArgsUsage apart. Only the last may repeat.
func (l *line) arguments() (all []string, required int, repeats bool) {
	usage := strings.ReplaceAll(l.command.ArgsUsage, "...", "")
	first, optional, _ := strings.Cut(" "+usage, " [")
	all = strings.Fields(first + " " + strings.TrimSuffix(optional, "]"))
	return all, len(strings.Fields(first)), usage != l.command.ArgsUsage
}

func (l *line) mistake(format string, args ...any) error {
	name := strings.Join(append([]string{l.program.Name}, l.path...), " ")
	if usage := l.command.ArgsUsage; usage != "" {
		return Usagef(format+"\nUsage: %s %s. See: %s --help", append(args, name, usage, name)...)
	}
	return Usagef(format+"\nSee: %s --help", append(args, name)...)
}
