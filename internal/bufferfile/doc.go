// Package bufferfile keeps a buffer in a shared mapping of a file, where it outlives
// a crash of the process. docs/design/buffer-file.md gives the format and the reasons.
//
//   - While a file is live, the disk is its store, with the kept erasures and then the
//     described frames laid over it. That holds between any two instructions.
//   - A described frame never changes. Its successor is described before it is vacated.
//   - The header changes by one write within one page, and all else by aligned words.
//   - A file is locked by the process that uses it.
//   - A file that holds data is removed only at the admin's word.
//
// A File's evidence and ring may be set beside any other call. Nothing else is safe for
// concurrent use, unless it says so.
package bufferfile
