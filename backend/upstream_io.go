package backend

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"syscall"

	"golang.org/x/sync/errgroup"

	"coalesced/internal/nbdwire"
)

const (
	// upstreamDepth is how many pieces of one call are in flight.
	upstreamDepth = 16
	// upstreamLongestRange and upstreamLongestZero limit requests without a
	// payload. A server may zero by writing, and has to answer within the timeout.
	upstreamLongestRange = 1 << 30
	upstreamLongestZero  = 64 << 20
)

func (u *Upstream) checkRange(offset, length int64) error {
	if offset < 0 || length < 0 || length > u.size-offset {
		return fmt.Errorf("%d bytes at offset %d are not within %d bytes: %w", length, offset, u.size, syscall.EINVAL)
	}
	return nil
}

// change runs apply alone among the changes that share a minimum block with it.
// Otherwise one's read-modify-write could undo another.
func (u *Upstream) change(op string, offset, length int64, apply func() error) error {
	if u.link.opts.ReadOnly {
		return u.wrap(op, syscall.EROFS)
	}
	if err := u.checkRange(offset, length); err != nil || length == 0 {
		return u.wrap(op, err)
	}
	block := u.link.terms.minBlock
	defer u.changing.unlock(u.changing.lock(roundDown(offset, block), roundUp(offset+length, block)))
	return u.wrap(op, u.ledger.record(apply))
}

// wholeBlocks returns the minimum blocks inside a range. What lies before them,
// and what lies after, is each within one block.
func (u *Upstream) wholeBlocks(offset, length int64) (from, to int64) {
	block := u.link.terms.minBlock
	from = min(roundUp(offset, block), offset+length)
	return from, max(from, roundDown(offset+length, block))
}

func (u *Upstream) request(command nbdwire.Command, flags nbdwire.Flags, from, to int64, data []byte) error {
	_, err := u.link.do(nbdwire.Request{Command: command, Flags: flags, Offset: uint64(from), Length: uint32(to - from)}, data)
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
	group.SetLimit(upstreamDepth)
	for at := from; at < to && failed.Err() == nil; at += longest {
		group.Go(func() error { return send(at, min(at+longest, to)) })
	}
	return group.Wait()
}

// transfer reads or writes p.
func (u *Upstream) transfer(command nbdwire.Command, p []byte, offset int64) error {
	from, to := u.wholeBlocks(offset, int64(len(p)))
	if err := u.transferPart(command, p[:from-offset], offset); err != nil {
		return err
	}
	err := inPieces(from, to, u.link.terms.maxPayload, func(from, to int64) error {
		return u.request(command, 0, from, to, p[from-offset:to-offset])
	})
	if err != nil {
		return err
	}
	return u.transferPart(command, p[to-offset:], to)
}

// transferPart reads or writes a part of one minimum block.
//
// After a lost connection, the rest of the block may come back without its
// unflushed changes, and is written back so. That is harmless: the next Sync
// reports the loss, and the caller's repeat waits for this change's lock.
func (u *Upstream) transferPart(command nbdwire.Command, p []byte, offset int64) error {
	if len(p) == 0 {
		return nil
	}
	size := u.link.terms.minBlock
	block, start := make([]byte, size), roundDown(offset, size)
	if err := u.request(nbdwire.CmdRead, 0, start, start+size, block); err != nil {
		return err
	}
	if command == nbdwire.CmdRead {
		copy(p, block[offset-start:])
		return nil
	}
	copy(block[offset-start:], p)
	return u.request(nbdwire.CmdWrite, 0, start, start+size, block)
}

