package nbdclient

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"syscall"

	"golang.org/x/sync/errgroup"

	"coalesced/internal/aligned"
	"coalesced/internal/nbdwire"
)

const (
	// depth is how many pieces of one call are in flight.
	depth = 16
	// longestRange and longestZero limit requests without a
	// payload. A server may zero by writing, and has to answer within the timeout.
	longestRange = 1 << 30
	longestZero  = 64 << 20
)

func (c *Client) checkRange(offset, length int64) error {
	if offset < 0 || length < 0 || length > c.size-offset {
		return fmt.Errorf("%d bytes at offset %d are not within %d bytes: %w", length, offset, c.size, syscall.EINVAL)
	}
	return nil
}

// change runs apply alone among the changes that share a minimum block with it.
// Otherwise one's read-modify-write could undo another.
func (c *Client) change(op string, offset, length int64, apply func() error) error {
	if c.link.opts.ReadOnly {
		return c.wrap(op, syscall.EROFS)
	}
	if err := c.checkRange(offset, length); err != nil || length == 0 {
		return c.wrap(op, err)
	}
	block := c.link.terms.minBlock
	defer c.changing.Unlock(c.changing.Lock(aligned.Down(offset, block), aligned.Up(offset+length, block)))
	return c.wrap(op, c.ledger.record(apply))
}

// wholeBlocks returns the minimum blocks inside a range. What lies before them,
// and what lies after, is each within one block.
func (c *Client) wholeBlocks(offset, length int64) (from, to int64) {
	block := c.link.terms.minBlock
	from = min(aligned.Up(offset, block), offset+length)
	return from, max(from, aligned.Down(offset+length, block))
}

func (c *Client) request(command nbdwire.Command, flags nbdwire.Flags, from, to int64, data []byte) error {
	_, err := c.link.do(nbdwire.Request{Command: command, Flags: flags, Offset: uint64(from), Length: uint32(to - from)}, data)
	return err
}

// inPieces calls send for each piece of a range, several at once.
func inPieces(from, to, longest int64, send func(from, to int64) error) error {
	if from == to {
		return nil
	}
	if to-from <= longest {
		return send(from, to)
	}
	group, failed := errgroup.WithContext(context.Background())
	group.SetLimit(depth)
	for at := from; at < to && failed.Err() == nil; at += longest {
		group.Go(func() error { return send(at, min(at+longest, to)) })
	}
	return group.Wait()
}

// transfer reads or writes p.
func (c *Client) transfer(command nbdwire.Command, p []byte, offset int64) error {
	from, to := c.wholeBlocks(offset, int64(len(p)))
	if err := c.transferPart(command, p[:from-offset], offset); err != nil {
		return err
	}
	err := inPieces(from, to, c.link.terms.maxPayload, func(from, to int64) error {
		return c.request(command, 0, from, to, p[from-offset:to-offset])
	})
	if err != nil {
		return err
	}
	return c.transferPart(command, p[to-offset:], to)
}

// transferPart reads or writes a part of one minimum block.
//
// After a lost connection, the rest of the block may come back without its
// unflushed changes, and is written back so. That is harmless: the next Sync
// reports the loss, and the caller's repeat waits for this change's lock.
func (c *Client) transferPart(command nbdwire.Command, p []byte, offset int64) error {
	if len(p) == 0 {
		return nil
	}
	size := c.link.terms.minBlock
	block, start := make([]byte, size), aligned.Down(offset, size)
	if err := c.request(nbdwire.CmdRead, 0, start, start+size, block); err != nil {
		return err
	}
	if command == nbdwire.CmdRead {
		copy(p, block[offset-start:])
		return nil
	}
	copy(block[offset-start:], p)
	return c.request(nbdwire.CmdWrite, 0, start, start+size, block)
}

