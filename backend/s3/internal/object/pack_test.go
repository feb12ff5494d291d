package object

import (
	"bytes"
	"runtime"
	"testing"

	"github.com/klauspost/compress/zstd"
)

const testSize = 64 << 10

// bombs are short frames of 256 MiB, with and without that size in their headers.
func bombs(t testing.TB) [][]byte {
	t.Helper()
	const runs, run = 2048, 128 << 10
	var body []byte
	for i := range runs {
		header := run<<3 | 1<<1 | i/(runs-1) // a run of one byte; the last block says so
		body = append(body, byte(header), byte(header>>8), byte(header>>16), 7)
	}
	var frames [][]byte
	for _, header := range []zstd.Header{{WindowSize: window}, {WindowSize: 1 << 30}, {WindowSize: window, HasFCS: true, FrameContentSize: runs * run}} {
		frame, err := header.AppendTo(nil)
		if err != nil {
			t.Fatal(err)
		}
		frames = append(frames, append(frame, body...))
	}
	return frames
}

func TestAnObjectThatUnpacksToTooMuchIsRefusedEarly(t *testing.T) {
	frames := bombs(t)
	if block := unpack(append(frames[0][:6:6], frames[0][len(frames[0])-4:]...), 128<<10); len(block) != 128<<10 {
		t.Fatal("the frames are not valid")
	}
	for i, frame := range frames {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		block := unpack(frame, testSize)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; block != nil || used > 4<<20 {
			t.Errorf("frame %d gave %d bytes, for which %d were allocated", i, len(block), used)
		}
	}
}

func FuzzUnpack(f *testing.F) {
	f.Add(pack(bytes.Repeat([]byte("coalesced"), testSize/9+1)[:testSize]))
	for _, frame := range bombs(f) {
		f.Add(frame[:64])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if block := unpack(data, testSize); len(block) > max(testSize, len(data)) {
			t.Errorf("%d bytes were unpacked", len(block))
		}
		block := make([]byte, testSize)
		if copy(block, data); !bytes.Equal(unpack(pack(block), testSize), block) {
			t.Error("a block did not come back")
		}
	})
}

func FuzzParseKey(f *testing.F) {
	keys := KeysOf("a", "00112233445566ff")
	f.Add(keys.Of(Name{Place{Leaf, 5}, 2, 3}))
	f.Add(keys.Of(Name{Place: Place{Block, 5}}))
	f.Fuzz(func(t *testing.T, key string) {
		if name, ours := keys.Parse(key); ours && name.Kind != Block && name.Kind != Leaf && name.Kind != Root {
			t.Errorf("%q is taken for %+v", key, name)
		}
	})
}
