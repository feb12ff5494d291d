// Package textfile decodes text files as editors, shells and spreadsheets save them.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

// NewReader returns r's text as UTF-8 with no byte-order mark and with every
// line ending (CRLF, CR or LF) as LF. UTF-16 and UTF-32 are known by their
// mark or, without one, by the zero bytes of a first character below U+0100.
// Any other bytes pass unchanged, valid UTF-8 or not.
func NewReader(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(r)
	head, err := buffered.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	var text io.Reader = buffered
	if enc := detect(head); enc != nil {
		text = enc.NewDecoder().Reader(buffered)
	} else if bytes.HasPrefix(head, []byte(utf8Mark)) {
		_, _ = buffered.Discard(len(utf8Mark)) // already peeked
	}
	return transform.NewReader(text, &lineEndings{}), nil
}

// Decode is NewReader for a whole file.
func Decode(data []byte) ([]byte, error) {
	r, err := NewReader(bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}

const utf8Mark = "\xef\xbb\xbf"

// detect returns the wide encoding that head begins, or nil for none.
func detect(head []byte) encoding.Encoding {
	begins := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	var zeroes []byte // '0' for each zero byte, 'x' for any other
	for _, b := range head {
		if b == 0 {
			zeroes = append(zeroes, '0')
		} else {
			zeroes = append(zeroes, 'x')
		}
	}
	switch {
	case begins("\xff\xfe\x00\x00"), string(zeroes) == "x000":
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case begins("\x00\x00\xfe\xff"), string(zeroes) == "000x":
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case begins("\xff\xfe"), bytes.HasPrefix(zeroes, []byte("x0")):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case begins("\xfe\xff"), bytes.HasPrefix(zeroes, []byte("0x")):
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	return nil
}

// lineEndings turns a run of CRs before an LF, or a lone CR, into one LF.
// Windows text mode writes CR CR LF when a program already wrote CR LF.
type lineEndings struct {
	returns int // CRs read and not yet translated
}

func (l *lineEndings) Reset() { l.returns = 0 }

func (l *lineEndings) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	for read < len(src) || (atEOF && l.returns > 0) {
		rest := src[read:]
		switch {
		case len(rest) > 0 && rest[0] == '\r':
			l.returns++
			read++
		case written == len(dst):
			return written, read, transform.ErrShortDst
		case l.returns > 0 && (len(rest) == 0 || rest[0] != '\n'):
			l.returns--
			dst[written] = '\n'
			written++
		default:
			l.returns = 0
			plain, _, _ := bytes.Cut(rest, []byte{'\r'})
			n := copy(dst[written:], plain)
			written += n
			read += n
		}
	}
	return written, read, nil
}
