package guest

import (
	"bytes"
	"context"
	"net"
	"slices"
)

const ethernetHeader = 14

var (
	ourMAC = []byte{0x02, 0, 0, 0, 0, 1}

	// These begin at a frame's type. The ARP headers are for IPv4 on Ethernet.
	ipv4       = []byte{0x08, 0x00}
	ipv6       = []byte{0x86, 0xdd}
	arpRequest = []byte{0x08, 0x06, 0, 1, 0x08, 0x00, 6, 4, 0, 1}
	arpReply   = []byte{0x08, 0x06, 0, 1, 0x08, 0x00, 6, 4, 0, 2}
)

// serveLink is all that is on a guest's network. It answers ARP, so that the guest
// can send a ping to any address, and fires pinged when it does.
func serveLink(ctx context.Context, conn *net.UDPConn, pinged *signal) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	frame := make([]byte, 2048)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(frame)
		if err != nil {
			return
		}
		if isEcho(frame[:n]) {
			pinged.fire(nil)
		} else if reply := answerARP(frame[:n]); reply != nil {
			_, _ = conn.WriteToUDPAddrPort(reply, from) // The guest asks again.
		}
	}
}

// isEcho reports whether a frame holds an echo request, of ICMP or of ICMPv6.
func isEcho(frame []byte) bool {
	const shortest, icmp, icmp6, echo, echo6 = 20, 1, 58, 8, 128
	if len(frame) < ethernetHeader+shortest {
		return false
	}
	switch kind, packet := frame[12:ethernetHeader], frame[ethernetHeader:]; {
	case bytes.Equal(kind, ipv4):
		header := 4 * int(packet[0]&0x0f)
		return packet[9] == icmp && len(packet) > header && packet[header] == echo
	case bytes.Equal(kind, ipv6):
		const header = 40
		return packet[6] == icmp6 && len(packet) > header && packet[header] == echo6
	}
	return false
}

// answerARP returns the reply to a request, or nil. A guest that probes or announces
// its own address gets none, or it would take that for a conflict.
func answerARP(frame []byte) []byte {
	if len(frame) < 42 || !bytes.HasPrefix(frame[12:], arpRequest) {
		return nil
	}
	mac, ip, wanted := frame[22:28], frame[28:32], frame[38:42]
	if bytes.Equal(ip, wanted) || net.IP(ip).IsUnspecified() {
		return nil
	}
	return slices.Concat(mac, ourMAC, arpReply, ourMAC, wanted, mac, ip)
}
