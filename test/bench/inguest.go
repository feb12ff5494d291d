package main

import (
	"errors"
	"maps"
	"os"
	"slices"
	"strconv"
	"syscall"

	"coalesced/internal/aligned"
	"coalesced/internal/trace"
	"coalesced/test/tracefile"
)

// inGuest is the part of a RAID row that raid.sh runs on a block device:
//
//	play TRACE DEVICE          sends the trace's requests, checks its reads, and flushes
//	check TRACE DEVICE OFFSET  wants every page that play wrote, from OFFSET on
func inGuest(args []string) error {
	play, check := len(args) == 3 && args[0] == "play", len(args) == 4 && args[0] == "check"
	if !play && !check {
		return errors.New("usage: bench in-guest play TRACE DEVICE | check TRACE DEVICE OFFSET")
	}
	requests, err := tracefile.Read(args[1])
	if err != nil {
		return err
	}
	for i, r := range requests {
		// dm-writecache takes nothing smaller than a page.
		within := r.Offset % pageSize
		requests[i].Offset, requests[i].Length = r.Offset-within, (within+r.Length+pageSize-1)/pageSize*pageSize
	}
	if play {
		return playDirect(args[2], requests)
	}
	offset, err := strconv.ParseInt(args[3], 10, 64)
	if err != nil {
		return err
	}
	return checkDirect(args[2], offset, requests)
}

// playDirect keeps up to slowDepth requests in flight. One waits for those that
// it conflicts with, a flush waits for all, and nothing starts during a flush or FUA write.
func playDirect(path string, requests []trace.Request) error {
	plain, err := os.OpenFile(path, os.O_RDWR|syscall.O_DIRECT, 0)
	if err != nil {
		return err
	}
	defer func() { _ = plain.Close() }()
	fua, err := os.OpenFile(path, os.O_WRONLY|syscall.O_DIRECT|syscall.O_DSYNC, 0)
	if err != nil {
		return err
	}
	defer func() { _ = fua.Close() }()

	m := newModel()
	p := &player{model: m, slots: make([]slot, slowDepth), replies: make(chan reply, slowDepth)}
	for _, r := range slices.Concat(requests, flushOnly) {
		span := trace.Request{Op: r.Op, Offset: r.Offset, Length: r.Length}
		if err := p.awaitRoom(span); err != nil {
			return err
		}
		cookie := p.freeSlot(span)
		s := &p.slots[cookie]
		if int64(len(s.data)) < r.Length {
			s.data = aligned.Bytes(int(r.Length))
		}
		data := s.data[:r.Length]
		switch s.answer = nil; {
		case r.Op == trace.Read:
			s.busy, s.request, s.answer = true, span, data
			go func() {
				_, err := plain.ReadAt(data, r.Offset)
				p.replies <- reply{uint64(cookie), err}
			}()
		case r.Op == trace.Flush:
			err = plain.Sync()
		case r.Op != trace.Write:
			err = errors.New("the trace may hold only reads, writes and flushes")
		case r.FUA:
			m.write(data, r.Offset)
			_, err = fua.WriteAt(data, r.Offset)
		default:
			m.write(data, r.Offset)
			s.busy, s.request = true, span
			go func() {
				_, err := plain.WriteAt(data, r.Offset)
				p.replies <- reply{uint64(cookie), err}
			}()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func checkDirect(path string, offset int64, requests []trace.Request) error {
	m := newModel()
	for _, r := range requests {
		if r.Op == trace.Write {
			m.record(r.Offset, r.Length)
		}
	}
	disk, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECT, 0)
	if err != nil {
		return err
	}
	defer func() { _ = disk.Close() }()
	// Short gaps are read along: that saves requests, and they must still be zeroes.
	const longestGap, longestRead = 32 << 10, 1 << 20
	buffer := aligned.Bytes(longestRead)
	for pages := slices.Sorted(maps.Keys(m.pages)); len(pages) > 0; {
		n := 1
		for n < len(pages) && pages[n]-pages[n-1] <= longestGap && pages[n]-pages[0] < longestRead {
			n++
		}
		data := buffer[:pages[n-1]+pageSize-pages[0]]
		if _, err := disk.ReadAt(data, offset+pages[0]); err != nil {
			return err
		}
		if err := m.verify(data, pages[0]); err != nil {
			return err
		}
		pages = pages[n:]
	}
	return nil
}
