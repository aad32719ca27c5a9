package dev

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/units"
)

// greet says that the cluster is up, and what to try with it.
func (c *cluster) greet(status api.Status) {
	fmt.Fprintf(c.Out, "A cluster of %s is running in %s, and its health is %s.\n\n",
		units.Count(len(c.nodes), "node"), c.dir.path, status.Health)
	for i, p := range c.nodes {
		fmt.Fprintf(c.Out, "  %s  %s  pid %d  log %s\n", p.name, c.dir.addresses[i], p.cmd.Process.Pid, p.log)
	}
	if c.HTTP != "" {
		fmt.Fprintf(c.Out, "\nThe dashboard is at http://%s\n", c.HTTP)
	}
	create := "kelpie volume create demo 10G"
	if len(c.nodes) < DefaultNodes {
		create += fmt.Sprintf(" --copies %d", len(c.nodes))
	}
	uri := "nbd+unix:///demo?socket=" + c.dir.join("nbd.sock")
	if c.NBD != "" {
		uri = "nbd://" + c.NBD + "/demo"
	}
	fmt.Fprintf(c.Out, `
Try this in another terminal:

  export KELPIE_DIR=%s%s
  kelpie status
  %s
  qemu-io -f raw -c 'write -P 7 0 1M' -c 'read -P 7 0 1M' %s
  kelpie volume xml demo

Ctrl-C stops the cluster and keeps its data.
`, shellLine(c.dir.path), pathSetting(), create, shellLine(uri))
}

// pathSetting returns what a shell needs to find this program, as after make build.
func pathSetting() string {
	self, err := os.Executable()
	if _, missing := exec.LookPath("kelpie"); missing == nil || err != nil {
		return ""
	}
	return " PATH=" + shellLine(filepath.Dir(self)) + `:"$PATH"`
}

var plainWord = regexp.MustCompile(`^[A-Za-z0-9_./:=+-]+$`)

// shellLine writes words so that they can be pasted into a shell.
func shellLine(words ...string) string {
	quoted := make([]string, len(words))
	for i, word := range words {
		if quoted[i] = word; !plainWord.MatchString(word) {
			quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(quoted, " ")
}
