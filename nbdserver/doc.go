// Package nbdserver serves a [Device] over the Network Block Device protocol:
// fixed newstyle, with optional TLS, structured replies and base:allocation.
//
// A device needs only four methods. Trim, zero, block status and cache are
// passed on if it also implements the optional interfaces of package backend.
// All connections share the one device, so a FLUSH on any covers them all. A
// client's disconnect, clean or not, acts as a FLUSH too.
//
// # Concurrency
//
// Each connection has one goroutine that reads requests in batches. It answers
// by itself whatever a [FastDevice] can do without blocking, and hands the rest
// to a goroutine each, so replies go out of order and a slow request holds up
// no other. But a new connection begins only when clients that are known to
// have left can no longer change the disk, so that none of them undoes its writes.
//
// # Memory
//
// Each connection owns two small buffers, which are enough to serve any request
// in pieces. Larger buffers and goroutines are borrowed from a pool that all
// share, and nobody waits for another connection to give them back: one that
// finds the pool empty serves its requests one at a time. So no client can
// starve another, and [Options.Memory] holds whatever clients do.
//
// A large request may reach the device as several calls, and a write that was
// never answered may have been applied in part.
package nbdserver
