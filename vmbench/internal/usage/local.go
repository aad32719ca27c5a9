package usage

import (
	"context"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/kelpie/kelpie/vmbench/internal/result"
)

const localEvery = 250 * time.Millisecond

// Local returns the probes of this host, which read /proc.
func Local() []Probe {
	return []Probe{{localEvery, processors}, {localEvery, disks}, {localEvery, networks}}
}

func processors(context.Context) ([]Counter, error) {
	rows, err := table("/proc/stat")
	// The columns after these count the time of guests a second time.
	const idle, waiting, columns = 3, 4, 8
	all := 0.0
	for column := range columns {
		all += rows.at("cpu", column)
	}
	return []Counter{{result.Processor, "this host", all - rows.at("cpu", idle) - rows.at("cpu", waiting), all}}, err
}

func disks(context.Context) ([]Counter, error) {
	rows, err := table("/proc/vmstat")
	return []Counter{
		{Resource: result.Disk, Name: "this host, read", Total: 1024 * rows.at("pgpgin", 0)},
		{Resource: result.Disk, Name: "this host, written", Total: 1024 * rows.at("pgpgout", 0)},
	}, err
}

func networks(context.Context) ([]Counter, error) {
	const receivedColumn, sentColumn = 0, 8
	rows, err := table("/proc/net/dev")
	var received, sent float64
	for name := range rows {
		// A bridge, a bond or a tap would count a card's bytes again.
		if _, err := os.Stat("/sys/class/net/" + name + "/device"); err == nil {
			received, sent = received+rows.at(name, receivedColumn), sent+rows.at(name, sentColumn)
		}
	}
	return []Counter{
		{Resource: result.Network, Name: "loopback", Total: rows.at("lo", sentColumn)},
		{Resource: result.Network, Name: "received", Total: received},
		{Resource: result.Network, Name: "sent", Total: sent},
	}, err
}

// AvailableMemory returns the bytes that this host can give out without swapping.
func AvailableMemory() (int64, error) {
	rows, err := table("/proc/meminfo")
	return 1024 * int64(rows.at("MemAvailable", 0)), err
}

// numbers has the columns of each line of a file, by the line's first word.
type numbers map[string][]float64

func (n numbers) at(row string, column int) float64 {
	if column >= len(n[row]) {
		return 0
	}
	return n[row][column]
}

func table(path string) (numbers, error) {
	text, err := os.ReadFile(path)
	rows := numbers{}
	for line := range strings.Lines(string(text)) {
		words := strings.Fields(strings.Replace(line, ":", " ", 1))
		for i := 1; i < len(words); i++ {
			n, _ := strconv.ParseFloat(words[i], 64) // A heading or a unit is 0.
			rows[words[0]] = append(rows[words[0]], n)
		}
	}
	return rows, err
}
