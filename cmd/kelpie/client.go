package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/pki"
)

func clientCommand() *cli.Command {
	return family("client", "issue and revoke certificates for NBD over TLS",
		reporting(cli.Command{
			Name: "issue", ArgsUsage: "NAME",
			Usage: "make a certificate that opens some volumes and their snapshots",
			Description: help("It writes ca-cert.pem, client-cert.pem and client-key.pem, as QEMU and libnbd expect them.\n"+
				"They work on every node that runs with --nbd-tls. The key is made here, and no node sees it.",
				"kelpie client issue web1 --volumes web1-root,web1-data --out /etc/pki/qemu/web1",
				"kelpie client issue backup --volumes db --read-only --ttl 30d --out backup"),
			Flags: []cli.Flag{
				&cli.StringSliceFlag{Name: "volumes", Usage: "the volumes that it may open, as `NAME,NAME`"},
				&cli.StringFlag{Name: "out", Usage: "write the three files to `DIR`"},
				switchFlag("read-only", "let it only read"),
				&cli.StringFlag{Name: "ttl", Usage: "cut it off after `DURATION`", DefaultText: "never"},
			},
		}, issueClient),
		reporting(cli.Command{
			Name:        "list",
			Usage:       "list the clients and what each may open",
			Description: help("One that has expired is listed until it is revoked.", "kelpie client list"),
		}, listClients),
		reporting(cli.Command{
			Name: "revoke", ArgsUsage: "NAME",
			Usage:       "shut a client out",
			Description: help("Every node cuts the client's connections.", "kelpie client revoke web1 --yes"),
			Flags:       []cli.Flag{yesFlag()},
		}, revokeClient),
	)
}

func issueClient(in invocation) error {
	q, err := clientRequest(in)
	if err != nil {
		return err
	}
	key, err := pki.NewKey()
	if err != nil {
		return err
	}
	// The files come first, so that no name is taken for a key that cannot be kept.
	files, err := reserveClientFiles(in.String("out"))
	if err != nil {
		return err
	}
	defer files.discard()
	q.PublicKey = key.Public()
	issued, err := call(in, api.IssueClient, q)
	if err != nil {
		return err
	}
	if err := files.save([]byte(issued.Authority), []byte(issued.Certificate), key.PEM()); err != nil {
		return fmt.Errorf("%w\nStart again after: kelpie client revoke %s --yes", err, q.Name)
	}
	return in.reportf(issued.Grant, "Issued a certificate to client %s, in %s.", q.Name, in.String("out"))
}

func clientRequest(in invocation) (q api.NewClient, err error) {
	if q.Name, err = in.name(0, "client"); err != nil {
		return q, err
	}
	if !in.IsSet("volumes") || in.String("out") == "" {
		return q, usagef("both --volumes and --out are needed\nSee: kelpie client issue --help")
	}
	q.ReadOnly = in.Bool("read-only")
	for name := range strings.SplitSeq(strings.Join(in.StringSlice("volumes"), ","), ",") {
		name = strings.TrimSpace(name)
		if volume, _, snapshot := strings.Cut(name, "@"); snapshot {
			return q, usagef("%s is a snapshot\nName its volume, %s: a client may open all of a volume's snapshots.", name, volume)
		}
		if err := catalog.CheckName("volume", name); err != nil {
			return q, asUsage(err)
		}
		q.Volumes = append(q.Volumes, name)
	}
	if in.IsSet("ttl") {
		ttl, err := in.duration("ttl")
		if err != nil || ttl == 0 {
			return q, cmp.Or(err, usagef("--ttl cannot be 0\nLeave it out for a certificate that lasts until it is revoked."))
		}
		q.TTLSeconds = ttl.Seconds()
	}
	return q, nil
}

func listClients(in invocation) error {
	grants, err := call(in, api.ListClients, api.None{})
	if err != nil {
		return err
	}
	return in.report(grants, func(w io.Writer) {
		row(w, "CLIENT", "ACCESS", "EXPIRES", "VOLUMES")
		for _, g := range grants {
			access, expires := "read-write", "never"
			if g.Expired {
				access = "expired"
			} else if g.ReadOnly {
				access = "read-only"
			}
			if !g.Expires.IsZero() {
				expires = g.Expires.Local().Format(time.DateTime)
			}
			row(w, g.Name, access, expires, cmp.Or(strings.Join(g.Volumes, ","), "-"))
		}
	})
}

func revokeClient(in invocation) error {
	name, err := in.name(0, "client")
	if err != nil {
		return err
	}
	if err := in.confirm(fmt.Sprintf("revoking client %s cuts its connections for good, even those of a running VM", name)); err != nil {
		return err
	}
	answer, err := call(in, api.RevokeClient, api.ClientName{Name: name})
	if err != nil {
		return err
	}
	return in.reportf(answer, "Revoked client %s.", name)
}
