package s3

import (
	"bytes"
	"errors"
	"testing"
	"testing/synctest"

	"coalesced/backend/s3/internal/bucket"
	"coalesced/backend/s3/internal/object"
	"coalesced/coalesce"
)

func TestAStartTakesTheSameRequestsHoweverManyObjectsThereAre(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		for _, blocks := range []int{0, 1000, 5000} {
			m := newFullSizeMemory(t)
			p := m.start(Options{Size: 1 << 30, BlockSize: 4096, Machine: "a"})
			p.write(0, bytes.Repeat(page(1), blocks))
			must(t, p.Sync())
			p.kill()
			p = m.start(Options{Machine: "a"})
			if synctest.Wait(); p.link.Counts() != (bucket.Counts{Get: 1, Put: 1}) {
				t.Errorf("with %d objects a start took %+v, besides its probe", blocks, p.link.Counts())
			}
		}
	})
}

func TestAFlushTakesAPutForEachBlockAndOneMore(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		p := newFullSizeMemory(t).start(Options{Size: 1 << 30})
		disk, err := coalesce.Open(t.Context(), p.Store, coalesce.Options{})
		must(t, err)
		for _, blocks := range []int64{1, 2, 50, 1} {
			before := p.link.Counts().Put
			for block := range blocks {
				_, err = disk.WriteAt(noise(byte(blocks), 4096), block*3*p.blockSize)
				must(t, err)
			}
			if must(t, errors.Join(disk.Sync(), disk.Sync(), disk.Drain(t.Context()))); p.link.Counts().Put-before != blocks+1 {
				t.Errorf("a flush of %d blocks took %d PUTs", blocks, p.link.Counts().Put-before)
			}
		}
		must(t, disk.Close())
	})
}

func TestABlockIsCompressedIfThatSavesAnEighth(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		const size = 64 << 10
		for zeroes, packed := range map[int]bool{0: false, size / 10: false, size / 6: true, size - 1: true} {
			m, want := newFullSizeMemory(t), append(noise(1, size-zeroes), make([]byte, zeroes)...)
			p := m.start(Options{Size: size, BlockSize: size})
			p.write(0, want)
			if stored := m.get(m.keys(object.Family(memoryPrefix))[0]); (len(stored) < size) != packed || !bytes.Equal(p.contents(), want) {
				t.Errorf("a block with %d zeroes is stored in %d bytes, or reads wrong", zeroes, len(stored))
			}
		}
	})
}
