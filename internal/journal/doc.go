// Package journal reads and writes the ring that keeps flushed pages durable
// while they stay in the buffer. docs/design/journal.md gives the reasons.
//
// The device is the file or block device that holds the journal, and the store is
// the backing store for which it holds data.
//
// A journal is a row of 4 KiB units. Numbers are little-endian, and checksums
// are CRC-32C.
//
//	+--------+--------+------------------------------------------+
//	| header | header | ring: position p is in unit 2 + p mod n  |
//	+--------+--------+------------------------------------------+
//
// The two headers are copies, rewritten one after the other. The valid one with
// the higher sequence counts. Each takes the first 512 bytes of its unit:
//
//	  0  8  "COALJRNL"
//	  8  4  version, 1
//	 12  4  checksum of bytes 16 to 511
//	 16  8  sequence
//	 24 16  the journal's identifier
//	 40  8  generation: random, or 0 after a clean stop
//	 48  8  n, the units in the ring
//	 56  8  tail: the position of the oldest record that counts
//	 64  8  the backing store's size
//	 72 32  SHA-256 of the backing store's identity
//	104  2  length of the text that follows
//	106     the start of that identity, for people
//	504  8  the most bytes that the journal has spanned, or 0 for its present size
//
// A record is one unit that describes it, then a unit for each page:
//
//	 0  4  "CREC"
//	 4  4  checksum of bytes 8 to 4095
//	 8  8  generation
//	16  8  position, which grows for as long as the generation lasts
//	24  8  the position up to which the ring had been synced
//	32  4  checksum of the page units
//	36  2  number of pages, at most 128
//	38  2  number of revocations, at most 83
//	40     16 bytes a page: its byte offset on the disk (signed: the first page
//	       may start before the disk), then its mask of valid 512-byte sectors
//	       24 bytes a revocation: offset, length, position
//
// A revocation voids the pages that start in its range and lie before its
// position. A record with no page and no revocation is a seal: it stands after
// the last record to say how far the ring was synced, until the next record
// replaces it.
//
// The first position without a valid record ends the log. That is a torn tail,
// unless a later record says that the position had been synced; then it is
// damage.
package journal
