// Package attach makes a daemon's disk a block device of this host, through the
// kernel's nbd driver, in such a way that the device outlives the daemon. While
// there is none its requests wait, and the next one takes them over.
//
// The work is split between two processes. The daemon holds an [Attachment],
// and never touches the device. A short-lived [Step], which the daemon or its
// service manager runs, does that. There are two reasons:
//
//   - Only the step needs CAP_SYS_ADMIN and netlink.
//   - A thread that waits for the device cannot be killed. In the daemon it would
//     keep the files open after a SIGKILL, and so wait for itself for good.
//
// They talk over a Unix socket. On each connection the daemon sends an offer, as
// JSON. If the step answers with wordLink, the connection goes on as NBD, and the
// step gives it to the kernel.
package attach
