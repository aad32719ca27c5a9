// Package helptest checks a program's help against the program.
package helptest

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/internal/cmdline"
)

// Examples checks that each command's help has an example of that command, and
// that the program accepts the flags and arguments of every example. No command's
// action is run.
func Examples(t *testing.T, program func() cmdline.Program) {
	t.Helper()
	name := program().Name
	commands := append(disarm(program().Commands, "", new(string)), "")
	for _, command := range commands {
		_, help := run(t, program(), append(strings.Fields(command), "--help"))
		shown := command == "" // The program's own examples are of any command.
		for _, args := range examples(name, help) {
			reached, _ := run(t, program(), args)
			shown = shown || reached == command
		}
		if !shown {
			t.Errorf("the help of %s %s has no example of it", name, command)
		}
	}
}

// run returns the command that a line reaches, and what else it prints.
func run(t *testing.T, p cmdline.Program, args []string) (reached, output string) {
	t.Helper()
	disarm(p.Commands, "", &reached)
	var out strings.Builder
	if p.Run(t.Context(), args, strings.NewReader(""), &out, &out) != 0 {
		t.Errorf("%s %q is refused: %s", p.Name, args, &out)
	}
	return reached, out.String()
}

// disarm has each command do nothing but note its names, and returns all of those.
func disarm(commands []*cli.Command, parent string, reached *string) (all []string) {
	for _, c := range commands {
		if len(c.Subcommands) > 0 {
			all = append(all, disarm(c.Subcommands, parent+c.Name+" ", reached)...)
			continue
		}
		all = append(all, parent+c.Name)
		c.Action = func(*cli.Context) error {
			*reached = parent + c.Name
			return nil
		}
	}
	return all
}

var (
	examplesPattern = regexp.MustCompile(`Example:\n((?: *\S.*\n)+)`)
	// A word of the shell is an operator, or else may have quoted parts.
	wordPattern = regexp.MustCompile(`[|&;<>()\n]|(?:"[^"]*"|'[^']*'|[^\s|&;<>()"'])+`)
)

// examples returns the arguments of each run of the program in a help's examples.
func examples(program, help string) (runs [][]string) {
	match := examplesPattern.FindStringSubmatch(help)
	if match == nil {
		return nil
	}
	var simple []string
	for _, word := range wordPattern.FindAllString(strings.ReplaceAll(match[1], "\\\n", ""), -1) {
		if !strings.ContainsAny(word[:1], "|&;<>()\n") {
			simple = append(simple, strings.Trim(word, `"'`))
			continue
		}
		if i := slices.Index(simple, program); i >= 0 {
			runs = append(runs, simple[i+1:])
		}
		simple = nil
	}
	return runs
}
