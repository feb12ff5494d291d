// Package nbdwire has the constants and message layouts of the NBD protocol,
// shared by the server, the upstream backend and the test client. The names
// follow doc/proto.md of the NBD project. All numbers are big-endian.
package nbdwire

import (
	"encoding/binary"
	"fmt"
	"io"
)

var be = binary.BigEndian

// Magic numbers of the handshake.
const (
	MagicInit        = 0x4e42444d41474943 // "NBDMAGIC"
	MagicOption      = 0x49484156454f5054 // "IHAVEOPT"
	MagicOldstyle    = 0x00420281861253
	MagicOptionReply = 0x3e889045565a9
)

// Sizes of the handshake's fixed parts, in bytes.
const (
	GreetingSize     = 18
	OptionHeaderSize = 16
	ExportPadding    = 124 // after the answer to OptExportName, unless NoZeroes
	MaxString        = 4096
)

// Handshake flags, which have the same bits for server and client.
const (
	FixedNewstyle = 1 << 0
	NoZeroes      = 1 << 1
)

// Option is the type of a client's message during the handshake.
type Option uint32

// The options.
const (
	OptExportName      Option = 1
	OptAbort           Option = 2
	OptList            Option = 3
	OptStartTLS        Option = 5
	OptInfo            Option = 6
	OptGo              Option = 7
	OptStructuredReply Option = 8
	OptListMetaContext Option = 9
	OptSetMetaContext  Option = 10
)

// ReplyType is the type of a server's answer to an option.
type ReplyType uint32

// The answers to options.
const (
	RepAck         ReplyType = 1
	RepServer      ReplyType = 2
	RepInfo        ReplyType = 3
	RepMetaContext ReplyType = 4

	repError          ReplyType = 1 << 31
	RepErrUnsupported           = repError + 1
	RepErrPolicy                = repError + 2
	RepErrInvalid               = repError + 3
	RepErrTLSRequired           = repError + 5
	RepErrUnknown               = repError + 6
	RepErrShutdown              = repError + 7
	RepErrTooBig                = repError + 9
)

// IsError reports whether the answer is a refusal, whose data is a message.
func (t ReplyType) IsError() bool { return t&repError != 0 }

// The kinds of RepInfo.
const (
	InfoExport    = 0
	InfoName      = 1
	InfoBlockSize = 3
)

// ExportFlags are the protocol's transmission flags.
type ExportFlags uint16

// What an export offers.
const (
	HasFlags     ExportFlags = 1 << 0
	ReadOnly     ExportFlags = 1 << 1
	SendFlush    ExportFlags = 1 << 2
	SendFUA      ExportFlags = 1 << 3
	SendTrim     ExportFlags = 1 << 5
	SendZeroes   ExportFlags = 1 << 6
	SendDF       ExportFlags = 1 << 7
	CanMultiConn ExportFlags = 1 << 8
	SendCache    ExportFlags = 1 << 10
	SendFastZero ExportFlags = 1 << 11
)

// AllocationContext names the metadata context that tells holes from data.
const AllocationContext = "base:allocation"

// AppendString appends s after its 32-bit length.
func AppendString(dst []byte, s string) []byte {
	return append(be.AppendUint32(dst, uint32(len(s))), s...)
}

// CutString undoes AppendString. It reports false if data is too short or the
// string is longer than the protocol allows.
func CutString(data []byte) (s string, rest []byte, ok bool) {
	if len(data) < 4 {
		return "", nil, false
	}
	n, data := be.Uint32(data), data[4:]
	if n > MaxString || int(n) > len(data) {
		return "", nil, false
	}
	return string(data[:n]), data[n:], true
}

// AppendOption appends a whole option message.
func AppendOption(dst []byte, option Option, data []byte) []byte {
	dst = be.AppendUint64(dst, MagicOption)
	dst = be.AppendUint32(dst, uint32(option))
	return append(be.AppendUint32(dst, uint32(len(data))), data...)
}

// InfoRequest returns the data of an OptInfo or OptGo.
func InfoRequest(export string, kinds ...uint16) []byte {
	data := be.AppendUint16(AppendString(nil, export), uint16(len(kinds)))
	for _, kind := range kinds {
		data = be.AppendUint16(data, kind)
	}
	return data
}

// MetaContextRequest returns the data of an OptListMetaContext or OptSetMetaContext.
func MetaContextRequest(export string, queries ...string) []byte {
	data := be.AppendUint32(AppendString(nil, export), uint32(len(queries)))
	for _, query := range queries {
		data = AppendString(data, query)
	}
	return data
}

// OptionReply is one answer to an option.
type OptionReply struct {
	Option Option
	Type   ReplyType
	Data   []byte
}

// Append appends the reply as it is sent.
func (r OptionReply) Append(dst []byte) []byte {
	dst = be.AppendUint64(dst, MagicOptionReply)
	dst = be.AppendUint32(dst, uint32(r.Option))
	dst = be.AppendUint32(dst, uint32(r.Type))
	return append(be.AppendUint32(dst, uint32(len(r.Data))), r.Data...)
}

// ReadOptionReplies reads the answers to option, up to and including the final
// one, which is RepAck or an error. It reads nothing beyond them.
func ReadOptionReplies(r io.Reader, option Option) ([]OptionReply, error) {
	const maxReplies, maxData = 64, 4 * MaxString
	var replies []OptionReply
	for range maxReplies {
		var header [20]byte
		if _, err := io.ReadFull(r, header[:]); err != nil {
			return nil, err
		}
		length := be.Uint32(header[16:])
		if be.Uint64(header[:]) != MagicOptionReply || Option(be.Uint32(header[8:])) != option || length > maxData {
			return nil, fmt.Errorf("malformed answer to option %d: %x", option, header)
		}
		reply := OptionReply{option, ReplyType(be.Uint32(header[12:])), make([]byte, length)}
		if _, err := io.ReadFull(r, reply.Data); err != nil {
			return nil, err
		}
		replies = append(replies, reply)
		if reply.Type == RepAck || reply.Type.IsError() {
			return replies, nil
		}
	}
	return nil, fmt.Errorf("more than %d answers to option %d", maxReplies, option)
}
