package scheduler_test

import (
	"fmt"
	"log"

	"coalesced/scheduler"
)

// A journal in block 0 is written over and over while a file streams past. The
// scheduler keeps the journal's page, and writes the file's blocks once complete.
func Example() {
	const k, blockPages = 16, 4
	s, err := scheduler.New(scheduler.Default, scheduler.Config{Pages: k, BlockPages: blockPages, Seed: 1})
	if err != nil {
		log.Fatal(err)
	}

	held, pages := map[int64]map[int]bool{}, 0
	write := func(block int64, page int) {
		if held[block] == nil {
			held[block] = map[int]bool{}
		}
		overwrite := held[block][page]
		if !overwrite {
			held[block][page] = true
			pages++
		}
		s.Add(scheduler.Write{Block: block, Page: page, Overwrite: overwrite})
		for pages > k || s.Ready() {
			victim, _ := s.Evict()
			fmt.Printf("write block %d with %d pages\n", victim, len(held[victim]))
			pages -= len(held[victim])
			delete(held, victim)
		}
	}

	for page := blockPages; page < 7*blockPages; page++ {
		write(int64(page/blockPages), page%blockPages)
		write(0, 0)
	}
	// Output:
	// write block 2 with 4 pages
	// write block 1 with 4 pages
	// write block 5 with 4 pages
}
