package trace

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// role is what a column of a table holds.
type role int

const (
	roleOp role = iota
	roleOffset
	roleLength
	roleFUA
	roleHost
	roleVolume
	roleCount
)

// tableFormat is a format with one request per row of delimited fields.
type tableFormat struct {
	name string
	// titles are the columns' names in a header. Those of the operation, the
	// offset and the length must all be there.
	titles [roleCount]string
	// order lists the columns of a file without a header, the first minFields
	// of which must be there.
	order     []string
	minFields int
	// openEnded allows fields beyond the known columns.
	openEnded bool
	// inSectors says that offsets count sectors, not bytes.
	inSectors bool
}

var tableFormats = []*tableFormat{
	{
		name:      "csv",
		titles:    [roleCount]string{roleOp: "op", roleOffset: "offset", roleLength: "length", roleFUA: "fua", roleVolume: "volume"},
		order:     []string{"op", "offset", "length", "fua"},
		minFields: 3,
	},
	{
		name:      "msr",
		titles:    [roleCount]string{roleOp: "type", roleOffset: "offset", roleLength: "size", roleHost: "hostname", roleVolume: "disknumber"},
		order:     []string{"timestamp", "hostname", "disknumber", "type", "offset", "size", "responsetime"},
		minFields: 7,
	},
	{
		name:      "spc",
		titles:    [roleCount]string{roleOp: "opcode", roleOffset: "lba", roleLength: "size", roleVolume: "asu"},
		order:     []string{"asu", "lba", "size", "opcode", "timestamp"},
		minFields: 5,
		openEnded: true,
		inSectors: true,
	},
}

// delimiters are tried in this order. A space stands for any run of white space.
const delimiters = ",;\t| "

// tableParser reads the rows of one file.
type tableParser struct {
	format     *tableFormat
	delimiter  byte
	offsetUnit int64
	column     [roleCount]int // -1 where absent
	minFields  int
	maxFields  int
	headerless bool     // nothing has been read yet of a file that has no header
	fields     []string // reused for each row
}

// recogniseTable returns a parser if text is a table's header or one of its rows.
func recogniseTable(text string, opts Options) (parser, error) {
	for _, delimiter := range []byte(delimiters) {
		fields, err := splitFields(nil, text, delimiter)
		if err != nil {
			continue
		}
		for _, format := range tableFormats {
			p := &tableParser{format: format, delimiter: delimiter, offsetUnit: 1}
			if format.inSectors {
				p.offsetUnit = opts.SectorSize
			}
			if isHeader, err := p.adoptHeader(fields); isHeader {
				return p, err
			}
			_, _ = p.adoptHeader(format.order) // the format's own header is sound
			p.minFields, p.headerless = format.minFields, true
			// Words between spaces are too easily a title or another tool's output.
			if delimiter != ' ' && p.isRow(fields) {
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
	required := tableFormats[0].order[:3]
	var missing []string
	for _, title := range required {
		if !slices.ContainsFunc(fields, func(f string) bool { return columnKey(f) == title }) {
			missing = append(missing, title)
		}
	}
	if len(fields) < len(required) || len(missing) == len(required) {
		return nil
	}
	return fmt.Errorf("the header has no column %s; it needs op, offset and length, the last two in bytes",
		strings.Join(missing, " or "))
}

// columnKey is a column's name without the differences that do not matter.
func columnKey(title string) string {
	title = strings.Map(func(c rune) rune {
		if isPadding(c) || strings.ContainsRune("_-()[]", c) {
			return -1
		}
		return c
	}, strings.ToLower(title))
	return strings.TrimSuffix(title, "bytes")
}

// adoptHeader takes the columns from fields, if they are a header of p's format.
func (p *tableParser) adoptHeader(fields []string) (isHeader bool, err error) {
	column := [roleCount]int{-1, -1, -1, -1, -1, -1}
	last := 0
	for i, field := range fields {
		key := columnKey(field)
		r := slices.Index(p.format.titles[:], key)
		if key == "" || r < 0 {
			continue
		}
		if column[r] >= 0 {
			err = fmt.Errorf("the header has the column %s twice", quote(field))
		}
		column[r], last = i, i
	}
	if slices.Contains(column[:roleLength+1], -1) {
		return false, nil
	}
	p.column, p.minFields, p.maxFields = column, last+1, len(fields)
	for fields[p.maxFields-1] == "" {
		p.maxFields--
	}
	return true, err
}

// isRow reports whether fields have the shape of a request.
func (p *tableParser) isRow(fields []string) bool {
	if len(fields) < p.minFields {
		return false
	}
	op, ok := parseOp(p.field(fields, roleOp))
	return ok && (op == Flush || startsWithDigit(p.field(fields, roleOffset)))
}

func startsWithDigit(s string) bool { return s != "" && isDigits(s[:1]) }

func (p *tableParser) field(fields []string, r role) string {
	if i := p.column[r]; i >= 0 && i < len(fields) {
		return fields[i]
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
		if _, isOp := parseOp(field); isOp || isDigits(field) {
			values++
		}
	}
	if p.headerless {
		return values >= 2 || filled >= p.minFields
	}
	return values >= 3 && p.delimiter != ' '
}

func (p *tableParser) parse(text string) (entry, error) {
	fields, err := splitFields(p.fields[:0], text, p.delimiter)
	if err != nil {
		return entry{}, err
	}
	p.fields = fields
	used := len(fields)
	for used > 0 && fields[used-1] == "" {
		used--
	}
	if used == 0 {
		return entry{}, nil
	}
	op, isOp := parseOp(p.field(fields, roleOp))
	if !isOp {
		// The header comes here, and again wherever files were joined.
		if isHeader, err := p.adoptHeader(fields); isHeader {
			return entry{}, err
		}
		if p.headerless {
			return entry{}, fmt.Errorf("%s is neither a request nor the header %s", quote(text), strings.Join(p.format.order, ","))
		}
	}
	p.headerless = false
	switch {
	case len(fields) < p.minFields && op != Flush:
		return entry{}, fmt.Errorf("%s has %d of the %d fields of a request", quote(text), len(fields), p.minFields)
	case used > p.maxFields && !p.format.openEnded:
		return entry{}, fmt.Errorf("%s has %d fields for %d columns", quote(text), used, p.maxFields)
	case !isOp:
		return entry{}, fmt.Errorf("unknown operation %s; expected read, write, flush, trim or zero", quote(p.field(fields, roleOp)))
	}
	return p.parseRequest(op, fields)
}

func (p *tableParser) parseRequest(op Op, fields []string) (entry, error) {
	volume := p.field(fields, roleVolume)
	if host := p.field(fields, roleHost); host != "" {
		volume = host + "_" + volume // as the MSR Cambridge files are named
	}
	volume = strings.ToLower(volume)
	if op == Flush {
		return requestEntry(volume, Request{Op: Flush})
	}
	req, err := parseRange(op, p.field(fields, roleOffset), p.offsetUnit, p.field(fields, roleLength), 1)
	if err != nil {
		return entry{}, err
	}
	if req.FUA, err = parseFUA(p.field(fields, roleFUA)); err != nil {
		return entry{}, err
	}
	return requestEntry(volume, req)
}

// splitFields appends the trimmed fields of a row to dst. A field may be
// quoted as in RFC 4180, but may not span lines. encoding/csv would refuse
// padding after a quote, and cannot be given a line at a time cheaply.
func splitFields(dst []string, text string, delimiter byte) ([]string, error) {
	if delimiter == ' ' {
		return append(dst, strings.FieldsFunc(text, isPadding)...), nil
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
