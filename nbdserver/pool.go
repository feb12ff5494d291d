package nbdserver

import (
	"bytes"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"
)

// poolUnit is the grain of the pool: small enough that poolRequests small
// requests leave half of it free.
const poolUnit = poolBytes / poolRequests / 2

// pool lends out the payload memory and the goroutines that connections share.
type pool struct {
	memory []byte

	mu       sync.Mutex
	returned sync.Cond                  // a loan came back
	used     [poolBytes / poolUnit]byte // 1 for each unit on loan
	loans    int
	ranShort bool // since the last call of shortage
}

// account is what one connection has borrowed. The pool's lock guards it.
type account struct{ loans, units int }

// loan is the right to run one request on a goroutine of its own, with buf.
type loan struct {
	buf   []byte // page-aligned
	first int    // unit
}

var freeUnits [shareBytes / poolUnit]byte

// mapMemory returns page-aligned memory that the garbage collector does not
// count, and so does not double.
func mapMemory(size int) ([]byte, error) {
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, fmt.Errorf("allocating %d bytes for requests: %w", size, err)
	}
	return memory, nil
}

func newPool() (*pool, error) {
	memory, err := mapMemory(poolBytes)
	if err != nil {
		return nil, err
	}
	p := &pool{memory: memory}
	p.returned.L = &p.mu
	return p, nil
}

func unitsFor(size int) int { return (size + poolUnit - 1) / poolUnit }

// borrow lends size bytes, at most shareBytes. If wait is set it waits for the
// account's own loans to come back, but it never waits for another's.
func (p *pool) borrow(a *account, size int, wait bool) (loan, bool) {
	units := unitsFor(size)
	p.mu.Lock()
	defer p.mu.Unlock()
	for {
		if a.loans < shareCount && a.units+units <= len(freeUnits) {
			// The lowest fit keeps the rest of the pool from becoming resident.
			if first := bytes.Index(p.used[:], freeUnits[:units]); first >= 0 && p.loans < poolRequests {
				for i := range units {
					p.used[first+i] = 1
				}
				p.loans++
				a.loans++
				a.units += units
				return loan{p.memory[first*poolUnit:][:size:size], first}, true
			}
			p.ranShort = true
		}
		if !wait || a.loans == 0 {
			return loan{}, false
		}
		p.returned.Wait()
	}
}

func (p *pool) giveBack(a *account, l loan) {
	units := unitsFor(len(l.buf))
	p.mu.Lock()
	defer p.mu.Unlock()
	clear(p.used[l.first:][:units])
	p.loans--
	a.loans--
	a.units -= units
	p.returned.Broadcast()
}

func (p *pool) owes(a *account) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return a.loans > 0
}

// shortage reports whether, since the last call, a connection was denied what
// its share allows.
func (p *pool) shortage() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	short := p.ranShort
	p.ranShort = false
	return short
}
