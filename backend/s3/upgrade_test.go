package s3

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// sample returns a folder of testdata by the ends of its keys.
func sample(t *testing.T, name string) objects {
	t.Helper()
	all, folder := objects{}, os.DirFS(filepath.Join("testdata", name))
	must(t, fs.WalkDir(folder, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		key := "/" + path
		if path == "descriptor.json" {
			key = descriptorSuffix
		} else if strings.Contains(path, "/") {
			key = descriptorSuffix + "-" + path
		}
		all[key], err = fs.ReadFile(folder, path)
		return err
	}))
	return all
}

func (r *rig) putSample(name string) {
	r.t.Helper()
	for key, data := range sample(r.t, name) {
		r.putObject(r.prefix+key, data)
	}
}

func (m *memory) putSample(name string) *memory {
	m.t.Helper()
	for key, data := range sample(m.t, name) {
		m.set(memoryPrefix+key, data)
	}
	return m
}

func page(b byte) []byte { return bytes.Repeat([]byte{b}, 4096) }

// version1 is what the sample disk-v1 holds, whose writer was killed. Block 0 is declared,
// block 1 was being erased, block 2 arrived too late for its hole, and block 3 filled its own.
func version1() []byte {
	return slices.Concat(page('a'), page(0), page(0), page('d'), make([]byte, 4*4096))
}

func TestVersion1IsReadAndUpgraded(t *testing.T) {
	r := newRig(t)
	r.putSample("disk-v1")
	descriptor := string(sample(t, "disk-v1")[descriptorSuffix])
	for want, text := range map[string]string{
		"has version 3":    strings.Replace(descriptor, `"version":1`, `"version":3`, 1),
		"checksum":         strings.Replace(descriptor, `"version":1`, `"version":2`, 1),
		"damaged, or no":   descriptor[:40],
		"not possible":     strings.Replace(descriptor, `"block_size":4096`, `"block_size":0`, 1),
		"outside the disk": strings.Replace(descriptor, `"to":4`, `"to":99`, 1),
	} {
		r.putObject(r.prefix+descriptorSuffix, []byte(text))
		_, err := r.try(Options{Size: testSize, Machine: "a"})
		r.wantError(err, want)
	}
	r.putObject(r.prefix+descriptorSuffix, []byte(descriptor))
	_, err := r.try(Options{})
	r.wantError(err, `in use by "first" since 2026-01-02T03:04:05Z`)

	unstarted, err := r.openWith(r.newProxy().URL, r.uri(), Options{Machine: "a"})
	r.must(err)
	writer{Store: unstarted, rig: r}.wantBytes(version1(), 0)
	w := r.start(Options{Machine: "a", ReadOnly: true})
	if w.wantBytes(version1(), 0); w.proxy.TakeCounts().Puts != 0 {
		t.Error("a read-only start has written")
	}

	w = r.start(Options{Machine: "a"})
	w.wantBytes(version1(), 0)
	if string(w.Note()) != `{"in_use":false}` || !strings.HasPrefix(w.Identity(), "s3:id=00112233445566ff:s3://") {
		t.Errorf("note %s, identity %s", w.Note(), w.Identity())
	}
	w.fill(0, 1)
	r.must(w.Close())
	r.start(Options{ReadOnly: true, Snapshot: beforeUpgrade}).wantBytes(version1(), 0)
	r.must(r.snapshots().Delete(t.Context(), beforeUpgrade))
	if left, _ := r.server.Keys(r.prefix + "/"); len(left) > 0 {
		t.Errorf("the old objects %q outlast their snapshot", left)
	}
	r.start(Options{}).wantBytes(slices.Concat(filled(1), version1()[testBlock:]), 0)
}

// oldDisks make a disk to be upgraded, and return what it holds.
var oldDisks = map[string]func(*memory) []byte{
	"crashed": func(m *memory) []byte { m.putSample("disk-v1"); return version1() },
	"stopped": func(m *memory) []byte {
		m.putSample("disk-v1-stopped")
		return slices.Concat(page('a'), page(0), page('c'), page('d'), page('e'), page(0), page(0), page('h'))
	},
	"of nbdkit": func(m *memory) (disk []byte) {
		for block := range byte(8) {
			if disk = append(disk, page(block)...); block > 0 {
				m.set(fmt.Sprintf("%s/%016x", memoryPrefix, block), page(block))
			}
		}
		return disk
	},
}

