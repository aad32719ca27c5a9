package main

import (
	"log/slog"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/cluster"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/tuning"
	"github.com/kelpie/kelpie/internal/units"
)

// minCloneCache has room for one object.
const minCloneCache = ids.ObjectSize

func serveCommand() *cli.Command {
	return command(cli.Command{
		Name:  "serve",
		Usage: "run one node in the foreground",
		Description: help("On a new directory the node waits for 'kelpie cluster init' or 'kelpie cluster join'.\n"+
			"Afterwards the same command line restarts it. It always serves NBD on DIR/nbd.sock.\n"+
			"SIGTERM or SIGINT stops it cleanly, and a second one stops it at once.",
			"kelpie serve --name n1 --listen 10.0.0.1:7420 --disk /mnt/ssd1 --disk /mnt/ssd2:500G"),
		Flags: []cli.Flag{
			dirFlag(),
			&cli.StringFlag{Name: "name", Usage: "the node's `NAME`", DefaultText: "as last time, or the host's name"},
			&cli.StringFlag{Name: "zone", Usage: "the `ZONE` that fails with this node, such as its rack", DefaultText: "as last time, or the node's name"},
			&cli.StringFlag{Name: "listen", Usage: "listen for other nodes on `HOST:PORT`", DefaultText: "as last time, or :7420"},
			&cli.StringFlag{Name: "advertise", Usage: "the `HOST[:PORT]` that other nodes dial, if it is not that of --listen"},
			&cli.StringSliceFlag{Name: "disk", KeepSpace: true, Usage: "store objects in `PATH[:SIZE]`, a directory; repeat it for each disk", DefaultText: "under DIR"},
			&cli.StringFlag{Name: "journal", Usage: "keep the disks' journals in `DIR`, on a faster device", DefaultText: "as last time, or on each disk"},
			&cli.StringFlag{Name: "clone-cache", Usage: "keep up to `SIZE` of the parents' blocks in memory, for all clones to share", DefaultText: "128M"},
			&cli.StringFlag{Name: "nbd", Usage: "also serve NBD over TCP on `HOST:PORT`"},
			switchFlag("nbd-tls", "admit to --nbd only clients with a certificate from 'kelpie client issue'"),
			switchFlag("nbd-insecure", "allow --nbd off loopback without TLS, where anyone who can connect may write any volume"),
			&cli.StringFlag{Name: "http", Usage: "serve the dashboard, metrics and a health check on `HOST:PORT`"},
			&cli.StringFlag{Name: "libvirt", Usage: "resume the domains at this libvirt `URI` that paused on this node's volumes"},
			&cli.StringFlag{Name: "socket-group", Usage: "let the members of `GROUP` use DIR/nbd.sock", DefaultText: "that of libvirt's QEMU"},
		},
	}, serve)
}

func serve(in invocation) error {
	config, err := serveConfig(in)
	if err != nil {
		return err
	}
	in.outliveStderr()
	tuning.Apply()
	ctx, stop := interruptible(in.Context.Context)
	defer stop()
	return cluster.Serve(ctx, config)
}

func serveConfig(in invocation) (cluster.Config, error) {
	config := cluster.Config{
		Dir: in.String("dir"), Name: in.String("name"), Zone: in.String("zone"),
		Listen: in.String("listen"), Advertise: in.String("advertise"), JournalDir: in.String("journal"),
		NBD: in.String("nbd"), NBDTLS: in.Bool("nbd-tls"), NBDInsecure: in.Bool("nbd-insecure"), SocketGroup: in.String("socket-group"),
		HTTP: in.String("http"), Libvirt: in.String("libvirt"),
		Log: slog.New(slog.NewTextHandler(in.App.ErrWriter, nil)),
	}
	if config.NBDTLS && (config.NBD == "" || config.NBDInsecure) {
		return config, usagef("--nbd-tls needs --nbd HOST:PORT, and cannot go with --nbd-insecure")
	}
	if err := catalog.CheckName("node", config.Name); err != nil && in.IsSet("name") {
		return config, asUsage(err)
	}
	if err := catalog.CheckName("zone", config.Zone); err != nil && in.IsSet("zone") {
		return config, asUsage(err)
	}
	if in.IsSet("clone-cache") {
		var err error
		if config.CloneCache, err = in.size("clone-cache"); err != nil {
			return config, err
		}
		if config.CloneCache < minCloneCache {
			return config, usagef("--clone-cache must be at least %s\nGive the size a unit, as in 1G.", units.Size(minCloneCache))
		}
	}
	for _, text := range in.StringSlice("disk") {
		disk, err := parseDisk(text)
		if err != nil {
			return config, err
		}
		config.Disks = append(config.Disks, disk)
	}
	if strings.Count(config.Advertise, ":") == 1 {
		return config, in.checkAddresses("listen", "nbd", "http", "advertise")
	}
	return config, in.checkAddresses("listen", "nbd", "http")
}

// parseDisk reads PATH[:SIZE]. A colon with a slash after it is part of the path.
func parseDisk(text string) (cluster.Disk, error) {
	disk := cluster.Disk{Path: text}
	if colon := strings.LastIndex(text, ":"); colon > strings.LastIndex(text, "/") {
		size, err := units.ParseSize(text[colon+1:])
		if err != nil {
			return disk, usagef("--disk %s: %w", text, err)
		}
		if size == 0 {
			return disk, usagef("--disk %s: a disk's size cannot be 0\nLeave the size out to use the whole file system.", text)
		}
		disk = cluster.Disk{Path: text[:colon], Size: size}
	}
	if disk.Path == "" {
		return disk, usagef("--disk %q names no directory\nWrite it as PATH or PATH:SIZE.", text)
	}
	return disk, nil
}
