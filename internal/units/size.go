// Package units reads and writes sizes and durations as operators type them.
package units

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// prefixes are the powers of 1024, in order.
const prefixes = "KMGTPE"

var sizePattern = regexp.MustCompile(`^([0-9]+\.?[0-9]*|\.[0-9]+) *(?:([KMGTPE])I?)?B?$`)

// ParseSize reads a size such as 10G, 10gb, "1.5 TiB" or 4096. Every unit is a
// power of 1024, and a part of a byte counts as a whole one.
func ParseSize(text string) (int64, error) {
	unsigned, negative := strings.CutPrefix(strings.ToUpper(strings.TrimSpace(text)), "-")
	match := sizePattern.FindStringSubmatch(unsigned)
	if match == nil {
		return 0, fmt.Errorf("%q is not a size: write it like 512M, 10G or 1.5T, or in bytes", text)
	}
	if negative {
		return 0, fmt.Errorf("%q is not a size: a size cannot be negative", text)
	}
	size, _ := new(big.Rat).SetString(match[1])
	if unit := match[2]; unit != "" {
		size.Mul(size, big.NewRat(1024<<(10*strings.Index(prefixes, unit)), 1))
	} else if !size.IsInt() {
		return 0, fmt.Errorf("%q is not a whole number of bytes: add a unit, as in 1.5G", text)
	}
	bytes := new(big.Int).Quo(size.Num(), size.Denom())
	if !size.IsInt() {
		bytes.Add(bytes, big.NewInt(1))
	}
	if !bytes.IsInt64() {
		return 0, fmt.Errorf("the size %q is too large", text)
	}
	return bytes.Int64(), nil
}

// Size writes a number of bytes for people, to at most one decimal.
func Size(bytes int64) string {
	if bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	value, unit := float64(bytes)/1024, 0
	for ; value >= 1023.95; unit++ {
		value /= 1024
	}
	number := strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0")
	return fmt.Sprintf("%s %ciB", number, prefixes[unit])
}

// Count writes a number of things, given the singular of a regular noun.
func Count[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// List joins items with commas. Past the first few it only counts them.
func List(items []string) string {
	const most = 8
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most], ", "), len(items)-most)
	}
	return strings.Join(items, ", ")
}
