package trace

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// delimiters are tried in this order. A space stands for any run of white space.
const delimiters = ",;\t| "

// maxTaskWords is the most words in the kernel's 15 bytes for a process's name.
const maxTaskWords = 8

// tableParser reads the rows of one file.
type tableParser struct {
	format     *tableFormat
	delimiter  byte
	offsetUnit unit
	column     [roleCount]int // -1 where absent
	volume     []volumeColumn
	minFields  int
	maxFields  int
	headerless bool // nothing has been read yet of a file that has no header

	fields []string // of the present row; reused
	shift  int      // how much further on the fields after its task stand
}

// volumeColumn is a part of the volume's name.
type volumeColumn struct {
	index     int
	separator string // from the part before
}

// recogniseTable returns a parser if text is a table's header or one of its rows.
func recogniseTable(text string, opts Options) (parser, error) {
	for _, delimiter := range []byte(delimiters) {
		fields, err := splitFields(nil, text, delimiter)
		if err != nil {
			continue
		}
		for _, format := range tableFormats {
			p := &tableParser{format: format, delimiter: delimiter, offsetUnit: cmp.Or(format.offset, unit(opts.SectorSize)), fields: fields}
			if isHeader, err := p.adoptHeader(fields); isHeader {
				return p, err
			}
			_, _ = p.adoptHeader(strings.Split(format.order, ",")) // the format's own header is sound
			p.minFields, p.headerless = p.maxFields-format.optional, true
			if p.isRow() {
				return p, nil
			}
		}
		if err := checkForeignHeader(fields); err != nil && delimiter != ' ' {
			return nil, err
		}
	}
	return nil, nil
}

// checkForeignHeader refuses a header that is close to ours and not the same.
// Taken for a title, it would let columns in other units or another order pass for ours.
func checkForeignHeader(fields []string) error {
	required := tableFormats[0].titles[:roleMark]
	missing := slices.Clone(required)
	for _, field := range fields {
		key, _ := columnKey(field)
		missing = slices.DeleteFunc(missing, func(title string) bool { return title == key })
	}
	if len(fields) < len(required) || len(missing) == len(required) {
		return nil
	}
	return fmt.Errorf("the header has no column %s; it needs op, offset and length, the last two in bytes",
		strings.Join(missing, " or "))
}

// adoptHeader takes the columns from fields, if they are a header of p's format.
func (p *tableParser) adoptHeader(fields []string) (isHeader bool, err error) {
	column := [roleCount]int{-1, -1, -1, -1, -1, -1}
	var volume []volumeColumn
	last := 0
	for i, field := range fields {
		key, saysBytes := columnKey(field)
		if volumeTitle.MatchString(key) {
			separator := "_" // as the MSR Cambridge files are named
			if key == "minor" {
				separator = ","
			}
			volume, last = append(volume, volumeColumn{i, separator}), i
		}
		r := role(slices.Index(p.format.titles[:], key))
		if key == "" || r < 0 {
			continue
		}
		if saysBytes && (r == roleOffset && p.format.offset != inBytes || r == roleLength && p.format.length != inBytes) {
			return false, nil
		}
		if column[r] >= 0 {
			err = fmt.Errorf("the header has the column %s twice", quote(field))
		}
		column[r], last = i, i
	}
	for r, i := range column[:roleMark+1] {
		if i < 0 && p.format.titles[r] != "" {
			return false, nil
		}
	}
	p.column, p.volume, p.minFields, p.maxFields = column, volume, last+1, len(fields)
	for fields[p.maxFields-1] == "" {
		p.maxFields--
	}
	if p.taskShifts() { // a row that is cut short must not pass for one with a shorter name
		p.minFields = p.maxFields
	}
	return true, err
}

func (p *tableParser) taskShifts() bool { return p.delimiter == ' ' && p.column[roleTask] >= 0 }

// align finds how many words the task's name has, which may be none, from where
// the operation and the range stand. It reports whether they were found.
func (p *tableParser) align() bool {
	for p.shift = min(len(p.fields)-p.maxFields, maxTaskWords-1); p.shift >= -1; p.shift-- {
		if _, ok := p.format.verbs.parse(p.field(roleOp)); ok && isDigits(p.field(roleLength)) {
			return true
		}
	}
	p.shift = 0
	return false
}

