// Package s3 keeps a disk in an object store that speaks the S3 protocol.
//
// Each write of a block of s3://BUCKET/PREFIX makes a new object, and a map says which
// object holds each block. Only the descriptor, PREFIX.coalesced, ever changes. It names
// the disk's one writer, and the maps of its states: the working one, the last consistent
// one, and the snapshots. A disk of format 1, or of nbdkit's S3 plugin, is upgraded by the
// first Start that may write.
//
// The endpoint, the region and the credentials come from the environment and the
// profile, as for Amazon's own tools. No error or log line holds them.
//
// A request may arrive at any time after it was sent, and more than once, even if
// its sender has been killed or replaced. docs/design/object-format.md says how that is
// made harmless, and docs/object-store.md where the limits are.
package s3
