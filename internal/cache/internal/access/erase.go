package access

import (
	"context"

	"coalesced/internal/address"
	"coalesced/internal/aligned"
	"coalesced/internal/cache/internal/format"
	"coalesced/internal/cache/internal/holdings"
)

// The most that one erasure covers, where the store is quick to do it and where it is not.
const quickErasure, slowErasure = format.MaxZeroPages / 2 * address.PageSize, 64 << 20

// Trim erases whole pages, as far as there is room to remember that.
func (a *Access) Trim(s address.Span, kind holdings.Kind) error {
	return a.erase(s, kind, quickErasure, func(address.Span) error { return a.refusal() })
}

// Zero writes what is not whole pages, and what there is no room to remember.
func (a *Access) Zero(s address.Span, kind holdings.Kind) error {
	body, size := a.Layout.InwardTo(address.PageSize, s), int64(slowErasure)
	if a.config.QuickZeroes {
		size = quickErasure
	}
	if err := a.erase(body, kind, size, a.writeZeroes); err != nil {
		return err
	}
	if err := a.writeZeroes(address.Span{From: s.From, To: body.From}); err != nil {
		return err
	}
	return a.writeZeroes(address.Span{From: body.To, To: s.To})
}

func (a *Access) writeZeroes(s address.Span) error {
	for piece := range s.Pieces(window) {
		if err := a.Write(aligned.Zeroes()[:piece.Len()], piece); err != nil {
			return err
		}
	}
	return nil
}

func (a *Access) erase(s address.Span, kind holdings.Kind, size int64, instead func(address.Span) error) (err error) {
	for piece := range s.Pieces(size) {
		if a.roomToErase() {
			err = a.erasePiece(piece, kind)
		} else {
			err = instead(piece)
		}
		if a.queue.Changed(); err != nil {
			break
		}
	}
	return err
}

// roomToErase waits, unless that could take hours.
func (a *Access) roomToErase() bool {
	for patience := a.queue.Patience(); a.queue.ErasureLoad() >= 1 && a.refusal() == nil; {
		if a.Holding() || a.queue.Stall() > 0 || a.queue.Await(context.Background(), &patience) != nil {
			return false
		}
	}
	return true
}

func (a *Access) erasePiece(s address.Span, kind holdings.Kind) error {
	defer a.claim(s)()
	if err := a.refusal(); err != nil {
		return err
	}
	slot := format.None
	if kind != holdings.Hint {
		taken, err := a.room(1, true)
		if err != nil {
			return err
		}
		slot = taken[0]
	}
	a.spoil(s)
	return a.Erase(s, kind, slot)
}
