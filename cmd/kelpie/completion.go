package main

import (
	"strings"

	"github.com/kelpie/kelpie/api"
)

// narrow says what completion should offer where help says only NAME, or the like.
func narrow(command, placeholder string) string {
	switch command + " " + placeholder {
	case "volume create NAME", "volume import NAME", "volume xml NAME", "volume attach NAME", "snapshot create NAME":
		return "" // A new name, or that of a device or a domain.
	case "volume rename OLD":
		return "VOLUME"
	case "snapshot create NAME@SNAP":
		return "VOLUME@"
	case "cluster set KEY":
		return "rebuild-after|recovery-rate|scrub-interval"
	}
	switch family, _, _ := strings.Cut(command, " "); {
	case placeholder == "MATRIX":
		return api.Vandermonde + "|" + api.Cauchy
	case placeholder == "NAME" && family == "node":
		return "NODE"
	case placeholder == "NAME" && (family == "volume" || family == "snapshot"):
		return "VOLUME"
	}
	return placeholder
}
