package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/cmdline"
	"github.com/kelpie/kelpie/internal/image"
	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/snapshot"
)

const (
	// standardStream stands for standard input or output in place of a file.
	standardStream = "-"
	redrawEvery    = 200 * time.Millisecond
)

// transferMeter shows a transfer's progress on a terminal.
type transferMeter struct {
	in           invocation
	began, drawn time.Time
	data         int64 // What has passed, without the holes.
}

func (in invocation) transferMeter() *transferMeter { return &transferMeter{in: in, began: time.Now()} }

// show says how far a stage has come. total is 0 if it is not known.
func (m *transferMeter) show(stage string, done, total int64) {
	if time.Since(m.drawn) < redrawEvery {
		return
	}
	switch m.drawn = time.Now(); {
	case total > 0:
		stage += fmt.Sprintf(": %d%% of %s", done*100/total, units.Size(total))
	case done > 0:
		stage += ": " + units.Size(done) + " read"
	}
	if m.data > 0 {
		rate := float64(m.data) / time.Since(m.began).Seconds()
		stage += fmt.Sprintf(", %s of data at %s/s", units.Size(m.data), units.Size(int64(rate)))
	}
	m.in.progress(stage)
}

func (m *transferMeter) clear() { m.in.progress("") }

// watch returns a stream's Next, and shows its progress.
func (m *transferMeter) watch(stage string, stream *snapshot.Reader) func() (snapshot.Extent, error) {
	return func() (snapshot.Extent, error) {
		e, err := stream.Next()
		if m.data += int64(len(e.Data)); err == nil {
			m.show(stage, e.Offset+e.Length, stream.Size())
		}
		return e, err
	}
}

// relay writes a stream again, compressed or not. What it writes is whole only
// if what it read was.
func (m *transferMeter) relay(stage string, from *snapshot.Reader, w io.Writer, compress bool) error {
	header := from.Header()
	header.Compressed = compress
	to, err := snapshot.NewWriter(w, header)
	if err != nil {
		return err
	}
	defer to.Close()
	for next := m.watch(stage, from); ; {
		e, err := next()
		if errors.Is(err, io.EOF) {
			return to.Finish(from.Size())
		}
		if err != nil {
			return err
		}
		if err := to.Write(e); err != nil {
			return err
		}
	}
}

// download has use read a volume or a snapshot from the node.
func (in invocation) download(ctx context.Context, q api.Source, use func(*snapshot.Reader) error) error {
	return api.ReadVolume.Call(ctx, in.client(), q, func(body io.Reader) error {
		stream, err := snapshot.NewReader(body)
		if err != nil {
			return err
		}
		return use(stream)
	})
}

// refuseTerminal keeps a disk's bytes off a terminal, and a command from waiting
// for them to be typed.
func refuseTerminal(stream any, which, advice string) error {
	if _, ok := cmdline.Terminal(stream); ok {
		return usagef("standard %s is a terminal\n%s", which, advice)
	}
	return nil
}

// transferError explains a failure. The node's errors name what they are about,
// and the others are put after what could not be done.
func transferError(ctx context.Context, err error, cannot, outcome string) error {
	switch {
	case errors.Is(err, context.Canceled) && ctx.Err() != nil:
		return errors.New("interrupted, so " + outcome)
	case err == nil || errors.As(err, new(*api.Error)):
		return err
	default:
		return fmt.Errorf("%s: %w", cannot, err)
	}
}

func formatFlag(usage string, formats []image.Format) cli.Flag {
	return &cli.StringFlag{Name: "format", Usage: usage + ": " + image.Join(formats, ", ")}
}

// format returns the value of --format, or "" if it was not given.
func (in invocation) format(among []image.Format) (image.Format, error) {
	if !in.IsSet("format") {
		return "", nil
	}
	f, err := image.ParseFormat(in.String("format"), among)
	if err != nil {
		return "", usagef("--format: %w", err)
	}
	return f, nil
}

// syncOutput makes a backup durable before it is called done, if it went to a file.
func syncOutput(w any) error {
	if file, ok := w.(*os.File); ok {
		if err := file.Sync(); !errors.Is(err, syscall.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	return nil
}
