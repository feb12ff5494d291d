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
		got, err := c.receive(c.in[c.end:limit], isPayload)
		if err != nil {
			return err
		}
		c.end += got
	}
	return nil
}

// receiveInto fills p with payload, as far as possible without a copy.
func (c *conn) receiveInto(p []byte) error {
	done := copy(p, c.in[c.start:c.end])
	c.start += done
	for done < len(p) {
		got, err := c.receive(p[done:], true)
		if err != nil {
			return err
		}
		done += got
	}
	return nil
}

// receive reads at least one byte from the client.
func (c *conn) receive(p []byte, isPayload bool) (int, error) {
	c.flushReplies()
	if isPayload {
		c.receiving.step()
		defer c.receiving.step()
	}
	n, err := c.socket.read(p)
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
		c.finishWrite(req, data)
	}
	return err
}

// finishWrite takes the end of a write's data, which lies in c.in.
func (c *conn) finishWrite(req request, tail []byte) {
	offset, length := req.span()
	if c.export.tryWrite(tail, offset+length-int64(len(tail))) {
		c.written(req)
	} else {
		c.dispatch(req, len(tail), tail)
	}
}

// written answers a write whose data the device has taken.
func (c *conn) written(req request) {
	if req.has(nbdwire.FlagFUA) {
		c.dispatch(req, 0, nil)
	} else {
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
		var err error
		if borrowed {
			piece = l.buf[:pieceLength(offset, remaining, len(l.buf))]
			err = c.receiveInto(piece)
			c.afterLarge = true
		} else {
			piece, err = c.take(pieceLength(offset, remaining, ownPayload), true)
		}
		if err != nil {
			return err
		}
		remaining -= int64(len(piece))

		switch {
		case remaining == 0 && !borrowed:
			c.finishWrite(req, piece)
			return nil
		case remaining == 0:
			if c.export.tryWrite(piece, offset) {
				piece = nil
			}
			if piece == nil && !req.has(nbdwire.FlagFUA) {
				c.queueStatus(req, nil)
				return nil
			}
			borrowed = false // the worker gives it back
			c.spawn(req, l, piece)
			return nil
		case !c.export.tryWrite(piece, offset):
			c.flushReplies()
			if err := c.export.write(piece, offset); err != nil {
				return c.failWrite(req, int(remaining), err)
			}
		}
		offset += int64(len(piece))
	}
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
	c.workers.Go(func() {
		defer c.server.pool.giveBack(&c.account, l)
		c.execute(req, buf)
	})
}

// reserve makes room for n more bytes of replies.
func (c *conn) reserve(n int) {
	if cap(c.out)-len(c.out) < n {
		c.flushReplies()
	}
}

func (c *conn) queueStatus(req request, err error) {
	c.reserve(maxStatusSize)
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
	return true
}

func (c *conn) flushReplies() {
	if len(c.out) > 0 {
		c.send(c.out, nil)
		c.out = c.out[:0]
	}
}
