// Package nbd is a server and a client for the Network Block Device protocol.
//
// Both speak the fixed newstyle handshake, STARTTLS, structured replies and meta
// contexts, over any [net.Conn] that honours deadlines. Both keep many requests
// in flight on one connection.
//
// To serve, implement [Backend] and [Device] and pass listeners to
// [Server.Serve] or [Server.ServeTLS]. To use an export, dial its server and
// call [Connect].
//
// # Errors
//
// QEMU hands every error reply to its guest, but can reconnect and resend what
// was never answered. So the server answers with an error only when a request is
// invalid or the Device fails it. A Device that meets a passing fault should
// wait, or return [ErrDisconnect].
//
// # Limits
//
// A read or write carries up to 32 MiB. A connection has up to 128 requests and
// 64 MiB in flight, and a server holds up to 1 GiB of payloads plus 256 KiB for
// each connection. Past its own limits a connection is not read until it has room.
// Past the server's, a large read or write reaches the Device as several smaller
// calls, so clients that stall delay no others. A handshake has 30 seconds, and an
// option up to 64 KiB.
package nbd