func (c *Client) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, c.wrap("read", c.checkRange(offset, int64(len(p))))
	}
	offset = min(offset, c.size)
	n := int(min(int64(len(p)), c.size-offset))
	if err := c.transfer(nbdwire.CmdRead, p[:n], offset); err != nil {
		return 0, c.wrap("read", err)
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (c *Client) WriteAt(p []byte, offset int64) (int, error) {
	err := c.change("write", offset, int64(len(p)), func() error { return c.transfer(nbdwire.CmdWrite, p, offset) })
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

// WriteDurably takes only what fits one request.
func (c *Client) WriteDurably(p []byte, offset int64) error {
	length := int64(len(p))
	if from, to := c.wholeBlocks(offset, length); to-from != length || length > c.link.terms.maxPayload {
		return errors.ErrUnsupported
	}
	c.syncing.Lock()
	defer c.syncing.Unlock()
	return c.change("write", offset, length, func() error {
		err := c.request(nbdwire.CmdWrite, nbdwire.FlagFUA, offset, offset+length, p)
		if err != nil && err != errors.ErrUnsupported { //nolint:errorlint // a server's ENOTSUP may be a failed flush
			c.ledger.recordMishap()
		}
		return err
	})
}

// tooLong reports whether a command without payload may have been refused for
// being longer than the server's largest payload.
func (c *Client) tooLong(length int64, err error) bool {
	return length > c.link.terms.maxPayload && (errors.Is(err, syscall.EOVERFLOW) || errors.Is(err, syscall.EINVAL))
}

// effect sends a command without payload, in smaller pieces if it is too long.
func (c *Client) effect(command nbdwire.Command, flags nbdwire.Flags, from, to, longest int64) error {
	return inPieces(from, to, longest, func(from, to int64) error {
		err := c.request(command, flags, from, to, nil)
		if c.tooLong(to-from, err) {
			return c.effect(command, flags, from, to, c.link.terms.maxPayload)
		}
		return err
	})
}

// Trim releases the server's whole blocks within the range.
func (c *Client) Trim(offset, length int64) error {
	return c.change("trim", offset, length, func() error {
		from, to := c.wholeBlocks(offset, length)
		return c.effect(nbdwire.CmdTrim, 0, from, to, longestRange)
	})
}

// Zero takes FlagNoHole and FlagFastZero.
func (c *Client) Zero(offset, length int64, flags nbdwire.Flags) error {
	return c.change("zero", offset, length, func() error {
		from, to := c.wholeBlocks(offset, length)
		var err error
		if flags&nbdwire.FlagFastZero != 0 {
			err = c.zeroFast(flags, from, to)
		} else if err = c.effect(nbdwire.CmdZero, flags, from, to, longestZero); errors.Is(err, errors.ErrUnsupported) {
			err = c.writeZeroes(from, to)
		}
		if err == nil {
			err = c.writeZeroes(offset, from)
		}
		if err == nil {
			err = c.writeZeroes(to, offset+length)
		}
		return err
	})
}

// zeroFast sends one request or none, since the refusal of a second would come
// after a change.
func (c *Client) zeroFast(flags nbdwire.Flags, from, to int64) error {
	if from == to || to-from > math.MaxUint32 {
		return errors.ErrUnsupported
	}
	err := c.request(nbdwire.CmdZero, flags, from, to, nil)
	if c.tooLong(to-from, err) {
		return errors.ErrUnsupported
	}
	return err
}

// writeZeroes takes whole minimum blocks, or a part of one.
func (c *Client) writeZeroes(from, to int64) error {
	return inPieces(from, to, int64(len(aligned.Zeroes())), func(from, to int64) error {
		return c.transfer(nbdwire.CmdWrite, aligned.Zeroes()[:to-from], from)
	})
}

// Extent is a run of bytes, as block status describes it.
type Extent struct {
	Length     int64
	Hole, Zero bool
}

func (c *Client) Extents(offset, length int64) ([]Extent, error) {
	if err := c.checkRange(offset, length); err != nil {
		return nil, c.wrap("map", err)
	}
	if length == 0 {
		return nil, c.wrap("map", fmt.Errorf("the range is empty: %w", syscall.EINVAL))
	}
	block, end := c.link.terms.minBlock, offset+length
	at := aligned.Down(offset, block)
	span := min(aligned.Up(end, block)-at, longestRange)
	req := nbdwire.Request{Command: nbdwire.CmdBlockStatus, Offset: uint64(at), Length: uint32(span)}
	reported, err := c.link.do(req, nil)
	if c.tooLong(span, err) {
		req.Length = uint32(c.link.terms.maxPayload)
		reported, err = c.link.do(req, nil)
	}
	if err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return nil, c.wrap("map", err)
	}
	var extents []Extent
	for _, extent := range reported {
		from := max(at, offset)
		at += extent.Length
		if extent.Length = min(at, end) - from; extent.Length > 0 {
			extents = append(extents, extent)
		}
	}
	if len(extents) == 0 {
		return []Extent{{Length: length}}, nil
	}
	return extents, nil
}

// Prefetch fails only for a fault of the storage or the link. A server may decline
// the hint, with EINVAL above all.
func (c *Client) Prefetch(offset, length int64) error {
	if err := c.checkRange(offset, length); err != nil {
		return c.wrap("prefetch", err)
	}
	from, to := c.wholeBlocks(offset, length)
	err := c.effect(nbdwire.CmdCache, 0, from, to, c.link.terms.maxPayload)
	if errors.Is(err, syscall.EIO) || errors.Is(err, fs.ErrClosed) {
		return c.wrap("prefetch", err)
	}
	return nil
}
