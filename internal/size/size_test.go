package size

import (
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestParse(t *testing.T) {
	for want, spellings := range map[int64][]string{
		0:         {"0", "0B", "0MiB"},
		10:        {"010"},
		4096:      {"4096", "4k", "4 KB", "4096 bytes", "+4KiB"},
		64 << 20:  {"64MiB", "64M", "64 mib", "64MB", "64Mi", " 64\u00a0m ", "67108864", "67_108_864"},
		3 << 29:   {"1.5G", "1.50 GiB"},
		8 << 40:   {"8T"},
		1<<63 - 1: {"9223372036854775807"},
	} {
		for _, text := range spellings {
			if got, err := Parse(text); got != want || err != nil {
				t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
			}
		}
	}
}

func TestParseNamesTheCause(t *testing.T) {
	for cause, spellings := range map[string][]string{
		"not a size":   {"", "M", "-1", "64X", "1,5G", "1,024", "1e6", "0x10", "64 M B", "64iB", "1/2K"},
		"no unit":      {"1.000", "1.5B"},
		"whole number": {"0.1K"},
		"too large":    {"8E", "9223372036854775808"},
		"too long":     {strings.Repeat("9", 1000)},
	} {
		for _, text := range spellings {
			if got, err := Parse(text); err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("Parse(%q) = %d, %v; want an error with %q", text, got, err, cause)
			}
		}
	}
}

func TestFormat(t *testing.T) {
	for n, want := range map[int64]string{0: "0B", 511: "511B", 192 << 10: "192KiB", 3 << 29: "1536MiB", 1 << 62: "4EiB"} {
		if got := Format(n); got != want {
			t.Errorf("Format(%d) = %q, want %q", n, got, want)
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.Int64Range(0, 1<<22).Draw(t, "n") << rapid.IntRange(0, 40).Draw(t, "shift")
		if got, err := Parse(Format(n)); got != n || err != nil {
			t.Fatalf("%d printed as %q and read back as %d, %v", n, Format(n), got, err)
		}
	})
}
