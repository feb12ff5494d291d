package nbdserver

import (
	"errors"
	"fmt"
	"io"

	"coalesced/internal/nbdwire"
)

// This file is the reading goroutine. Its rule: flushReplies comes before
// anything that may block.

var errCutShort = errors.New("the connection ended in the middle of a write")

// readRequests returns nil after a clean disconnect.
func (c *conn) readRequests() error {
	for c.cause.Load() == nil {
		b, err := c.take(nbdwire.RequestSize, false)
		if err != nil {
			return err
		}
		header, ok := nbdwire.ParseRequest(b)
		if !ok {
			return fmt.Errorf("a request starts with %#x, which is not the magic number", b[:4])
		}
		if header.Command == nbdwire.CmdDisconnect {
			return nil
		}
		if err := c.handle(c.stamp(header)); err != nil {
			return err
		}
	}
	return c.explain(nil)
}

// handle's error ends the connection.
func (c *conn) handle(req request) error {
	refused := c.export.check(req, c.terms)
	switch {
	case refused != nil && req.Command == nbdwire.CmdWrite:
		if req.Length > maxSkippedPayload {
			c.conclude(req, errTooLarge)
			return fmt.Errorf("it sent a write of %d bytes: %w", req.Length, errTooLarge)
		}
		return c.failWrite(req, int(req.Length), refused)
	case refused != nil || req.Length == 0 && req.Command != nbdwire.CmdFlush:
		c.queueStatus(req, refused)
	case req.Command == nbdwire.CmdWrite && req.Length <= ownPayload:
		return c.smallWrite(req)
	case req.Command == nbdwire.CmdWrite:
		return c.largeWrite(req)
	case req.Command == nbdwire.CmdRead:
		if req.Length > ownPayload || !c.queueRead(req) {
			c.dispatch(req, min(int(req.Length), maxPiece), nil)
		}
	case req.Command == nbdwire.CmdBlockStatus:
		c.dispatch(req, blockStatusSize, nil)
	default:
		c.dispatch(req, 0, nil)
	}
	return nil
}

// take returns the next n bytes, at most ownPayload, valid until the next call.
func (c *conn) take(n int, isPayload bool) ([]byte, error) {
	if c.end-c.start < n {
		if err := c.fill(n, isPayload); err != nil {
			return nil, err
		}
	}
	c.start += n
	return c.in[c.start-n : c.start : c.start], nil
}

func (c *conn) fill(n int, isPayload bool) error {
	if c.start == c.end || c.start+n > len(c.in) {
		c.start, c.end = 0, copy(c.in, c.in[c.start:c.end])
	}
	limit := len(c.in)
	if c.afterLarge {
		// Another is likely, and what is read here would have to be copied.
		limit, c.afterLarge = c.start+n, false
	}
	for c.end-c.start < n {
		got, err := c.receive([][]byte{c.in[c.end:limit]}, isPayload)
		if err != nil {
			return err
		}
		c.end += got
	}
	return nil
}

// receiveInto fills parts with payload, as far as possible without a copy. It
// uses up the list.
func (c *conn) receiveInto(parts [][]byte) (err error) {
	c.afterLarge = true
	for got := 0; err == nil; {
		for ; len(parts) > 0 && got >= len(parts[0]); parts = parts[1:] {
			got -= len(parts[0])
		}
		if len(parts) == 0 {
			break
		}
		if parts[0] = parts[0][got:]; c.start < c.end {
			got = copy(parts[0], c.in[c.start:c.end])
			c.start += got
		} else {
			got, err = c.receive(parts, true)
		}
	}
	return err
}

// receive reads at least one byte from the client. The first part is not empty.
func (c *conn) receive(parts [][]byte, isPayload bool) (int, error) {
	pausing := c.pacer.batch > 0 && c.socket.raw != nil && c.pacer.worthPausing(c.socket.raw.hasInput)
	c.flushReplies()
	if pausing {
		pause()
	}
	if isPayload {
		c.receiving.step()
		defer c.receiving.step()
	}
	n, err := c.socket.read(parts)
	switch {
	case n > 0 || err == nil:
		return n, nil
	case c.server.closing.Load():
		return 0, errShutdown
	case isPayload && errors.Is(err, io.EOF):
		return 0, errCutShort
	}
	return 0, err
}

// failWrite skips the rest of a write's payload and answers with cause.
func (c *conn) failWrite(req request, remaining int, cause error) error {
	for ; remaining > 0; remaining -= ownPayload {
		if _, err := c.take(min(remaining, ownPayload), true); err != nil {
			return err
		}
	}
	c.queueStatus(req, cause)
	return nil
}

func (c *conn) smallWrite(req request) error {
	data, err := c.take(int(req.Length), true)
	if err == nil {
		offset, _ := req.span()
		c.finishWrite(req, data, c.export.tryWrite(data, offset))
	}
	return err
}

