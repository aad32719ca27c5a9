package hypervisor

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"net"

	"github.com/kelpie/kelpie/nbd"
)

// From the header of LUKS 1, the version that QEMU reads.
const (
	luksMagic     = "LUKS\xba\xbe\x00\x01"
	luksPayloadAt = 104 // Where the header says at which sector the data begins.
	luksSector    = 512
)

// luksOverhead returns how much of an encrypted export its guest does not see.
// libvirt does not know that of a network disk.
func luksOverhead(ctx context.Context, socket, export string) (int64, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	client, err := nbd.Connect(ctx, conn, export, nbd.ClientOptions{})
	if err != nil {
		return 0, err
	}
	header := make([]byte, luksSector)
	if err := errors.Join(client.Read(ctx, header, 0), client.Close()); err != nil {
		return 0, err
	}
	if !bytes.HasPrefix(header, []byte(luksMagic)) {
		return 0, errors.New("its disk is encrypted, but not with LUKS 1")
	}
	return int64(binary.BigEndian.Uint32(header[luksPayloadAt:])) * luksSector, nil
}
