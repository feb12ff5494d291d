package descriptor

import (
	"bytes"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

// sealed gives a body the right checksum, as someone would who edits a descriptor on purpose.
func sealed(body []byte) []byte { return append(bytes.Clone(body), ending(body)...) }

func FuzzParse(f *testing.F) {
	samples, _ := filepath.Glob("../../testdata/*/descriptor.json")
	for _, path := range samples {
		text, err := os.ReadFile(path)
		if _, unfit := Parse(text); err != nil || unfit != nil {
			f.Fatal(path, err, unfit)
		}
		f.Add(text)
		f.Add(text[:len(text)-len(ending(nil))])
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		for _, text := range [][]byte{text, sealed(text)} {
			d, err := Parse(text)
			if err != nil {
				continue
			}
			d.Version = Version
			written, err := d.Encode()
			if err != nil {
				continue // a time that JSON cannot give
			}
			if again, err := Parse(written); err != nil || !same(d, again) {
				t.Errorf("%s was read, and what it is written as is not: %v", text, err)
			}
		}
	})
}

func TestAHugeDescriptorTakesBoundedMemory(t *testing.T) {
	const head = `{"format":"coalesced disk","version":2,"id":"00112233445566ff","claim":"00112233445566ff","size":4096,"block_size":4096,`
	for name, rest := range map[string]string{
		"snapshots":     `"snapshots":[` + strings.Repeat("{},", maxItems/3-9) + "{}]",
		"numbers":       `"snapshots":[` + strings.Repeat("1,", maxItems-99) + "1]",
		"holes":         `"upgrade":{"holes":[` + strings.Repeat("{},", maxItems/3-9) + "{}]}",
		"too many":      `"upgrade":{"holes":[` + strings.Repeat("{},", maxBytes/4) + "{}]}",
		"changes":       `"working":{"changes":"` + strings.Repeat("A", maxBytes-1024) + `"}`,
		"a nested note": `"note":` + strings.Repeat("[", maxBytes/2),
	} {
		text := sealed([]byte(head + rest))
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := Parse(text)
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; err == nil || used > 8*maxBytes {
			t.Errorf("%s: %d MiB were allocated, and the error is %v", name, used>>20, err)
		}
	}
}
