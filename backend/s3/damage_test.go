package s3

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"coalesced/backend/s3/internal/object"
)

// damages are what can happen to an object, given another of the disk.
var damages = map[string]func(own, other []byte) []byte{
	"deleted":    func(_, _ []byte) []byte { return nil },
	"emptied":    func(_, _ []byte) []byte { return []byte{} },
	"cut":        func(own, _ []byte) []byte { return own[:len(own)-1] },
	"lengthened": func(own, _ []byte) []byte { return append(own, 0) },
	"replaced":   func(_, other []byte) []byte { return other },
	"bit flip":   func(own, _ []byte) []byte { own[len(own)/2] ^= 4; return own },
}

func TestADamagedObjectIsAnErrorForItsBlockAlone(t *testing.T) {
	for name, damage := range damages {
		for _, kind := range []string{"packed", "plain", "of format 1"} {
			t.Run(name+" "+kind, func(t *testing.T) {
				inBubble(t, func(t *testing.T) {
					m, want := newFullSizeMemory(t), slices.Concat(page(1), page(2), page(3))
					if kind != "packed" {
						want = noise(1, len(want))
					}
					folder := object.Family(memoryPrefix)
					if kind == "of format 1" {
						folder = memoryPrefix + "/"
						for block, digit := range "012" {
							m.set(folder+"000000000000000"+string(digit), want[block*4096:][:4096])
						}
					}
					p := m.start(Options{Size: int64(len(want)), BlockSize: 4096})
					if kind != "of format 1" {
						p.write(0, want)
					}
					must(t, p.Close())
					keys := m.keys(folder)
					m.set(keys[1], damage(m.get(keys[1]), m.get(keys[2])))

					p, got := m.start(Options{}), make([]byte, 4096)
					for block := range int64(3) {
						_, err := p.ReadAt(got, block*4096)
						if block == 1 {
							wantError(t, err, keys[1])
						} else if err != nil || !bytes.Equal(got, want[block*4096:][:4096]) {
							t.Errorf("block %d is affected: %v", block, err)
						}
					}
					if _, err := p.WriteAt([]byte{1}, 4096); !errors.Is(err, object.ErrDamaged) {
						t.Errorf("a write of part of the block: %v", err)
					}
					if p.write(1, want[4096:][:4096]); !bytes.Equal(p.contents(), want) {
						t.Error("a write of the whole block has not mended it")
					}
				})
			})
		}
	}
}

func TestADamagedPageIsAnErrorForItsBlocksAndDeletesNothing(t *testing.T) {
	for name, damage := range damages {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T) {
				m, want := newMemory(t, 1), noise(1, 16*4096)
				p := m.start(Options{Size: int64(len(want)), BlockSize: 4096, Machine: "a"})
				m.limits.changes, p.limits.changes = 0, 0
				p.write(0, want)
				must(t, p.Close())
				leaves := slices.DeleteFunc(m.keys(""), func(key string) bool { return !strings.Contains(key, "/l") })
				sound := m.get(leaves[1])
				m.set(leaves[1], damage(m.get(leaves[1]), m.get(leaves[2])))

				m.start(Options{Machine: "a"}).kill() // so that the next one sweeps
				p = m.start(Options{Machine: "a"})
				for block := range int64(16) {
					if _, err := p.ReadAt(make([]byte, 4096), block*4096); errors.Is(err, object.ErrDamaged) != (block/4 == 1) {
						t.Errorf("block %d: %v", block, err)
					}
				}
				p.write(8, want[8*4096:])
				must(t, errors.Join(p.Sync(), p.sweepNow(), p.Close()))
				if m.set(leaves[1], sound); !bytes.Equal(m.start(Options{ReadOnly: true}).contents(), want) {
					t.Error("the disk is not whole once the page is put back")
				}
			})
		})
	}
}

func TestNoChangeOfTheDescriptorGoesUnseen(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		m, key := newFullSizeMemory(t).putSample("disk-v2"), memoryPrefix+descriptorSuffix
		sound := m.get(key)
		for at := range sound {
			for _, spoilt := range [][]byte{sound[:at], slices.Concat(sound[:at], []byte{sound[at] ^ 3}, sound[at+1:])} {
				m.set(key, spoilt)
				if _, err := (&link{memory: m}).start(Options{ReadOnly: true, Machine: "a"}); err == nil {
					t.Fatalf("this was taken: %s", spoilt)
				}
			}
		}
	})
}
