package measure

import (
	"flag"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/spelling"
	"github.com/kelpie/kelpie/test/rig"
)

var policies = flag.String("policies", "2 3 4 2+1 4+2 3+3 6+3", "the numbers of copies, and the codes, that BenchmarkPolicies measures")

// policyNodes is the size of the cluster for every policy that fits in it.
const policyNodes = 6

// BenchmarkPolicies gives each policy new nodes, so that none inherits another's
// journals or files.
func BenchmarkPolicies(b *testing.B) {
	var schemes []catalog.Scheme
	for _, text := range strings.Fields(strings.ReplaceAll(*policies, ",", " ")) {
		schemes = append(schemes, parsePolicy(b, text))
	}
	var table []policyRow
	for _, scheme := range schemes {
		b.Run(scheme.String(), func(b *testing.B) { table = append(table, measurePolicy(b, scheme)) })
	}
	printPolicies(table)
	compareCodeWithCopies(table)
}

func parsePolicy(b *testing.B, text string) catalog.Scheme {
	spelled := api.Scheme{EC: text}
	if copies, err := strconv.Atoi(text); err == nil {
		spelled = api.Scheme{Copies: copies}
	}
	scheme, err := spelling.Parse(spelled)
	rig.Check(b, err)
	return scheme
}

func printPolicies(table []policyRow) {
	fmt.Print("\n| Policy | Nodes | Space | Losses survived | Write, MiB/s | Read, MiB/s | 4 KiB writes/s | 4 KiB reads/s " +
		"| Processor, s/GiB written | Processor, ms/4 KiB write | Rebuild |\n|" + strings.Repeat("---|", 11) + "\n")
	for _, r := range table {
		up, down := r.healthy, r.degraded
		fmt.Printf("| %v | %d | %.2f | %d | %.0f (%.0f) | %.0f (%.0f) | %.0f (%.0f) | %.0f (%.0f) | %.1f | %.2f | %.0f MiB in %.1f s |\n",
			r.scheme, r.nodes, r.space, r.survived, up.write, down.write, up.read, down.read,
			up.smallWrites, down.smallWrites, up.smallReads, down.smallReads,
			up.busyPerGiB.Seconds(), 1000*up.busyPerSmallWrite.Seconds(), r.rebuiltMiB, r.rebuild.Seconds())
	}
	fmt.Print("\nIn brackets: with one node down.\n\n")
}

func compareCodeWithCopies(table []policyRow) {
	rows := map[catalog.Scheme]policyRow{}
	for _, r := range table {
		rows[r.scheme] = r
	}
	code, measured := rows[catalog.Scheme{K: 4, M: 2}]
	if !measured {
		return
	}
	figure{"space of 4+2 on a full volume", code.space, "times"}.atMost(1.55)
	if copies, measured := rows[catalog.Scheme{Copies: 3}]; measured {
		figure{"its sequential writes, to those of 3 copies", code.healthy.write / copies.healthy.write, "times"}.atLeast(1)
		figure{"its 4 KiB writes, to those of 3 copies", code.healthy.smallWrites / copies.healthy.smallWrites, "times"}.atLeast(1.0 / 3)
	}
	figure{"its degraded sequential reads, to its healthy ones", code.degraded.read / code.healthy.read, "times"}.atLeast(0.5)
	figure{"its degraded 4 KiB reads, to its healthy ones", code.degraded.smallReads / code.healthy.smallReads, "times"}.atLeast(0.5)
}
