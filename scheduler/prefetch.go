package scheduler

import "unsafe"

// largeBufferPages is the k from which the state outgrows a processor's caches,
// so that asking for memory ahead of its use saves more than it costs.
const largeBufferPages = 1 << 15

// prefetch asks for the start of a value to be brought into the cache. Unlike a
// read, it does not wait for the value to arrive.
func prefetch[T any](value *T) { prefetchLine(unsafe.Pointer(value)) }
