package trace

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"unicode"

	"coalesced/internal/textfile"
)

// line is a line of text, trimmed, that is neither blank, a comment nor a tool's remark.
type line struct {
	number int64
	text   string
}

// lineReader turns a saved file into lines, and can look ahead.
type lineReader struct {
	text   *bufio.Reader
	number int64
	ahead  []line // read and not yet returned
	err    error  // follows the lines in ahead
	loss   Loss
}

// foreign are files that are mistaken for a text trace, with the way out.
var foreign = []struct{ magic, advice string }{
	{"\x07\x74\x61\x65", "this is blktrace's binary output; convert it with blkparse first"},
	{"\x65\x61\x74\x07", "this is blktrace's binary output; convert it with blkparse first"},
	{"\x28\xb5\x2f\xfd", "this is a zstd file; pipe it in with `zstd -dc FILE | coalesced simulate -`"},
	{"\xfd7zXZ", "this is an xz file; pipe it in with `xz -dc FILE | coalesced simulate -`"},
	{"PK\x03\x04", "this is a zip archive or a spreadsheet; unpack it, or save it as CSV"},
}

func newLineReader(r io.Reader) (*lineReader, error) {
	raw := bufio.NewReaderSize(r, MaxLine)
	head, err := raw.Peek(8)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	for _, f := range foreign {
		if bytes.HasPrefix(head, []byte(f.magic)) {
			return nil, errors.New(f.advice)
		}
	}
	var plain io.Reader = raw
	switch {
	case bytes.HasPrefix(head, []byte("\x1f\x8b")):
		if plain, err = gzip.NewReader(raw); err != nil {
			return nil, explainCut(err)
		}
	case bytes.HasPrefix(head, []byte("BZh")):
		plain = bzip2.NewReader(raw)
	}
	text, err := textfile.NewReader(plain)
	if err != nil {
		return nil, explainCut(err)
	}
	return &lineReader{text: bufio.NewReaderSize(text, MaxLine+1)}, nil
}

func explainCut(err error) error {
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the compressed file is cut short: %w", err)
	}
	return err
}

// peek returns the line that comes after i others, or the error that comes first.
func (r *lineReader) peek(i int) (line, error) {
	for len(r.ahead) <= i {
		l, err := r.read()
		if err != nil {
			return line{}, err
		}
		r.ahead = append(r.ahead, l)
	}
	return r.ahead[i], nil
}

func (r *lineReader) next() (line, error) {
	if len(r.ahead) == 0 {
		return r.read()
	}
	l := r.ahead[0]
	r.ahead = r.ahead[1:]
	return l, nil
}

func (r *lineReader) read() (line, error) {
	for r.err == nil {
		raw, err := r.text.ReadSlice('\n')
		r.number++
		switch {
		case r.number == 1 && bytes.Contains(raw, []byte("\x00ustar")):
			err = errors.New("this is a tar archive; pipe it in with `tar -xOf FILE | coalesced simulate -`")
		case bytes.IndexByte(raw, 0) >= 0:
			err = errors.New("binary data where text should be")
		case errors.Is(err, bufio.ErrBufferFull):
			err = errors.New("longer than the limit of 64 KiB")
		}
		if err != nil && !errors.Is(err, io.EOF) {
			r.err = &LineError{Line: r.number, Err: explainCut(err)}
			break
		}
		r.err = err
		// A leading tab stays: it may end an empty first field.
		text := strings.TrimFunc(withoutInterrupts(string(raw)), func(c rune) bool { return c != '\t' && isPadding(c) })
		if content := trim(text); content != "" && !r.takeRemark(content) && !isComment(content) {
			return line{number: r.number, text: text}, nil
		}
	}
	return line{}, r.err
}

// takeRemark reports whether the present line is a tool's remark, and notes what it says.
func (r *lineReader) takeRemark(text string) bool {
	remark, loss := classifyRemark(text)
	if loss {
		if r.loss.Reports++; r.loss.Reports == 1 {
			r.loss.First, r.loss.Line = quote(text), r.number
		}
	}
	return remark
}

// errorCell is a row whose first cell a spreadsheet could not show, such as #N/A or #####.
var errorCell = regexp.MustCompile(`(?i)^#([A-Z/0]+[!?]|N/A|#+)[,;\t|]`)

// isComment also holds for the fence around a trace that was pasted from Markdown.
func isComment(text string) bool {
	return text[0] == '#' && !errorCell.MatchString(text) || strings.HasPrefix(text, "```")
}

// isPadding covers white space, the byte-order mark of a file that was
// appended to another, the zero-width space, and DOS's end-of-file mark.
func isPadding(c rune) bool {
	return unicode.IsSpace(c) || c == '\ufeff' || c == '\u200b' || c == '\x1a'
}

func splitWords(s string) []string { return strings.FieldsFunc(s, isPadding) }

func trim(s string) string { return strings.TrimFunc(s, isPadding) }
