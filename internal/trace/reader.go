package trace

import (
	"errors"
	"fmt"
	"io"
)

// Limits on a trace.
const (
	// MaxLine is the longest line, in bytes.
	MaxLine = 64 << 10
	// MaxWrite is the longest write, in bytes: more than an NBD request can hold.
	MaxWrite = 4 << 30
	// MaxOffset is where every request must have ended.
	MaxOffset = 1 << 62
	// MaxTitleLines is the most lines that may stand above the trace itself.
	MaxTitleLines = 100
)

// DefaultSectorSize is the unit of an SPC trace's addresses unless Options gives another.
const DefaultSectorSize = 512

// Options say what a trace does not say about itself.
type Options struct {
	// Volume chooses one volume. It may be empty if the trace has only one.
	Volume string
	// SectorSize is the unit of an SPC trace's addresses, in bytes.
	SectorSize int64
}

// LineError reports a line that is bad or ambiguous.
type LineError struct {
	Line int64 // from 1
	Err  error
}

func (e *LineError) Error() string { return fmt.Sprintf("line %d: %v", e.Line, e.Err) }
func (e *LineError) Unwrap() error { return e.Err }

// entry is what one line says. The zero entry says nothing.
type entry struct {
	volume     string
	flushFirst bool // a flush comes before the request, or stands alone
	hasRequest bool
	request    Request
}

// requestEntry checks a request against the limits.
func requestEntry(volume string, r Request) (entry, error) {
	switch {
	case r.Op == Flush:
		return entry{volume: volume, flushFirst: true}, nil
	case r.Op == Write && r.Length > MaxWrite:
		return entry{}, fmt.Errorf("a write of %d bytes is beyond the limit of 4 GiB", r.Length)
	case r.Offset > MaxOffset-r.Length:
		return entry{}, errBeyondMaxOffset
	}
	return entry{volume: volume, hasRequest: true, request: r}, nil
}

var errBeyondMaxOffset = errors.New("the request ends beyond the limit of 4 EiB")

// parser reads the lines of one format.
type parser interface {
	name() string
	// resembles reports whether a line above the trace is a request, perhaps damaged.
	resembles(line string) bool
	parse(line string) (entry, error)
}

// Reader streams the requests of one volume of a trace.
type Reader struct {
	lines   *lineReader
	parser  parser
	volumes volumeChoice
	current entry // what is left of the last line
	err     error
}

// NewReader detects the compression, encoding and format of the trace in r.
func NewReader(r io.Reader, opts Options) (*Reader, error) {
	if opts.SectorSize <= 0 {
		opts.SectorSize = DefaultSectorSize
	}
	lines, err := newLineReader(r)
	if err != nil {
		return nil, err
	}
	p, err := detect(lines, opts)
	if err != nil {
		return nil, err
	}
	if _, ok := p.(*tableParser); ok {
		opts.Volume = tableVolume(opts.Volume) // names of files and exports keep their case
	} else if _, ok := p.(*eventParser); ok {
		opts.Volume = deviceSpelling(opts.Volume)
	}
	return &Reader{lines: lines, parser: p, volumes: volumeChoice{wanted: opts.Volume}}, nil
}

// Format names the trace's format in one word, such as csv, blkparse or spc.
func (r *Reader) Format() string { return r.parser.name() }

// Loss tells whether the trace is incomplete, by the lines that have been read.
func (r *Reader) Loss() Loss { return r.lines.loss }

// Next returns the next request, or io.EOF after the last. An error is final.
func (r *Reader) Next() (Request, error) {
	for r.err == nil {
		switch {
		case r.current.flushFirst:
			r.current.flushFirst = false
			return Request{Op: Flush}, nil
		case r.current.hasRequest:
			r.current.hasRequest = false
			return r.current.request, nil
		}
		r.current, r.err = r.nextOfVolume()
	}
	return Request{}, r.err
}

// nextEntry returns the next entry that says something, of any volume.
func (r *Reader) nextEntry() (entry, int64, error) {
	for {
		l, err := r.lines.next()
		if err != nil {
			return entry{}, 0, err
		}
		e, err := r.parser.parse(l.text)
		if err != nil {
			return entry{}, 0, &LineError{Line: l.number, Err: err}
		}
		if e.flushFirst || e.hasRequest {
			return e, l.number, nil
		}
	}
}
