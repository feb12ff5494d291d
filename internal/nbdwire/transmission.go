package nbdwire

import (
	"fmt"
	"io"
	"syscall"
)

// Magic numbers of the transmission phase.
const (
	MagicRequest     = 0x25609513
	MagicSimpleReply = 0x67446698
	MagicChunk       = 0x668e33ef
)

// Sizes in the transmission phase, in bytes.
const (
	RequestSize     = 28
	SimpleReplySize = 16
	ChunkHeaderSize = 20
	// MaxPayload is the largest read or write that any server should accept.
	MaxPayload = 32 << 20
)

// Command is the type of a request.
type Command uint16

// The commands.
const (
	CmdRead Command = iota
	CmdWrite
	CmdDisconnect
	CmdFlush
	CmdTrim
	CmdCache
	CmdZero
	CmdBlockStatus
)

// Flags qualify a request.
type Flags uint16

// The command flags.
const (
	FlagFUA Flags = 1 << iota
	FlagNoHole
	FlagDontFragment
	FlagOneExtent
	FlagFastZero
)

// Errno is an error code on the wire.
type Errno uint32

// The error codes.
const (
	EPERM     Errno = 1
	EIO       Errno = 5
	ENOMEM    Errno = 12
	EINVAL    Errno = 22
	ENOSPC    Errno = 28
	EOVERFLOW Errno = 75
	ENOTSUP   Errno = 95
	ESHUTDOWN Errno = 108
)

var systemErrors = map[Errno]syscall.Errno{
	EPERM: syscall.EPERM, EIO: syscall.EIO, ENOMEM: syscall.ENOMEM, ENOSPC: syscall.ENOSPC,
	EOVERFLOW: syscall.EOVERFLOW, ENOTSUP: syscall.ENOTSUP, ESHUTDOWN: syscall.ESHUTDOWN,
}

// Err returns the system's error for e: nil for 0, and EINVAL for an unknown code.
func (e Errno) Err() error {
	if e == 0 {
		return nil
	}
	if errno, ok := systemErrors[e]; ok {
		return errno
	}
	return syscall.EINVAL
}

// Request is the header of a request. Length bytes follow it for CmdWrite.
type Request struct {
	Flags   Flags
	Command Command
	Cookie  uint64
	Offset  uint64
	Length  uint32
}

// Append appends the request as it is sent.
func (r Request) Append(dst []byte) []byte {
	dst = be.AppendUint32(dst, MagicRequest)
	dst = be.AppendUint16(dst, uint16(r.Flags))
	dst = be.AppendUint16(dst, uint16(r.Command))
	dst = be.AppendUint64(dst, r.Cookie)
	dst = be.AppendUint64(dst, r.Offset)
	return be.AppendUint32(dst, r.Length)
}

// ParseRequest decodes the first RequestSize bytes of b, and reports whether
// they begin with the magic number.
func ParseRequest(b []byte) (Request, bool) {
	_ = b[RequestSize-1]
	return Request{
		Flags:   Flags(be.Uint16(b[4:])),
		Command: Command(be.Uint16(b[6:])),
		Cookie:  be.Uint64(b[8:]),
		Offset:  be.Uint64(b[16:]),
		Length:  be.Uint32(b[24:]),
	}, be.Uint32(b) == MagicRequest
}

// ChunkType says what a chunk of a structured reply holds.
type ChunkType uint16

// The chunk types.
const (
	ChunkNone        ChunkType = 0
	ChunkData        ChunkType = 1
	ChunkHole        ChunkType = 2
	ChunkBlockStatus ChunkType = 5
	ChunkError       ChunkType = 1<<15 + 1
)

// IsError reports whether the chunk starts with an error code and a message.
func (t ChunkType) IsError() bool { return t&(1<<15) != 0 }

// The flags of an extent in AllocationContext.
const (
	StateHole = 1 << 0
	StateZero = 1 << 1
)

const chunkDone = 1 << 0

// AppendSimpleReply appends the header of a simple reply.
func AppendSimpleReply(dst []byte, cookie uint64, code Errno) []byte {
	dst = be.AppendUint32(dst, MagicSimpleReply)
	return be.AppendUint64(be.AppendUint32(dst, uint32(code)), cookie)
}

// AppendChunk appends the header of a chunk with length bytes of payload.
func AppendChunk(dst []byte, cookie uint64, kind ChunkType, length int, done bool) []byte {
	var flags uint16
	if done {
		flags = chunkDone
	}
	dst = be.AppendUint16(be.AppendUint32(dst, MagicChunk), flags)
	dst = be.AppendUint64(be.AppendUint16(dst, uint16(kind)), cookie)
	return be.AppendUint32(dst, uint32(length))
}

// AppendErrorChunk appends a whole, final ChunkError.
func AppendErrorChunk(dst []byte, cookie uint64, code Errno, message string) []byte {
	dst = AppendChunk(dst, cookie, ChunkError, 6+len(message), true)
	dst = be.AppendUint16(be.AppendUint32(dst, uint32(code)), uint16(len(message)))
	return append(dst, message...)
}

// ParseErrorChunk decodes the payload of any error chunk, and reports whether
// it is well formed.
func ParseErrorChunk(payload []byte) (code Errno, message string, ok bool) {
	if len(payload) < 6 {
		return 0, "", false
	}
	code, end := Errno(be.Uint32(payload)), 6+int(be.Uint16(payload[4:]))
	if code == 0 || end > len(payload) {
		return 0, "", false
	}
	return code, string(payload[6:end]), true
}

// ReplyHeader is the header of a simple reply or of a chunk.
type ReplyHeader struct {
	Cookie     uint64
	Structured bool
	Done       bool      // nothing more comes for Cookie
	Code       Errno     // of a simple reply
	Type       ChunkType // of a chunk
	Length     uint32    // of a chunk's payload
}

// ReadReplyHeader reads one header and nothing beyond it.
func ReadReplyHeader(r io.Reader) (ReplyHeader, error) {
	var b [ChunkHeaderSize]byte
	if _, err := io.ReadFull(r, b[:SimpleReplySize]); err != nil {
		return ReplyHeader{}, err
	}
	cookie := be.Uint64(b[8:])
	switch magic := be.Uint32(b[:]); magic {
	case MagicSimpleReply:
		return ReplyHeader{Cookie: cookie, Done: true, Code: Errno(be.Uint32(b[4:]))}, nil
	case MagicChunk:
		_, err := io.ReadFull(r, b[SimpleReplySize:])
		return ReplyHeader{
			Cookie: cookie, Structured: true, Done: be.Uint16(b[4:])&chunkDone != 0,
			Type: ChunkType(be.Uint16(b[6:])), Length: be.Uint32(b[16:]),
		}, err
	default:
		return ReplyHeader{}, fmt.Errorf("a reply starts with %#x, which is no magic number", magic)
	}
}
