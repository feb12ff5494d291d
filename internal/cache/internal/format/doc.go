// Package format lays out a cache device. docs/design/cache-device.md gives the reasons.
//
// Numbers are little-endian, and checksums are CRC-32C.
//
//	+--------+--------+--------------------------+--------------------+
//	| header | header | ring of n records        | slots, 4 KiB each  |
//	+--------+--------+--------------------------+--------------------+
//	0        4096     8192                       the next 4 KiB border
//
// The two headers are copies, rewritten one after the other. The valid one with the
// higher sequence counts. Bytes 512 to 1023 belong to package stamp.
//
//	  0  8  "COALCACH"
//	  8  4  version, 1
//	 12  4  checksum of bytes 16 to 511
//	 16  8  sequence
//	 24 16  the cache's identifier
//	 40  8  generation: random; the records of any other do not count
//	 48  8  the bytes that the cache spans
//	 56  8  a position up to which the ring has been synced
//	 64  8  the backing store's size
//	 72 32  SHA-256 of the backing store's identity
//	104  4  number of slots
//	108  4  size of a record
//	112  4  batch: the most records written between two syncs
//	116  2  phase: page p starts at byte 4096p - phase of the disk
//	118  1  state: 0 stopped, 1 in use, 2 given up
//	120  2  length of the text that follows
//	122     the start of the store's identity, for people
//
// The index has an entry for each slot:
//
//	 0  6  page
//	 6  1  valid: the mask of the sectors that the slot holds
//	 7  1  lost: the mask of the sectors whose newest data cannot be read
//	 8  4  checksum of the page's number (8), valid (1) and the slot (4096)
//	12  1  kind: 0 free, 1 dirty, 2 clean, 3 zeroes
//
// An entry for zeroes leaves its slot unused. It has the number of pages in place of
// the checksum, and valid is 1 if they must stay allocated. A dirty page within them
// lies over the zeroes, and a clean one does not count.
//
// The record at position p is the ring's p mod n. It lists edits of the index, and then
// a stretch of the index as it is after them. Each stretch begins where the one before
// ended, and takes at least half of the record. So the latest records always hold the
// whole index, and n is as many as that can take, plus two batches.
//
//	 0  4  "CIDX"
//	 4  4  checksum of the rest of the record
//	 8  8  generation
//	16  8  position, from 0, when every slot is free
//	24  8  the position up to which the ring had been synced
//	32  8  when the oldest unwritten change was made, in Unix nanoseconds, or 0
//	40  4  checksum of the record before
//	44  4  random for each start
//	48  4  the first slot of the stretch, which goes on from the last slot to slot 0
//	52  2  entries in the stretch
//	54  2  number of edits
//	56     21 bytes an edit: a slot, its entry, and a slot that is freed with it, or
//	       2^32-1. The top bit of the first slot says that it has new dirty data.
//	       Then the stretch.
//
// From the highest position that is said to be synced, the log ends before the first
// record that is missing, does not follow the one before, or has new dirty data that
// fails its checksum. A record that is missing earlier, and is still needed, is damage.
package format