// finishWrite goes on with a write whose last data lies in c.in, and has been
// offered to the device.
func (c *conn) finishWrite(req request, tail []byte, taken bool) {
	switch {
	case !taken:
		c.dispatch(req, len(tail), tail)
	case req.has(nbdwire.FlagFUA):
		c.dispatch(req, 0, nil)
	default:
		c.queueStatus(req, nil)
	}
}

// largeWrite receives a write into borrowed memory, or failing that through
// c.in. All pieces but the last are written here and in order: no other request
// can arrive before they have.
func (c *conn) largeWrite(req request) error {
	offset, remaining := req.span()
	l, borrowed := c.borrow(min(int(remaining), maxPiece))
	defer func() {
		if borrowed {
			c.server.pool.giveBack(&c.account, l)
		}
	}()
	for {
		var piece []byte
		var taken bool
		var err error
		if borrowed {
			piece = l.buf[:pieceLength(offset, remaining, len(l.buf))]
			taken, err = c.receivePiece(piece, offset)
		} else if piece, err = c.take(pieceLength(offset, remaining, ownPayload), true); err == nil {
			taken = c.export.tryWrite(piece, offset)
		}
		if err != nil {
			return err
		}
		remaining -= int64(len(piece))

		switch {
		case remaining == 0 && !borrowed:
			c.finishWrite(req, piece, taken)
			return nil
		case remaining == 0 && taken && !req.has(nbdwire.FlagFUA):
			c.queueStatus(req, nil)
			return nil
		case remaining == 0:
			if taken {
				piece = nil
			}
			borrowed = false // the worker gives it back
			c.spawn(req, l, piece)
			return nil
		case !taken:
			c.flushReplies()
			if err := c.export.write(piece, offset); err != nil {
				return c.failWrite(req, int(remaining), err)
			}
		}
		offset += int64(len(piece))
	}
}

// receivePiece offers the next len(p) bytes of payload to the device. Unless it
// takes them, they are then in p.
func (c *conn) receivePiece(p []byte, offset int64) (taken bool, err error) {
	if c.export.direct == nil {
		err = c.receiveInto([][]byte{p})
		return err == nil && c.export.tryWrite(p, offset), err
	}
	if c.receiver == nil {
		c.receiver = c.receiveInto
	}
	return c.export.direct.TryWriteFrom(p, offset, c.receiver)
}

func (c *conn) borrow(size int) (loan, bool) {
	if l, ok := c.server.pool.borrow(&c.account, size, false); ok {
		return l, true
	}
	c.flushReplies()
	return c.server.pool.borrow(&c.account, size, true)
}

// dispatch runs a request that may block and needs size bytes, which for a
// write are a copy of tail. If other connections hold the whole pool, it runs
// here, in the connection's own buffers.
func (c *conn) dispatch(req request, size int, tail []byte) {
	l, borrowed := c.borrow(size)
	switch {
	case borrowed:
		copy(l.buf, tail)
		c.spawn(req, l, l.buf)
	case req.Command == nbdwire.CmdWrite:
		c.execute(req, tail)
	default:
		c.execute(req, c.out[:ownPayload]) // borrow left it empty
	}
}

func (c *conn) spawn(req request, l loan, buf []byte) {
	if req.isChange() {
		c.changers.Add(1)
	}
	c.workers.Go(func() {
		growStack(0)
		defer c.server.pool.giveBack(&c.account, l)
		if !req.isChange() {
			c.execute(req, buf)
			return
		}
		err := c.export.apply(req, buf)
		c.endChange()
		c.acknowledge(req, err)
	})
}

// growStack has a new goroutine's stack copied once, while it is empty. Left to grow under a
// device's calls, it is copied with all their frames, which makes an uncached read dearer.
//
//go:noinline
func growStack(i int) byte {
	var room [4 << 10]byte
	return room[i]
}

// reserve makes room for n more bytes of replies.
func (c *conn) reserve(n int) {
	if cap(c.out)-len(c.out) < n {
		c.flushReplies()
	}
}

func (c *conn) queueStatus(req request, err error) {
	c.reserve(maxStatusSize)
	c.pacer.batch++
	c.out = c.appendStatus(c.out, req, err)
}

// queueRead answers a read from the device's memory, if it can.
func (c *conn) queueRead(req request) bool {
	offset, length := req.span()
	c.reserve(maxDataHeaderSize + int(length))
	out := c.appendDataHeader(c.out, req, offset, int(length), true)
	end := len(out) + int(length)
	if !c.export.tryRead(out[len(out):end:end], offset) {
		return false
	}
	c.conclude(req, nil)
	c.out = out[:end]
	c.pacer.batch++
	return true
}

func (c *conn) flushReplies() {
	if len(c.out) > 0 {
		c.send(c.out, nil)
		c.out = c.out[:0]
	}
}
