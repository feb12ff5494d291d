package attach

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"time"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// From linux/nbd-netlink.h and linux/nbd.h.
const (
	familyName    = "nbd"
	familyVersion = 1

	cmdConnect     = 1
	cmdDisconnect  = 2
	cmdReconfigure = 3
	cmdStatus      = 5

	attrIndex       = 1
	attrSize        = 2
	attrSectorSize  = 3
	attrServerFlags = 5
	attrClientFlags = 6
	attrSockets     = 7
	attrDeadTimeout = 8
	attrIdentifier  = 10
	attrSocketItem  = 1
	attrSocketFD    = 1
	attrDeviceInUse = 2

	flagDisconnectOnClose = 1 << 1
)

// patience is how long a request waits for the next daemon before it fails. It is
// meant to outlast any drain, recovery or repair.
const patience = 24 * time.Hour

// driver is the kernel's nbd driver, over generic netlink.
type driver struct {
	conn   *genetlink.Conn
	family uint16
}

func checkPrivilege() error {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	if err == nil && sets[0].Effective&(1<<unix.CAP_SYS_ADMIN) == 0 {
		return errPrivilege
	}
	return nil
}

var errPrivilege = errors.New("attaching and detaching need the host's CAP_SYS_ADMIN: run this as root, or use the coalesced@.service that comes with this release")

