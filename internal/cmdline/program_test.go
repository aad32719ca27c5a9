package cmdline

import (
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

func TestArgumentsAreHeldToTheirUsage(t *testing.T) {
	for usage, counts := range map[string]string{
		"": "0", "A B": "2", "[A B]": "02", "A [B]": "12", "A B[@C]": "2", "A...": "123", "A [B...]": "123", "[A...]": "0123",
	} {
		for count := range 4 {
			c := Command(cli.Command{Name: "do", ArgsUsage: usage}, func(*cli.Context) error { return nil })
			args := strings.Fields("do" + strings.Repeat(" x", count))
			status := Program{Name: "p", Commands: []*cli.Command{c}}.Run(t.Context(), args, nil, t.Output(), t.Output())
			if allowed := strings.ContainsRune(counts, rune('0'+count)); allowed != (status == 0) {
				t.Errorf("%q with %d arguments exits with %d", usage, count, status)
			}
		}
	}
}

func TestEachShellHasAScriptInTheProgramsName(t *testing.T) {
	for shell, want := range map[string]int{"bash": 0, "zsh": 0, "fish": 0, "csh": ExitUsage, "": ExitUsage} {
		var script strings.Builder
		status := Program{Name: "other"}.Run(t.Context(), []string{"completion", shell}, nil, &script, t.Output())
		if status != want || strings.Contains(script.String(), "_other") != (want == 0) {
			t.Errorf("%q: status %d\n%s", shell, status, &script)
		}
	}
}
