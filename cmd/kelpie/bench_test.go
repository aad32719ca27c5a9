package main

import (
	"context"
	"slices"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/apiserver"
)

func TestBenchAsksForWhatWasTypedAndShowsEachFigure(t *testing.T) {
	var asked []api.BenchRequest
	apiserver.HandleFeed(newFakeNode(t).mux, api.Bench, func(_ context.Context, q api.BenchRequest, begin func(string)) (api.BenchResult, error) {
		asked = append(asked, q)
		begin("disks")
		return api.BenchResult{
			Node: "n1", Policy: "3 copies", SizeBytes: q.SizeBytes,
			Volume: api.Speed{FillBytesPerSecond: 200 << 20, SeqReadBytesPerSecond: 2 << 30, Read1IOPS: 1, Read16IOPS: 2, Commit1IOPS: 3, Write16IOPS: 4},
			Disks:  []api.NamedSpeed{{Name: "n1:/d"}}, Links: []api.NamedSpeed{{Name: "n2"}},
		}, nil
	})
	kelpie(t, "bench").prints("of 256 MiB with 3 copies, through node n1", "disk n1:/d", "link to n2",
		"FILL       SEQREAD  READ1  READ16  COMMIT1  WRITE16", "200 MiB/s  2 GiB/s  1      2       3        4")
	kelpie(t, "bench --size 1G --duration 500ms --ec 4+2 --json").prints(`"write16_iops": 4`)
	kelpie(t, "bench --size lots").fails(exitUsage, "--size")
	kelpie(t, "bench --duration soon").fails(exitUsage, "--duration")
	want := []api.BenchRequest{
		{SizeBytes: 256 << 20, Seconds: 2, Scheme: api.Scheme{Copies: 3}},
		{SizeBytes: 1 << 30, Seconds: 0.5, Scheme: api.Scheme{EC: "4+2"}},
	}
	if !slices.Equal(asked, want) {
		t.Errorf("asked %+v, want %+v", asked, want)
	}
}
