package textfile

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryEncodingAndLineEndingGivesTheSameText(t *testing.T) {
	want := strings.Repeat("name = \"größe 💾\"\n\nsize = 4\n", 500)
	for name, enc := range map[string]encoding.Encoding{
		"UTF-8":            unicode.UTF8,
		"UTF-8, marked":    unicode.UTF8BOM,
		"UTF-16LE":         unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16LE, marked": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":         unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-16BE, marked": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-32LE":         utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM),
		"UTF-32LE, marked": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE":         utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
		"UTF-32BE, marked": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, ending := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
			saved, err := enc.NewEncoder().Bytes([]byte(strings.ReplaceAll(want, "\n", ending)))
			if err != nil {
				t.Fatal(err)
			}
			if got, err := Decode(saved); err != nil || string(got) != want {
				t.Errorf("%s with %q: got %.40q, %v", name, ending, got, err)
			}
			r, err := NewReader(iotest.OneByteReader(bytes.NewReader(saved)))
			if err != nil {
				t.Fatal(err)
			}
			if got, err := io.ReadAll(r); err != nil || string(got) != want {
				t.Errorf("%s with %q, byte by byte: got %.40q, %v", name, ending, got, err)
			}
		}
	}
}

func TestOtherBytesPassUnchanged(t *testing.T) {
	for _, text := range []string{"", "a", "gr\xf6\xdfe\n"} {
		if got, err := Decode([]byte(text)); err != nil || string(got) != text {
			t.Errorf("Decode(%q) = %q, %v", text, got, err)
		}
	}
}

func TestReadErrorIsReported(t *testing.T) {
	broken := errors.New("broken")
	if _, err := NewReader(iotest.ErrReader(broken)); !errors.Is(err, broken) {
		t.Errorf("got %v", err)
	}
}