// isRow reports whether the fields have the shape of a request.
func (p *tableParser) isRow() bool {
	if p.delimiter == ' ' {
		// Words between spaces are too easily a title or another tool's output.
		return p.taskShifts() && startsWithDigit(p.fields[0]) && p.align() && startsWithDigit(p.field(roleOffset))
	}
	v, ok := p.format.verbs.parse(p.field(roleOp))
	return ok && len(p.fields) >= p.minFields && (v.op == Flush || startsWithDigit(p.field(roleOffset)))
}

func (p *tableParser) field(r role) string { return p.fieldAt(p.column[r]) }

func (p *tableParser) fieldAt(i int) string {
	if i > p.column[roleTask] {
		i += p.shift
	}
	if i >= 0 && i < len(p.fields) {
		return p.fields[i]
	}
	return ""
}

func (p *tableParser) name() string { return p.format.name }

// resembles also holds for an unknown header above a file that was taken to
// have none, since its columns may be in other units.
func (p *tableParser) resembles(text string) bool {
	filled, values := 0, 0
	for field := range strings.SplitSeq(text, string(p.delimiter)) {
		field = strings.Trim(trim(field), `"`)
		if field != "" {
			filled++
		}
		if _, isOp := parseVerb(field); isOp || isDigits(field) {
			values++
		}
	}
	switch {
	case p.delimiter == ' ':
		return p.taskShifts() && startsWithDigit(text) && values >= 2
	case p.headerless:
		return values >= 2 || filled >= p.minFields
	}
	return values >= 3
}

func (p *tableParser) parse(text string) (_ entry, err error) {
	if p.fields, err = splitFields(p.fields[:0], text, p.delimiter); err != nil {
		return entry{}, err
	}
	used := len(p.fields)
	for used > 0 && p.fields[used-1] == "" {
		used--
	}
	if used == 0 {
		return entry{}, nil
	}
	if p.taskShifts() {
		p.align()
	}
	v, isOp := p.format.verbs.parse(p.field(roleOp))
	if !isOp {
		// The header comes here, and again wherever files were joined.
		if isHeader, err := p.adoptHeader(p.fields); isHeader {
			return entry{}, err
		}
		if p.headerless {
			return entry{}, fmt.Errorf("%s is neither a request nor the header %s", quote(text), p.format.order)
		}
	}
	p.headerless = false
	switch {
	case len(p.fields)-p.shift < p.minFields && v.op != Flush:
		return entry{}, fmt.Errorf("%s has %d of the %d fields of a request", quote(text), len(p.fields), p.minFields)
	case used-p.shift > p.maxFields && !p.format.openEnded:
		return entry{}, fmt.Errorf("%s has %d fields for %d columns", quote(text), used, p.maxFields)
	case !isOp:
		return entry{}, fmt.Errorf("unknown operation %s; expected %s", quote(p.field(roleOp)), p.format.verbs.expected)
	}
	if !v.idle && p.column[roleFUA] >= 0 {
		if v.fua, err = parseFUA(p.field(roleFUA)); err != nil {
			return entry{}, err
		}
	}
	volume, offset, length := p.volumeName(), p.field(roleOffset), p.field(roleLength)
	if p.format.noRequest != nil && p.format.noRequest(volume, offset, length) {
		return entry{}, nil
	}
	return v.entry(volume, offset, p.offsetUnit, length, p.format.length)
}

func (p *tableParser) volumeName() (name string) {
	for i, part := range p.volume {
		if i > 0 {
			name += part.separator
		}
		name += p.fieldAt(part.index)
	}
	return tableVolume(name)
}

// splitFields appends the trimmed fields of a row to dst. A field may be
// quoted as in RFC 4180, but may not span lines. encoding/csv would refuse
// padding after a quote, and cannot be given a line at a time cheaply.
func splitFields(dst []string, text string, delimiter byte) ([]string, error) {
	if delimiter == ' ' {
		return append(dst, splitWords(text)...), nil
	}
	start, quoted := 0, false
	for i := 0; i <= len(text); i++ {
		switch {
		case i == len(text) || (text[i] == delimiter && !quoted):
			field := trim(text[start:i])
			if n := len(field); n >= 2 && field[0] == '"' && field[n-1] == '"' {
				field = trim(strings.ReplaceAll(field[1:n-1], `""`, `"`))
			}
			dst, start = append(dst, field), i+1
		case text[i] != '"':
		case quoted && i+1 < len(text) && text[i+1] == '"':
			i++
		default:
			quoted = !quoted && trim(text[start:i]) == ""
		}
	}
	if quoted {
		return nil, errors.New("a quoted field is not closed")
	}
	return dst, nil
}
