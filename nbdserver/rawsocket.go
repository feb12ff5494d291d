package nbdserver

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxParts is the most slices in one read: as pages, more than a socket holds by default.
const maxParts = 64

func vector(p []byte) unix.Iovec {
	v := unix.Iovec{Base: unsafe.SliceData(p)}
	v.SetLen(len(p))
	return v
}

// rawSocket moves bytes with system calls that the Go runtime is not told of.
// They never block, since the runtime's poller still does the waiting. An
// ordinary call would wake the runtime's monitor thread after each idle moment,
// which is once a request.
//
// The state of each transfer is kept here, so that none allocates.
type rawSocket struct {
	conn syscall.RawConn

	into     []unix.Iovec
	received int
	readErr  syscall.Errno
	receive  func(fd uintptr) bool

	queued int32
	count  func(fd uintptr)

	head, body []byte
	sendErr    syscall.Errno
	transmit   func(fd uintptr) bool
}

// newRawSocket returns nil unless conn is a plain socket.
func newRawSocket(conn net.Conn) *rawSocket {
	var err error
	r := &rawSocket{}
	switch conn := conn.(type) {
	case *net.UnixConn:
		r.conn, err = conn.SyscallConn()
	case *net.TCPConn:
		r.conn, err = conn.SyscallConn()
	}
	if r.conn == nil || err != nil {
		return nil
	}
	r.receive, r.count, r.transmit = r.tryReceive, r.countQueued, r.tryTransmit
	return r
}

func (r *rawSocket) read(parts [][]byte) (int, error) {
	r.into = r.into[:0]
	for _, part := range parts[:min(len(parts), maxParts)] {
		r.into = append(r.into, vector(part))
	}
	switch err := r.conn.Read(r.receive); {
	case err != nil:
		return 0, err
	case r.readErr != 0:
		return 0, os.NewSyscallError("recvmsg", r.readErr)
	case r.received == 0:
		return 0, io.EOF
	}
	return r.received, nil
}

// tryReceive reports false to wait until the socket is readable.
func (r *rawSocket) tryReceive(fd uintptr) bool {
	message := unix.Msghdr{Iov: &r.into[0]}
	message.SetIovlen(len(r.into))
	n, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, fd, uintptr(unsafe.Pointer(&message)), unix.MSG_DONTWAIT)
	r.received, r.readErr = int(n), errno
	return errno != unix.EAGAIN
}

// hasInput reports whether a read would return data.
func (r *rawSocket) hasInput() bool {
	return r.conn.Control(r.count) == nil && r.queued > 0
}

func (r *rawSocket) countQueued(fd uintptr) {
	r.queued = 0
	_, _, _ = unix.RawSyscall(unix.SYS_IOCTL, fd, unix.SIOCINQ, uintptr(unsafe.Pointer(&r.queued)))
}

func (r *rawSocket) send(head, body []byte) error {
	r.head, r.body, r.sendErr = head, body, 0
	if err := r.conn.Write(r.transmit); err != nil || r.sendErr == 0 {
		return err
	}
	return os.NewSyscallError("sendmsg", r.sendErr)
}

// tryTransmit reports false to wait until the socket is writable.
func (r *rawSocket) tryTransmit(fd uintptr) bool {
	for len(r.head)+len(r.body) > 0 {
		parts := [2]unix.Iovec{vector(r.head), vector(r.body)}
		message := unix.Msghdr{Iov: &parts[0], Iovlen: 2}
		n, _, errno := unix.RawSyscall(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&message)), unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
		if errno == unix.EAGAIN {
			return false
		} else if errno != 0 {
			r.sendErr = errno
			break
		}
		ofHead := min(int(n), len(r.head))
		r.head, r.body = r.head[ofHead:], r.body[int(n)-ofHead:]
	}
	return true
}