// ReadAt implements io.ReaderAt.
func (u *Upstream) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, u.wrap("read", u.checkRange(offset, int64(len(p))))
	}
	offset = min(offset, u.size)
	n := int(min(int64(len(p)), u.size-offset))
	if err := u.transfer(nbdwire.CmdRead, p[:n], offset); err != nil {
		return 0, u.wrap("read", err)
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// WriteAt implements io.WriterAt. It does not grow the export, and after an
// error the range may hold any mix of old and new.
func (u *Upstream) WriteAt(p []byte, offset int64) (int, error) {
	err := u.change("write", offset, int64(len(p)), func() error { return u.transfer(nbdwire.CmdWrite, p, offset) })
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

// tooLong reports whether a command without payload may have been refused for
// being longer than the server's largest payload.
func (u *Upstream) tooLong(length int64, err error) bool {
	return length > u.link.terms.maxPayload && (errors.Is(err, syscall.EOVERFLOW) || errors.Is(err, syscall.EINVAL))
}

// effect sends a command without payload, in smaller pieces if it is too long.
func (u *Upstream) effect(command nbdwire.Command, flags nbdwire.Flags, from, to, longest int64) error {
	return inPieces(from, to, longest, func(from, to int64) error {
		err := u.request(command, flags, from, to, nil)
		if u.tooLong(to-from, err) {
			return u.effect(command, flags, from, to, u.link.terms.maxPayload)
		}
		return err
	})
}

// Trim implements Trimmer, for the server's whole blocks within the range.
func (u *Upstream) Trim(offset, length int64) error {
	return u.change("trim", offset, length, func() error {
		from, to := u.wholeBlocks(offset, length)
		return u.effect(nbdwire.CmdTrim, 0, from, to, upstreamLongestRange)
	})
}

// Zero implements Zeroer. A server that cannot zero is sent the zeroes.
func (u *Upstream) Zero(offset, length int64, flags ZeroFlags) error {
	return u.change("zero", offset, length, func() error {
		var wire nbdwire.Flags
		if flags&ZeroNoHole != 0 {
			wire = nbdwire.FlagNoHole
		}
		from, to := u.wholeBlocks(offset, length)
		var err error
		if flags&ZeroFast != 0 {
			err = u.zeroFast(wire, from, to)
		} else if err = u.effect(nbdwire.CmdZero, wire, from, to, upstreamLongestZero); errors.Is(err, errors.ErrUnsupported) {
			err = u.writeZeroes(from, to)
		}
		if err == nil {
			err = u.writeZeroes(offset, from)
		}
		if err == nil {
			err = u.writeZeroes(to, offset+length)
		}
		return err
	})
}

// zeroFast sends one request or none, since the refusal of a second would come
// after a change.
func (u *Upstream) zeroFast(flags nbdwire.Flags, from, to int64) error {
	if from == to || to-from > math.MaxUint32 {
		return errors.ErrUnsupported
	}
	err := u.request(nbdwire.CmdZero, flags|nbdwire.FlagFastZero, from, to, nil)
	if u.tooLong(to-from, err) {
		return errors.ErrUnsupported
	}
	return err
}

// writeZeroes takes whole minimum blocks, or a part of one.
func (u *Upstream) writeZeroes(from, to int64) error {
	return inPieces(from, to, int64(len(zeroFill())), func(from, to int64) error {
		return u.transfer(nbdwire.CmdWrite, zeroFill()[:to-from], from)
	})
}

// Extents implements Mapper. Without the server's help, everything is data.
func (u *Upstream) Extents(offset, length int64) ([]Extent, error) {
	if err := u.checkRange(offset, length); err != nil {
		return nil, u.wrap("map", err)
	}
	if length == 0 {
		return nil, u.wrap("map", fmt.Errorf("the range is empty: %w", syscall.EINVAL))
	}
	block, end := u.link.terms.minBlock, offset+length
	at := roundDown(offset, block)
	span := min(roundUp(end, block)-at, upstreamLongestRange)
	req := nbdwire.Request{Command: nbdwire.CmdBlockStatus, Offset: uint64(at), Length: uint32(span)}
	reported, err := u.link.do(req, nil)
	if u.tooLong(span, err) {
		req.Length = uint32(u.link.terms.maxPayload)
		reported, err = u.link.do(req, nil)
	}
	if err != nil && !errors.Is(err, errors.ErrUnsupported) {
		return nil, u.wrap("map", err)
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

// Prefetch implements Prefetcher, and does nothing if the server has no cache.
func (u *Upstream) Prefetch(offset, length int64) error {
	err := u.checkRange(offset, length)
	if err == nil {
		from, to := u.wholeBlocks(offset, length)
		err = u.effect(nbdwire.CmdCache, 0, from, to, u.link.terms.maxPayload)
	}
	if errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return u.wrap("prefetch", err)
}
