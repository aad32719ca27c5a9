package wire

import (
	"maps"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

func (r *rig) wantPaths(e *Endpoint, want map[ids.Node]Path) {
	r.Helper()
	if got := e.BadPaths(); !maps.Equal(got, want) {
		r.Errorf("the bad paths are %v, not %v", got, want)
	}
}

func TestF28WedgedConnectionIsReplacedByAClampedOne(t *testing.T) {
	for _, link := range [][2]string{{"n1", "n2"}, {"n2", "n1"}} {
		simulate(t, func(r *rig) {
			a, b := r.node(1), r.node(2)
			r.echo(a, 2, 0, 1<<20)
			r.ok(a.Ping(r.Context(), 2))
			r.net.DropLarge(link[0], link[1], 1460)
			r.within(2500*time.Millisecond, func() {
				r.fails(call(r.Context(), a, 2, opEcho, pattern(8192)), ErrUnreachable, "made anew")
				r.echo(a, 2, 0, 1<<20)
			})
			time.Sleep(time.Minute)
			r.wantPaths(a, map[ids.Node]Path{2: Clamped})
			r.wantPaths(b, map[ids.Node]Path{1: Clamped})

			r.net.HealAll()
			time.Sleep(2 * recheckGap)
			r.wantPaths(a, nil)
			r.echo(a, 2, 0, 1<<20)
		})
	}
}

func TestF28PathThatPassesOnlyTinyPacketsFailsUntilItIsMended(t *testing.T) {
	simulate(t, func(r *rig) {
		a, b := r.node(1), r.node(2)
		r.ok(a.Ping(r.Context(), 2))
		r.net.DropLarge("n1", "n2", 1000)
		a.CheckPath(2)
		for range 20 {
			time.Sleep(3 * time.Second)
			r.fails(a.Ping(r.Context(), 2), ErrUnreachable, "smallest packets")
			if conns := openConns(b); conns > 5 {
				r.Fatalf("the probes have left %d connections", conns)
			}
		}
		r.net.HealAll()
		time.Sleep(2 * recheckGap)
		r.echo(a, 2, 0, 1<<20)
	})
}

func TestOtherFaultsAreNotTakenForDroppedPackets(t *testing.T) {
	for name, fault := range map[string]func(*rig){
		"slow":        func(r *rig) { r.net.SetLatency(100*time.Millisecond, 110*time.Millisecond) },
		"erratic":     func(r *rig) { r.net.SetLatency(0, 120*time.Millisecond) },
		"cut":         func(r *rig) { r.net.Cut("n2", "n1") },
		"killed":      func(r *rig) { r.net.Crash("n2", false) },
		"powered off": func(r *rig) { r.net.Crash("n2", true) },
		"crowded": func(r *rig) {
			for range 2 * maxHandshakes {
				must(r.net.Host("n9").Dial(r.Context(), "n2:7000"))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig) {
				a, _ := r.node(1), r.node(2)
				r.ok(a.Ping(r.Context(), 2))
				fault(r)
				for range 600 {
					a.CheckPath(2)
					time.Sleep(100 * time.Millisecond)
					if state := a.paths.get(2).state; state != Sound {
						r.Fatalf("the path is %s", state)
					}
				}
			})
		})
	}
}
