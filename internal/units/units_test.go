package units

import (
	"math"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestParseSize(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "512B": 512, "010": 10, "1k": 1 << 10, "3M": 3 << 20, "1P": 1 << 50, "7E": 7 << 60,
		"10G": 10 << 30, "10g": 10 << 30, "10GiB": 10 << 30, "10GB": 10 << 30, "10gib": 10 << 30, "10Gi": 10 << 30,
		"10 G": 10 << 30, " 10G ": 10 << 30, "1.5T": 3 << 39, ".5K": 512, "0.1K": 103, "010.5K": 10752,
		"9223372036854775807": math.MaxInt64,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestParseSizeRefuses(t *testing.T) {
	for text, want := range map[string]string{
		"": "not a size", "G": "not a size", "10X": "not a size", "1e3": "not a size", "0x10": "not a size",
		"1,5G": "not a size", "1.2.3G": "not a size", "10GG": "not a size", "10iB": "not a size", "+1G": "not a size",
		"NaN": "not a size", "-5G": "negative", "1.5": "whole number", "8E": "too large", "9223372036854775808": "too large",
	} {
		if got, err := ParseSize(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseSize(%q) = %d, %v; want an error with %q", text, got, err, want)
		}
	}
}

func TestSize(t *testing.T) {
	for bytes, want := range map[int64]string{
		0: "0 B", 1023: "1023 B", 1024: "1 KiB", 1536: "1.5 KiB", 1<<20 - 1: "1 MiB", 10 << 30: "10 GiB", math.MaxInt64: "8 EiB",
	} {
		if got := Size(bytes); got != want {
			t.Errorf("Size(%d) = %q, want %q", bytes, got, want)
		}
	}
}

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "60": time.Minute, "5s": 5 * time.Second, "250ms": time.Second / 4, "1h30m": 90 * time.Minute,
		"7d": 7 * day, "1.5d": 36 * time.Hour, "1d12h": 36 * time.Hour,
	} {
		if got, err := ParseDuration(text); got != want || err != nil {
			t.Errorf("ParseDuration(%q) = %v, %v; want %v", text, got, err, want)
		}
	}
	for _, text := range []string{"", "s", "d", ".", ".d", "soon", "5x", "-5s", "1d-5s", "1h1d", "200000d", "5 s"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("ParseDuration(%q) = %v, want an error", text, got)
		}
	}
}

func TestDurationReadsBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		unit := rapid.SampledFrom([]time.Duration{time.Millisecond, time.Second, time.Minute, time.Hour, day}).Draw(t, "unit")
		d := unit * time.Duration(rapid.IntRange(0, 100_000).Draw(t, "count"))
		if got, err := ParseDuration(Duration(d)); got != d || err != nil {
			t.Fatalf("%v is written %q, which reads as %v, %v", d, Duration(d), got, err)
		}
	})
	if got := Duration(7*day + 5*time.Minute); got != "7d5m" {
		t.Errorf("got %q, want 7d5m", got)
	}
}

func TestListCountsWhatItLeavesOut(t *testing.T) {
	if got, want := List(strings.Split("abcdefghij", "")), "a, b, c, d, e, f, g, h and 2 more"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
