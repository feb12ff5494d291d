package nbdserver

import (
	"time"

	"coalesced/internal/nbdwire"
)

// Command is the kind of a request. Its values run from 0 to Unknown, and are
// not the protocol's numbers.
type Command uint8

// The commands.
const (
	Read Command = iota
	Write
	Flush
	Trim
	Zero
	Cache
	BlockStatus
	// Disconnect is the flush that follows a client's leaving, clean or not.
	Disconnect
	// Unknown is any command that the server does not implement.
	Unknown
)

var commandNames = [...]string{
	Read: "read", Write: "write", Flush: "flush", Trim: "trim", Zero: "zero", Cache: "cache",
	BlockStatus: "block_status", Disconnect: "disconnect", Unknown: "unknown",
}

// String returns a lower-case name, fit for a metric's label.
func (c Command) String() string { return commandNames[min(c, Unknown)] }

var wireCommands = [...]Command{
	nbdwire.CmdRead: Read, nbdwire.CmdWrite: Write, nbdwire.CmdDisconnect: Disconnect, nbdwire.CmdFlush: Flush,
	nbdwire.CmdTrim: Trim, nbdwire.CmdCache: Cache, nbdwire.CmdZero: Zero, nbdwire.CmdBlockStatus: BlockStatus,
}

func commandOf(c nbdwire.Command) Command {
	if int(c) < len(wireCommands) {
		return wireCommands[c]
	}
	return Unknown
}

// Event describes a finished request.
type Event struct {
	Command Command
	// Offset and Length are as the client sent them. They lie inside the disk
	// unless Err is set.
	Offset, Length int64
	FUA            bool
	// Err is the device's error, or the reason for a refusal, which wraps the
	// syscall.Errno that the client is sent.
	Err error
	// Duration runs from the request's header to its reply being ready.
	Duration time.Duration
}
