package object

import (
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// window is how far back a stored frame may refer.
const window = 1 << 20

// Both fail only for options that are not valid. The map holds the checksum.
var (
	encoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false), zstd.WithWindowSize(window),
			zstd.WithSingleSegment(false), zstd.WithLowerEncoderMem(true), zstd.WithEncoderConcurrency(coders()))
		return e
	})
	decoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxWindow(window), zstd.WithDecoderConcurrency(coders()))
		return d
	})
)

func coders() int { return min(4, runtime.GOMAXPROCS(0)) }

// pack returns a zstd frame if that saves an eighth, and otherwise block.
func pack(block []byte) []byte {
	if frame := encoder().EncodeAll(block, make([]byte, 0, len(block)+len(block)/128+64)); len(frame) <= len(block)-len(block)/8 {
		return frame
	}
	return block
}

// unpack undoes pack. It stops soon after size bytes, and returns nil for what is no frame.
func unpack(stored []byte, size int) []byte {
	if len(stored) >= size {
		return stored
	}
	block, err := decoder().DecodeAll(stored, make([]byte, 0, size))
	if err != nil {
		return nil
	}
	return block
}
