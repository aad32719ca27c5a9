package cmdline

import (
	"context"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// completeWord begins the command line with which a shell's script asks what may
// come next. The words so far follow it, and the last of them is unfinished.
const completeWord = "__complete"

// An answer's first line says who has the candidates: the lines after it, or the shell.
const (
	listed      = "words"
	files       = "files"
	directories = "directories"
)

// candidate is what a word may become.
type candidate struct{ word, meaning string }

// complete answers a shell. It never complains, as the line is still being typed.
func (p Program) complete(ctx context.Context, words []string, w io.Writer) {
	if len(words) == 0 {
		words = []string{""}
	}
	words, typed := words[:len(words)-1], words[len(words)-1]
	source, candidates := p.candidates(ctx, words, typed)
	fmt.Fprintln(w, source)
	for _, c := range candidates {
		if strings.HasPrefix(c.word, typed) && !strings.ContainsAny(c.word, "\t\n") {
			fmt.Fprintf(w, "%s\t%s\n", c.word, c.meaning)
		}
	}
}

func (p Program) candidates(ctx context.Context, words []string, typed string) (source string, _ []candidate) {
	l := p.newLine()
	for rest := words; len(rest) > 0; {
		if flag := l.flag(rest[0]); len(rest) == 1 && takesValue(flag) {
			return l.values(ctx, placeholderOf(flag), "", typed)
		}
		var err error
		if rest, err = l.take(rest[0], rest[1:]); err != nil {
			return listed, nil
		}
	}
	spelling, value, hasValue := strings.Cut(typed, "=")
	switch flag := l.flag(spelling); {
	case hasValue && takesValue(flag):
		return l.values(ctx, placeholderOf(flag), spelling+"=", value)
	case strings.HasPrefix(typed, "-") && !slices.Contains(words, "--"):
		return listed, l.flagCandidates()
	case len(l.command.Subcommands) > 0:
		return listed, l.commandCandidates()
	default:
		return l.values(ctx, l.nextArgument(), "", typed)
	}
}

func (l *line) commandCandidates() (all []candidate) {
	for _, c := range l.command.Subcommands {
		if !c.Hidden {
			all = append(all, candidate{c.Name, c.Usage})
		}
	}
	return all
}

func (l *line) flagCandidates() (all []candidate) {
	for _, flag := range l.knownFlags() {
		if visible, ok := flag.(cli.VisibleFlag); !ok || visible.IsVisible() {
			all = append(all, candidate{"--" + flag.Names()[0], strings.ReplaceAll(usageOf(flag), "`", "")})
		}
	}
	return append(all, candidate{"--help", "show help"})
}

func usageOf(flag cli.Flag) string {
	if documented, ok := flag.(cli.DocGenerationFlag); ok {
		return documented.GetUsage()
	}
	return ""
}

// placeholderOf returns what help shows for a flag's value.
func placeholderOf(flag cli.Flag) string {
	_, rest, _ := strings.Cut(usageOf(flag), "`")
	placeholder, _, _ := strings.Cut(rest, "`")
	return placeholder
}

// nextArgument returns what help shows for the next argument, if there may be one.
func (l *line) nextArgument() string {
	all, _, repeats := l.arguments()
	switch {
	case len(l.operands) < len(all):
		return all[len(l.operands)]
	case repeats:
		return all[len(all)-1]
	}
	return ""
}

var choicePattern = regexp.MustCompile(`^[a-z0-9-]+(\|[a-z0-9-]+)+$`)

// values returns what may stand for a placeholder, each after a prefix.
func (l *line) values(ctx context.Context, placeholder, prefix, typed string) (source string, all []candidate) {
	if l.program.Narrow != nil {
		placeholder = l.program.Narrow(strings.Join(l.path, " "), placeholder)
	}
	var values []string
	switch {
	case placeholder == "FILE":
		return files, nil
	case placeholder == "DIR" || placeholder == "FOLDER" || strings.HasPrefix(placeholder, "PATH"):
		return directories, nil
	case choicePattern.MatchString(placeholder):
		values = strings.Split(placeholder, "|")
	default:
		values = names(ctx, l.dir(), placeholder, typed, l.operands)
	}
	for _, value := range values {
		all = append(all, candidate{word: prefix + value})
	}
	return listed, all
}

// dir returns the value that --dir has so far.
func (l *line) dir() string {
	for _, word := range slices.Backward(l.flags) {
		if dir, ok := strings.CutPrefix(strings.TrimLeft(word, "-"), "dir="); ok {
			// A shell expands nothing in the line that it completes.
			if below, ok := strings.CutPrefix(dir, "~/"); ok {
				dir = "$HOME/" + below
			}
			return os.ExpandEnv(dir)
		}
	}
	flag, ok := l.flag("--dir").(*cli.StringFlag)
	if !ok {
		return ""
	}
	for _, variable := range flag.EnvVars {
		if dir := os.Getenv(variable); dir != "" {
			return dir
		}
	}
	return flag.Value
}