// The upgrade is killed as it sends each of its requests, and so is the next one. Those
// requests arrive at any time afterwards.
func TestAnUpgradeMayBeKilledAtEachStep(t *testing.T) {
	for name, make := range oldDisks {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T) {
				origin := newMemory(t, 1)
				want, opts := make(origin), Options{Size: 8 * 4096, Machine: "a"}
				killed := func(m *memory, step int) bool {
					p, err := (&link{memory: m, lives: step}).start(opts)
					p.kill()
					return err != nil
				}
				kills := 0
				for first, more := 1, true; more; first++ {
					once := origin.fork()
					more = killed(once, first)
					for second, more := 1, true; more; second++ {
						m := once.fork()
						more = killed(m, second)
						kills++
						m.finishUpgrade(opts, want, origin.objects)
					}
				}
				if t.Logf("%d pairs of kills", kills); kills < 30 {
					t.Error("that is too few")
				}
			})
		})
	}
}

func (m *memory) finishUpgrade(opts Options, want []byte, before objects) {
	t := m.t
	t.Helper()
	p, err := (&link{memory: m}).start(opts)
	if err != nil && strings.Contains(err.Error(), "just now") { // a killed start's claim has arrived meanwhile
		m.deliverAll()
		p = m.start(opts)
	} else {
		must(t, err)
	}
	if m.deliverAll(); !bytes.Equal(p.contents(), want) {
		t.Fatal("the upgraded disk differs")
	}
	p.write(3, page('x'))
	must(t, p.Close())
	for key, data := range before {
		if !strings.HasSuffix(key, descriptorSuffix) && !bytes.Equal(m.get(key), data) {
			t.Fatalf("%s has been changed", key)
		}
	}
	if !bytes.Equal(m.start(Options{ReadOnly: true, Snapshot: beforeUpgrade}).contents(), want) {
		t.Fatal("the snapshot differs")
	}
	if !m.descriptor().Snapshots[0].Moment.IsZero() {
		t.Fatal("the snapshot has a moment, though it may need a journal")
	}
	snapshots, err := (&link{memory: m}).snapshots()
	must(t, errors.Join(err, snapshots.Delete(t.Context(), beforeUpgrade)))
	m.wantTidy()
	if !bytes.Equal(m.start(Options{ReadOnly: true}).contents(), slices.Concat(want[:3*4096], page('x'), want[4*4096:])) {
		t.Fatal("the disk has changed with the end of its snapshot")
	}
}

func TestTheLateRequestsOfFormat1ChangeNothing(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		m := newMemory(t, 1).putSample("disk-v1")
		p := m.start(Options{TakeOver: "aabbccddeeff0011"})
		for _, block := range []int{0, 1, 2, 4} { // declared, or in a hole
			m.set(fmt.Sprintf("%s/%016x", memoryPrefix, block), page('z'))
		}
		m.set(fmt.Sprintf("%s/%016x", memoryPrefix, 3), nil)
		if !bytes.Equal(p.contents(), version1()) {
			t.Error("the disk has changed")
		}
	})
}

// Its blocks may be of different ages, so only who has the journal can call it consistent.
func TestAnUpgradedDiskHasNoConsistentStateUntilItIsTold(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		m := newMemory(t, 1).putSample("disk-v1")
		p := m.start(Options{Machine: "a"})
		p.SyncWorkingOnly(true)
		p.write(1, page('b'))
		must(t, p.Sync())
		_, err := p.Snapshots().Create(t.Context(), "early")
		wantError(t, err, "no consistent state yet")
		must(t, p.RecordConsistent(t.Context(), time.Now()))
		if moment, current := p.LastConsistent(); !moment.Equal(time.Now()) || !current {
			t.Errorf("the state is of %v, and current: %t", moment, current)
		}
	})
}

// The sample has pages, changes and all three kinds of state.
func TestVersion2IsRead(t *testing.T) {
	inBubble(t, func(t *testing.T) {
		m := newFullSizeMemory(t).putSample("disk-v2")
		named := slices.Concat(page('p'), noise(1, 4096), page(0), page('q'), page('q'), page('q'), page(0), page(0))
		consistent := slices.Concat(named[:7*4096], page('r'))
		for snapshot, want := range map[string][]byte{"named": named, "": slices.Concat(page(0), consistent[4096:])} {
			if got := m.start(Options{ReadOnly: true, Machine: "a", Snapshot: snapshot}).contents(); !bytes.Equal(got, want) {
				t.Errorf("the state %q differs", snapshot)
			}
		}
		if !bytes.Equal(m.goBack(), consistent) {
			t.Error("the consistent state differs")
		}
	})
}
