// Package defaults has the sizes on which the daemon, the libraries and the simulator agree.
package defaults

// Sizes are in bytes.
const (
	BufferSize   = 64 << 20
	BlockSize    = 256 << 10
	MaxBlockSize = 64 << 20
)

// Parallelism is the most blocks that are written at once.
const Parallelism = 8
