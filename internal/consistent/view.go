package consistent

import (
	"coalesced/backend"
	"coalesced/internal/evidence"
)

// Over returns the view of a store for the layers above it. That is a backend.StateKeeper, and
// a backend.DurableWriter if the store is.
func (k *Keeper) Over(store evidence.Store) evidence.Store {
	if writer, ok := store.(backend.DurableWriter); ok {
		return durableView{view{store, k}, writer}
	}
	return view{store, k}
}

type view struct {
	evidence.Store
	*Keeper
}

func (v view) WriteAt(p []byte, offset int64) (int, error) {
	v.enter()
	defer v.leave()
	return v.Store.WriteAt(p, offset)
}

func (v view) Trim(offset, length int64) error {
	v.enter()
	defer v.leave()
	return v.Store.Trim(offset, length)
}

func (v view) Zero(offset, length int64, flags backend.ZeroFlags) error {
	v.enter()
	defer v.leave()
	return v.Store.Zero(offset, length, flags)
}

type durableView struct {
	view
	writer backend.DurableWriter
}

func (v durableView) WriteDurably(p []byte, offset int64) error {
	v.enter()
	defer v.leave()
	return v.writer.WriteDurably(p, offset)
}
