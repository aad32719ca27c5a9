package units

import (
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"
)

const day = 24 * time.Hour

// durationPattern splits off the days, which package time does not know.
var durationPattern = regexp.MustCompile(`^(?:([0-9]+(?:\.[0-9]+)?)d)?([0-9].*)?$`)

// ParseDuration reads a duration such as 90s, 1h30m or 7d. A bare number is
// seconds.
func ParseDuration(text string) (time.Duration, error) {
	if strings.HasPrefix(text, "-") {
		return 0, fmt.Errorf("%q is not a duration: a duration cannot be negative", text)
	}
	malformed := fmt.Errorf("%q is not a duration: write it like 30s, 5m, 1h30m or 7d", text)
	match := durationPattern.FindStringSubmatch(text)
	if match == nil || text == "" {
		return 0, malformed
	}
	days, rest := match[1], match[2]
	if strings.Trim(rest, "0123456789.") == "" {
		rest += "s"
	}
	hours, daysErr := time.ParseDuration("0" + days + "h")
	d, restErr := time.ParseDuration("0" + rest)
	if daysErr != nil || restErr != nil || hours > (math.MaxInt64-d)/24 {
		return 0, malformed
	}
	return 24*hours + d, nil
}

// Duration writes a duration as ParseDuration reads it, without the parts that
// are zero.
func Duration(d time.Duration) string {
	if d >= day {
		return fmt.Sprintf("%dd%s", d/day, nonzero(d%day))
	}
	if d == 0 {
		return "0s"
	}
	return nonzero(d)
}

func nonzero(d time.Duration) string {
	switch text := d.String(); {
	case d == 0:
		return ""
	case d%time.Hour == 0:
		return strings.TrimSuffix(text, "0m0s")
	case d%time.Minute == 0:
		return strings.TrimSuffix(text, "0s")
	default:
		return text
	}
}
