package nbdserver

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// pauseTime is lengthened by the thread's timer slack, 50 µs by default.
	pauseTime = 10 * time.Microsecond
	// leastBatch is the fewest requests that are worth a pause.
	leastBatch = 4
	// trialInterval is the number of requests between pauses that do not pay.
	trialInterval = 512
	maxCredit     = 8
)

// pacer decides when to pause after sending replies, so that requests gather. A
// client with a deep queue otherwise wakes the server for each request, which
// costs both more than the request does.
//
// A pause pays only if the client goes on sending meanwhile. That shows in more
// requests arriving while all the gathered ones are still unanswered.
type pacer struct {
	batch      int // requests since the replies last went out
	credit     int // pauses go on while there is some
	untilTrial int
}

// worthPausing is called before the batch's replies go out.
func (p *pacer) worthPausing(hasInput func() bool) bool {
	batch := p.batch
	p.batch = 0
	switch {
	case p.credit == 0:
		if p.untilTrial = max(p.untilTrial-batch, 0); p.untilTrial == 0 && batch > 1 {
			p.credit, p.untilTrial = 1, trialInterval
		}
	case batch >= leastBatch && hasInput():
		p.credit = min(p.credit+1, maxCredit)
	default:
		p.credit = max(p.credit-2, 0)
	}
	return p.credit > 0
}

// pause keeps its processor: the runtime's timers round up to a millisecond.
func pause() {
	length := unix.NsecToTimespec(pauseTime.Nanoseconds())
	_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&length)), 0, 0)
}
