// Package online holds the rules that choose a full write buffer's next block
// without knowing the future. It does no I/O, reads no clock and starts no
// goroutine: equal calls with an equal seed give equal answers.
//
// An item is one written page, its colour is its block, and the buffer holds k
// pages. Writing a block costs one operation and frees all its pages. The caller
// owns the pages, and tells a [Scheduler] about each that comes or goes.
//
// The default rule is that of Adamaszek, Czumaj, Englert and Räcke, "Optimal
// Online Buffer Scheduling for Block Devices" (STOC 2012), in three layers:
//
//   - a solver keeps a fractional schedule, by the online primal-dual method;
//   - randomized rounding samples one real strategy from that;
//   - each flush of that strategy makes a block due and earns a credit. A full
//     buffer writes the block that a learned forecast expects least from: a due
//     one, or another for a credit.
//
// Its expected operations are within O(log log k) of the best offline schedule
// in which every write takes a slot. Overwrites that take none, and operations
// that the caller forces, are outside that bound. It spreads its work over the
// calls, so that none takes long however large k is. docs/design/algorithm.md has more.
//
// [New] also gives the classic rules.
//
// Evict forgets the block that it returns, so do not Drop it too. Evict on a
// buffer that is not full may have to choose a block that is not due, with no credit.
package online
