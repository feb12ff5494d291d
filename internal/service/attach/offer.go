package attach

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"coalesced/internal/nbdwire"
)

// SocketVariable names the socket on which a step finds its daemon. A daemon that
// is given one leaves it to its service manager to run the steps.
const SocketVariable = "COALESCED_ATTACH_SOCKET"

const talkTimeout = time.Minute

// offer is what a daemon tells a step. After an upgrade, the step that stops a
// daemon is of a later release, so fields may only be added.
type offer struct {
	Device     Device
	Label      label
	Size       int64
	SectorSize int64 // for a device that is not attached yet
	Linked     bool  // the last link that a step asked for is open at both ends
	ReadAhead  int64 // the least that the device should have, in bytes
	Listens    bool  // the daemon understands wordReady
}

// What a step may answer to an offer.
const (
	wordLink  byte = iota // the connection goes on as NBD
	wordReady             // the device shows the disk
)

// visit is a step's connection to the daemon.
type visit struct {
	offer
	conn *net.UnixConn
}

var errNoOffer = errors.New("the daemon is not running, or its settings have no `attach`")

func visitDaemon(path string) (*visit, error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil, errNoOffer
	}
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: path})
	if errors.Is(err, unix.ECONNREFUSED) {
		return nil, errNoOffer
	} else if err != nil {
		return nil, err
	}
	v := &visit{conn: conn}
	_ = conn.SetDeadline(time.Now().Add(talkTimeout))
	if err := json.NewDecoder(conn).Decode(&v.offer); err != nil {
		return nil, errors.Join(fmt.Errorf("the daemon did not answer: %w", err), conn.Close())
	}
	return v, nil
}

func readOffer(path string) (offer, error) {
	v, err := visitDaemon(path)
	if err != nil {
		return offer{}, err
	}
	return v.offer, v.conn.Close()
}

// tellReady ends the wait of [Attachment.Ready].
func tellReady(path string) {
	if v, err := visitDaemon(path); err == nil {
		if v.Listens {
			_, _ = v.conn.Write([]byte{wordReady}) // a daemon that has gone no longer waits
		}
		_ = v.conn.Close()
	}
}

// link is an NBD connection whose handshake is done.
type link struct {
	descriptor uint32
	flags      nbdwire.ExportFlags
}

// lend turns the visit into a link, which is valid while use runs.
func (v *visit) lend(use func(link) error) error {
	be := binary.BigEndian
	request := be.AppendUint32([]byte{wordLink}, nbdwire.FixedNewstyle|nbdwire.NoZeroes)
	request = be.AppendUint64(request, nbdwire.MagicOption)
	request = be.AppendUint32(be.AppendUint32(request, uint32(nbdwire.OptExportName)), 0)
	var answer [nbdwire.GreetingSize + 8 + 2]byte // the size and the flags follow the greeting
	_, err := v.conn.Write(request)
	if err == nil {
		_, err = io.ReadFull(v.conn, answer[:])
	}
	if err != nil {
		return fmt.Errorf("the daemon did not accept the kernel as a client; its log says why: %w", err)
	}
	raw, err := v.conn.SyscallConn()
	if err != nil {
		return err
	}
	flags := nbdwire.ExportFlags(be.Uint16(answer[len(answer)-2:]))
	closed := raw.Control(func(fd uintptr) { err = use(link{uint32(fd), flags}) })
	return errors.Join(closed, err)
}
