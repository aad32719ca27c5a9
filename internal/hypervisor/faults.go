package hypervisor

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
)

// From libvirt's remote protocol. A packet begins with seven words: its length,
// program, version, procedure, type, serial and status.
const (
	word                               = 4
	programAt, procedureAt, statusAt   = 1 * word, 3 * word, 6 * word
	headerSize, maxPacket              = 7 * word, 64 << 20
	remoteProgram, diskErrorsProcedure = 0x20008086, 263
	maxDiskErrors                      = 256
)

// faults returns the targets of the disks whose errors have paused the domain.
func (d *Domain) faults() ([]string, error) {
	if d.host.socket == nil {
		return nil, errors.New("only a local libvirt can be asked about disks' errors")
	}
	list, _, err := d.host.DomainGetDiskErrors(d.ref, maxDiskErrors, 0)
	var targets []string
	for _, e := range list {
		target, _, _ := strings.Cut(e.Disk, "\x00") // See mender.
		targets = append(targets, target)
	}
	return targets, err
}

// mender works around a fault in go-libvirt, whose DomainDiskError has its code
// in an unexported field. The decoder skips that field, and so reads the rest of
// the list out of step. In such a reply, mender lengthens each disk's name to
// take in the code behind it.
type mender struct {
	net.Conn
	packet bytes.Buffer // What is left of the last one.
}

func (m *mender) Read(p []byte) (int, error) {
	if m.packet.Len() == 0 {
		if err := m.receive(); err != nil {
			m.packet.Reset()
			_ = m.Close() // The stream is out of step.
			return 0, err
		}
	}
	return m.packet.Read(p)
}

func (m *mender) receive() error {
	if _, err := io.CopyN(&m.packet, m.Conn, word); err != nil {
		return err
	}
	length := binary.BigEndian.Uint32(m.packet.Bytes())
	if length < headerSize || length > maxPacket {
		return fmt.Errorf("libvirt sends no packet of %d bytes", length)
	}
	if _, err := io.CopyN(&m.packet, m.Conn, int64(length)-word); err != nil {
		return err
	}
	packet := m.packet.Bytes()
	field := func(at int) uint32 { return binary.BigEndian.Uint32(packet[at:]) }
	if field(programAt) == remoteProgram && field(procedureAt) == diskErrorsProcedure && field(statusAt) == 0 {
		return mendDiskErrors(packet[headerSize:])
	}
	return nil
}

// mendDiskErrors takes a count, that many names each with a code, and the count again.
func mendDiskErrors(reply []byte) error {
	malformed := errors.New("the list of disks' errors is malformed")
	if len(reply) < word {
		return malformed
	}
	list := reply[word:]
	for range binary.BigEndian.Uint32(reply) {
		if len(list) < word {
			return malformed
		}
		padded := (uint64(binary.BigEndian.Uint32(list)) + word - 1) / word * word
		if uint64(len(list)) < word+padded+word {
			return malformed
		}
		binary.BigEndian.PutUint32(list, uint32(padded+word))
		list = list[word+padded+word:]
	}
	return nil
}
