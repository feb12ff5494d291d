package config

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/BurntSushi/toml"
	"github.com/spf13/pflag"

	"coalesced/internal/textfile"
)

const (
	maxFileSize = 1 << 20
	// maxProblems is how many faults of one file are reported.
	maxProblems = 10
)

// readFile applies the file to the settings that no flag gave.
func (c *Config) readFile() error {
	source, err := readText(c.file)
	if err != nil {
		return err
	}
	var entries map[string]toml.Primitive
	meta, err := toml.Decode(source, &entries)
	if syntax := (toml.ParseError{}); errors.As(err, &syntax) {
		return fmt.Errorf("%s: line %d: %s", c.file, syntax.Position.Line, c.explain(syntax))
	} else if err != nil {
		return fmt.Errorf("%s: %w", c.file, err)
	}
	dir, err := filepath.Abs(filepath.Dir(c.file))
	if err != nil {
		return err
	}
	// A value that a flag overrides is still checked, on settings of its own.
	overridden := New(pflag.NewFlagSet("", pflag.ContinueOnError))

	var problems []error
	for _, key := range meta.Keys() {
		value, unread := entries[key[0]]
		if !unread || len(problems) == maxProblems {
			continue
		}
		delete(entries, key[0])
		found := readEntry(&meta, value)
		flag := c.setting(key[0])
		switch {
		case flag == nil:
			err = c.unknownKey(key, found)
		case c.flags.Changed(flag.Name):
			err = found.assign(overridden.setting(key[0]), dir)
		default:
			c.lines[flag.Name] = found.line
			err = found.assign(flag, dir)
		}
		if err != nil {
			line := max(found.line, lineOfTable(source, found, key[0]))
			problems = append(problems, fmt.Errorf("%s: line %d: %w", c.file, line, err))
		}
	}
	return errors.Join(problems...)
}

// readText reads a small text file, however an editor saved it.
func readText(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { _ = file.Close() }()
	raw, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	switch {
	case err != nil:
		return "", err
	case len(raw) > maxFileSize:
		return "", fmt.Errorf("%s is larger than the limit of %d MiB: is it the right file?", path, maxFileSize>>20)
	}
	decoded, err := textfile.Decode(raw)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	source := string(decoded)
	for i, line := range strings.Split(source, "\n") {
		if !utf8.ValidString(line) {
			return "", fmt.Errorf("%s: line %d is not UTF-8: save the file as UTF-8", path, i+1)
		}
	}
	return source, nil
}

// explain adds the likeliest cure to a syntax error.
func (c *Config) explain(err toml.ParseError) string {
	if strings.Contains(err.Message, `\u00a0`) {
		return "there is a no-break space, as web pages leave: type an ordinary one"
	}
	if flag := c.setting(err.LastKey); flag != nil && !strings.Contains(err.Message, "already been defined") {
		return fmt.Sprintf("%s: %s", err.LastKey, err.Message+quotingHint)
	}
	if strings.Contains(err.Message, "expected a top-level item to end") {
		return err.Message + quotingHint
	}
	return err.Message
}

const quotingHint = ` (anything but a plain number, true or false needs straight quotes, as in buffer = "64MiB")`

func (c *Config) setting(key string) *pflag.Flag {
	for _, flag := range c.settings() {
		if keyOf(flag.Name) == key {
			return flag
		}
	}
	return nil
}

func (c *Config) unknownKey(key toml.Key, found entry) error {
	if found.table {
		return fmt.Errorf("unknown section %q: the file has no sections, only keys such as %s", key[0], c.nearestKey(strings.Join(key, "_")))
	}
	return fmt.Errorf("unknown key %q: the nearest known key is %s", key[0], c.nearestKey(key[0]))
}

func (c *Config) nearestKey(unknown string) string {
	const enough = 64
	unknown = keyOf(strings.ToLower(unknown[:min(len(unknown), enough)]))
	nearest, least := "", 0
	for _, flag := range c.settings() {
		key := keyOf(flag.Name)
		cost := 2 * editDistance(unknown, key)
		if strings.HasPrefix(unknown, key+"_") || strings.HasPrefix(key, unknown+"_") {
			cost = min(cost, 5) // buffer_size is nearer to buffer than to block_size
		}
		if nearest == "" || cost < least {
			nearest, least = key, cost
		}
	}
	return nearest
}

// editDistance is Levenshtein's, over bytes.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// entry is one value of the file, as the text that its flag would take.
type entry struct {
	text   string
	scalar bool
	quoted bool
	table  bool
	line   int
}

var errLocate = errors.New("locate")

// UnmarshalTOML always fails, since the decoder gives a key's line only with an
// error.
func (e *entry) UnmarshalTOML(value any) error {
	switch value := value.(type) {
	case string:
		*e = entry{text: value, scalar: true, quoted: true}
	case int64, bool:
		*e = entry{text: fmt.Sprint(value), scalar: true}
	case float64:
		*e = entry{text: fmt.Sprintf("%#g", value), scalar: true}
	case map[string]any, []map[string]any:
		e.table = true
	}
	return errLocate
}

func readEntry(meta *toml.MetaData, value toml.Primitive) entry {
	var e entry
	if located := (toml.ParseError{}); errors.As(meta.PrimitiveDecode(value, &e), &located) {
		e.line = located.Position.Line
	}
	return e
}

// lineOfTable finds a table that only a dotted key implies, for which the
// decoder has no line.
func lineOfTable(source string, e entry, name string) int {
	if e.line == 0 {
		for i, line := range strings.Split(source, "\n") {
			if strings.HasPrefix(strings.TrimLeft(line, " \t[\"'"), name) {
				return i + 1
			}
		}
	}
	return 0
}

func (e entry) assign(flag *pflag.Flag, dir string) error {
	relative, isPath := flag.Value.(relocator)
	var err error
	switch {
	case !e.scalar:
		err = errors.New("give one value, not a list, a date or a section")
	case isPath && !e.quoted:
		err = fmt.Errorf("%s is not a path or an address in quotes; leave the key out for the default", e.text)
	case isPath && strings.HasPrefix(e.text, "~"):
		err = fmt.Errorf("%q starts with ~, which only a shell expands: write the whole path", e.text)
	default:
		err = flag.Value.Set(e.text)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", keyOf(flag.Name), err)
	}
	if isPath {
		relative.relocate(dir)
	}
	return nil
}

// String returns the settings in effect as a configuration file. Those that are
// off, or decided only at the start, are comments.
func (c *Config) String() string {
	var out strings.Builder
	for _, flag := range c.settings() {
		key, value := keyOf(flag.Name), flag.Value.String()
		_, notTOML := strconv.ParseInt(value, 10, 64)
		switch kind := flag.Value.Type(); {
		case flag.Name == "seed" && !c.isSet("seed"):
			out.WriteString("# seed: random\n")
		case value == "":
			fmt.Fprintf(&out, "# %s: %s\n", key, c.whenUnset(flag.Name))
		case kind == kindBool || kind == kindNumber && notTOML == nil:
			fmt.Fprintf(&out, "%s = %s\n", key, value)
		default:
			_ = toml.NewEncoder(&out).Encode(map[string]string{key: value}) // strings always encode
		}
	}
	return out.String()
}
