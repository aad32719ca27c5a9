package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
)

// report prints an answer: as JSON with --json, and otherwise as text writes
// it. Tabs in the text make columns.
func (in invocation) report(answer any, text func(w io.Writer)) error {
	if in.Bool("json") {
		encoder := json.NewEncoder(in.App.Writer)
		encoder.SetIndent("", "  ")
		encoder.SetEscapeHTML(false)
		return encoder.Encode(answer)
	}
	out := bufio.NewWriter(in.App.Writer)
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	text(columns)
	return errors.Join(columns.Flush(), out.Flush())
}

// reportf is report for a text of one message.
func (in invocation) reportf(answer any, format string, args ...any) error {
	return in.report(answer, func(w io.Writer) { fmt.Fprintf(w, format+"\n", args...) })
}

// row writes one line of a table.
func row(w io.Writer, cells ...any) {
	fmt.Fprintf(w, strings.Repeat("%v\t", len(cells)-1)+"%v\n", cells...)
}

// bullets lists items of one or more lines under a heading, if there are any.
func bullets(heading string, items []string) string {
	if len(items) == 0 {
		return ""
	}
	text := "\n" + heading + ":\n"
	for _, item := range items {
		text += "  - " + strings.ReplaceAll(item, "\n", "\n    ") + "\n"
	}
	return text
}