// openDriver loads the module if it has to.
func openDriver() (*driver, error) {
	if err := checkPrivilege(); err != nil {
		return nil, err
	}
	conn, err := genetlink.Dial(nil)
	if err != nil {
		return nil, fmt.Errorf("cannot reach the kernel's nbd driver; a sandbox has to allow AF_NETLINK: %w", err)
	}
	family, err := conn.GetFamily(familyName)
	if errors.Is(err, fs.ErrNotExist) && exec.Command("/sbin/modprobe", "--quiet", familyName).Run() == nil {
		family, err = conn.GetFamily(familyName)
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = errors.New("the kernel's nbd driver is missing: run `modprobe nbd` on the host, and if that fails, install the kernel's modules. A container also needs the host's network namespace")
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &driver{conn, family.ID}, nil
}

func (k *driver) close() { _ = k.conn.Close() }

func (k *driver) call(command uint8, device Device, encode func(*netlink.AttributeEncoder)) error {
	_, err := k.ask(command, device, encode)
	return err
}

func (k *driver) ask(command uint8, device Device, encode func(*netlink.AttributeEncoder)) ([]genetlink.Message, error) {
	attrs := netlink.NewAttributeEncoder()
	attrs.Uint32(attrIndex, uint32(device))
	encode(attrs)
	data, err := attrs.Encode()
	if err != nil {
		return nil, err
	}
	// Each call gets one answer: its reply if it has one, and else an acknowledgement.
	flags := netlink.Request | netlink.Acknowledge
	if command == cmdConnect || command == cmdStatus {
		flags = netlink.Request
	}
	message := genetlink.Message{Header: genetlink.Header{Command: command, Version: familyVersion}, Data: data}
	replies, err := k.conn.Execute(message, k.family, flags)
	if errors.Is(err, unix.EPERM) {
		return nil, errPrivilege // a user namespace has the capability only in name
	}
	return replies, err
}

// busy reports whether a connect would fail with EBUSY, which the kernel logs as
// an error. In doubt it reports false.
func (k *driver) busy(device Device) (busy bool) {
	replies, err := k.ask(cmdStatus, device, func(*netlink.AttributeEncoder) {})
	if err != nil || len(replies) == 0 {
		return false
	}
	// The reply holds only a list, whose only item is the device.
	reply, err := netlink.NewAttributeDecoder(replies[0].Data)
	if err != nil || !reply.Next() {
		return false
	}
	reply.Nested(func(list *netlink.AttributeDecoder) error {
		for list.Next() {
			list.Nested(func(item *netlink.AttributeDecoder) error {
				for item.Next() {
					busy = busy || item.Type() == attrDeviceInUse && item.Uint8() != 0
				}
				return nil
			})
		}
		return nil
	})
	return busy
}

// encodeSocket gives one connection and no timeout for requests. Any other
// choice has the kernel drop the socket when the backing store is slow.
func encodeSocket(attrs *netlink.AttributeEncoder, link link) {
	attrs.Uint64(attrDeadTimeout, uint64(patience/time.Second))
	attrs.Nested(attrSockets, func(list *netlink.AttributeEncoder) error {
		list.Nested(attrSocketItem, func(item *netlink.AttributeEncoder) error {
			item.Uint32(attrSocketFD, link.descriptor)
			return nil
		})
		return nil
	})
}

// connect fails with EBUSY while anything has the device open.
func (k *driver) connect(o offer, link link) error {
	return k.call(cmdConnect, o.Device, func(attrs *netlink.AttributeEncoder) {
		attrs.String(attrIdentifier, o.Label.String())
		attrs.Uint64(attrSize, uint64(o.Size-o.Size%o.SectorSize))
		attrs.Uint64(attrSectorSize, uint64(o.SectorSize))
		attrs.Uint64(attrServerFlags, uint64(link.flags))
		encodeSocket(attrs, link)
	})
}

// reconfigure fails with EINVAL if the device has another label, or was detached.
func (k *driver) reconfigure(device Device, present label, encode func(*netlink.AttributeEncoder)) error {
	return k.call(cmdReconfigure, device, func(attrs *netlink.AttributeEncoder) {
		attrs.String(attrIdentifier, present.String())
		encode(attrs)
	})
}

// reconnect undoes detachAtLastClose too. While the kernel takes the old socket
// for alive, it drops the new one and reports success.
func (k *driver) reconnect(device Device, present label, link link) error {
	return k.reconfigure(device, present, func(attrs *netlink.AttributeEncoder) {
		attrs.Uint64(attrClientFlags, 0)
		encodeSocket(attrs, link)
	})
}

// served reports whether a process holds the other end of the device's socket. The
// kernel tells that only by dropping a new socket. One that it keeps here is closed
// at once, and the requests that went to it stay unanswered.
func (k *driver) served(device Device, present label) (bool, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return false, os.NewSyscallError("socketpair", err)
	}
	defer func() { _ = unix.Close(pair[0]) }()
	err = k.reconfigure(device, present, func(attrs *netlink.AttributeEncoder) { encodeSocket(attrs, link{descriptor: uint32(pair[1])}) })
	_ = unix.Close(pair[1])
	if errors.Is(err, unix.EINVAL) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	n, err := unix.Read(pair[0], make([]byte, 1))
	return n == 0 && err == nil, nil
}

// abandon disconnects a device of ours, unless it has a daemon. A lock does not
// show one with another runtime folder, or in a container.
func (k *driver) abandon(device Device, present label) error {
	if served, err := k.served(device, present); err != nil {
		return fmt.Errorf("cannot detach %s: %w", device, err)
	} else if served {
		return fmt.Errorf("%s is in use: %w, with another runtime folder", device, errHasDaemon)
	}
	return k.disconnect(device)
}

// resize needs a live socket, since some kernels first wait for every request.
func (k *driver) resize(device Device, present label, size int64) error {
	return k.reconfigure(device, present, func(attrs *netlink.AttributeEncoder) { attrs.Uint64(attrSize, uint64(size)) })
}

func (k *driver) detachAtLastClose(device Device, present label) error {
	return k.reconfigure(device, present, func(attrs *netlink.AttributeEncoder) { attrs.Uint64(attrClientFlags, flagDisconnectOnClose) })
}

// disconnect fails the device's requests, present and future.
func (k *driver) disconnect(device Device) error {
	if err := k.call(cmdDisconnect, device, func(*netlink.AttributeEncoder) {}); err != nil {
		return fmt.Errorf("cannot detach %s: %w", device, err)
	}
	return nil
}
