package coalesce

import (
	"math/rand/v2"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"coalesced/test/faultstore"
)

const cacheTestBlock = 64 * kib

func newCacheRig(t *testing.T, opts Options) (r *rig, storeReads *atomic.Int64) {
	opts.BufferSize, opts.BlockSize = 8*cacheTestBlock, cacheTestBlock
	r, storeReads = newRig(t, 64*cacheTestBlock, opts), new(atomic.Int64)
	r.machine.SetHook(func(c faultstore.Call) error {
		if c.Kind == faultstore.Read {
			storeReads.Add(1)
		}
		return nil
	})
	return r, storeReads
}

func (r *rig) checkPage(index int64) {
	r.t.Helper()
	got := make([]byte, pageSize)
	_, err := r.ReadAt(got, index*pageSize)
	r.must(err)
	sameBytes(r.t, "a page", got, r.want[index*pageSize:][:pageSize])
}

func (r *rig) checkFirstBlock() {
	r.t.Helper()
	for index := range int64(cacheTestBlock / pageSize) {
		r.checkPage(index)
	}
}

func TestABlockIsReadTwiceAtMost(t *testing.T) {
	for want, opts := range map[int64]Options{2: {}, 16: {NoReadCache: true}} {
		r, reads := newCacheRig(t, opts)
		if r.checkFirstBlock(); reads.Swap(0) != want {
			t.Errorf("%+v: the pages of a block did not take %d reads", opts, want)
		}
		for i := range int64(16) {
			r.mustWrite(cacheTestBlock+i*1000, 512*(1+i%3)+i%2)
			r.mustWrite(2*cacheTestBlock+i*pageSize, sectorSize)
			r.must(r.Sync())
		}
		if fills := r.Stats().FillReads; fills > 2*want || fills < want {
			t.Errorf("%+v: 16 write-backs each of two blocks took %d fills", opts, fills)
		}
		r.checkStore()
	}
}

func TestACachedBlockFollowsEveryChange(t *testing.T) {
	r, _ := newCacheRig(t, Options{})
	for _, change := range []func(){
		func() { r.mustWrite(700, 9000) },
		func() { r.must(r.Zero(1024, 2*pageSize, 0)); clear(r.want[1024:][:2*pageSize]) },
		func() { r.must(r.Trim(4*pageSize, pageSize)); clear(r.want[4*pageSize:][:pageSize]) },
	} {
		r.checkFirstBlock()
		if !r.reader.Knows(0) {
			t.Fatal("the block is not cached")
		}
		change()
		r.must(r.Sync())
		r.checkFirstBlock()
		r.mustWrite(cacheTestBlock-pageSize, pageSize) // filled from the copy
		r.must(r.Sync())
		r.checkStore()
	}
}

func TestAFetchThatAChangeOvertakesIsDiscarded(t *testing.T) {
	for _, change := range []func(r *rig){
		func(r *rig) { r.mustWrite(5*pageSize, pageSize) },
		func(r *rig) { r.must(r.Zero(5*pageSize, pageSize, 0)); clear(r.want[5*pageSize:][:pageSize]) },
	} {
		inBubble(t, func(t *testing.T) {
			r, _ := newCacheRig(t, Options{})
			r.checkPage(0)
			var held atomic.Bool
			resume, done := make(chan struct{}), make(chan struct{})
			r.machine.SetAfter(func() {
				if !held.Swap(true) {
					<-resume
				}
			})
			go func() { defer close(done); r.checkPage(1) }()
			synctest.Wait()
			change(r)
			r.must(r.Sync())
			close(resume)
			<-done
			r.checkFirstBlock()
		})
	}
}

func TestABadSectorFailsOnlyTheReadsThatNeedIt(t *testing.T) {
	r, _ := newCacheRig(t, Options{})
	r.failWhile(syscall.EIO, func(c faultstore.Call) bool { return c.Kind == faultstore.Read && c.Offset < pageSize })
	for index := range int64(8) {
		r.checkPage(1 + index)
	}
	if failed := r.Stats().StoreErrors; failed != 1 {
		t.Errorf("reads of good pages met the bad one %d times, want once", failed)
	}
	_, err := r.ReadAt(make([]byte, pageSize), 0)
	wantError(t, "a read of the bad page", err, syscall.EIO)
}

func TestScatteredReadsFetchFewWholeBlocks(t *testing.T) {
	const reads, pagesPerBlock = 4000, cacheTestBlock / pageSize
	r, storeReads := newCacheRig(t, Options{})
	random := rand.New(rand.NewPCG(1, 0))
	for range reads {
		r.checkPage(random.Int64N(64 * pagesPerBlock))
	}
	misses := storeReads.Load()
	fetches := (r.Stats().StoreReadBytes/pageSize - misses) / (pagesPerBlock - 1)
	if most := 8 + (reads-misses)/4 + misses/1024; fetches == 0 || fetches > most {
		t.Errorf("%d whole blocks were fetched, want 1 to %d", fetches, most)
	}
}
