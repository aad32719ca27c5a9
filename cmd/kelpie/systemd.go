package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/poll"
)

// readyPatience is how long libvirt is held back for a node that has no quorum.
// The host may have guests that do not need Kelpie.
const readyPatience = time.Minute

// notifying has serve tell systemd, if that started it, when guests may start.
func notifying(serve *cli.Command) *cli.Command {
	action := serve.Action
	serve.Action = func(c *cli.Context) error {
		socket := os.Getenv("NOTIFY_SOCKET")
		if socket == "" {
			return action(c)
		}
		stderr := impatientWriter{c.App.ErrWriter}
		ctx, stop := context.WithCancel(c.Context)
		var watching sync.WaitGroup
		defer watching.Wait()
		defer stop()
		watching.Go(func() {
			if awaitReady(ctx, invocation{c}.client()); ctx.Err() != nil {
				return
			}
			if err := notifyReady(socket); err != nil {
				fmt.Fprintf(stderr, "kelpie: cannot tell systemd that the node is ready: %v\n", err)
			}
		})
		return action(c)
	}
	return serve
}

// awaitReady waits until the node has a quorum, or turns out to be in no cluster.
func awaitReady(ctx context.Context, client api.Client) {
	ctx, cancel := context.WithTimeout(ctx, readyPatience)
	defer cancel()
	_ = poll.Until(ctx, func() (bool, error) { // It fails only when the time is up.
		status, err := api.GetStatus.Call(ctx, client, api.None{})
		return err == nil && (status.Quorum || !status.Member), nil
	})
}

// notifyReady sends the datagram of sd_notify(3).
func notifyReady(socket string) error {
	conn, err := net.Dial("unixgram", socket)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = io.WriteString(conn, "READY=1")
	return err
}
