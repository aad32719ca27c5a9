package guest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/kelpie/kelpie/vmbench/internal/load"
	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// Fill writes the file that Load uses, so that no read finds a hole.
func (vm *VM) Fill(ctx context.Context, size int64) error {
	_, err := vm.fio(ctx, size, "--rw=write", fmt.Sprint("--bs=", min(size, 1<<20)), "--iodepth=4", "--end_fsync=1")
	return err
}

// Load runs fio on that file for a time, and returns fio's own figures.
func (vm *VM) Load(ctx context.Context, p load.Pattern, size int64, duration time.Duration) (result.Rate, error) {
	output, err := vm.fio(ctx, size, "--rw=randrw", "--norandommap", "--time_based", fmt.Sprintf("--runtime=%dms", duration.Milliseconds()),
		fmt.Sprint("--bs=", p.BlockSize), fmt.Sprint("--iodepth=", p.Depth),
		fmt.Sprint("--rwmixwrite=", p.WritePercent), fmt.Sprint("--percentage_random=", p.RandomPercent))
	if err != nil {
		return result.Rate{}, err
	}
	return fioRate(output)
}

func (vm *VM) fio(ctx context.Context, size int64, job ...string) ([]byte, error) {
	return vm.Run(ctx, "fio", append([]string{
		"--output-format=json", "--name=vmbench", "--filename=/vmbench.fio", fmt.Sprint("--size=", size),
		"--thread", "--direct=1", "--ioengine=libaio", "--randrepeat=0",
	}, job...)...)
}

func fioRate(output []byte) (result.Rate, error) {
	type direction struct {
		IOPS    float64
		Bytes   float64                `json:"bw_bytes"`
		Latency struct{ Mean float64 } `json:"lat_ns"`
	}
	var report struct {
		Jobs [1]struct{ Read, Write direction }
	}
	// fio puts its warnings before the JSON.
	if err := json.Unmarshal(output[max(0, bytes.IndexByte(output, '{')):], &report); err != nil {
		return result.Rate{}, fmt.Errorf("cannot read fio's report: %w", err)
	}
	var rates []result.Rate
	for _, d := range []direction{report.Jobs[0].Read, report.Jobs[0].Write} {
		rates = append(rates, result.Rate{IOPS: d.IOPS, BytesPerSecond: d.Bytes, LatencySeconds: d.Latency.Mean / 1e9})
	}
	total := result.Total(rates)
	if total.IOPS == 0 {
		return total, errors.New("fio reports no requests")
	}
	return total, nil
}
