// Package backend holds the stores that a write buffer writes back to: a [File],
// which is a regular file or a block device, and an [Upstream] NBD export.
//
// A store need only be a [Backend]: ReadAt, WriteAt, Size and Sync. One that can
// do more also implements [Trimmer], [Zeroer], [Mapper] or [Prefetcher].
//
// The stores here take any offset, length and memory alignment, from any number
// of goroutines. Requests that are aligned to [Geometry] and, in memory, to 4 KiB
// go to the device as they are; others cost a copy or a read.
//
// A change is durable only after a later Sync has succeeded. A store keeps no
// copies: when Sync fails, the caller makes its unsynced changes again before it
// trusts another Sync.
package backend
