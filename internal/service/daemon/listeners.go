package daemon

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/coreos/go-systemd/v22/activation"
	"golang.org/x/sys/unix"

	"coalesced/internal/service/config"
	"coalesced/internal/service/socket"
)

// inheritedListeners returns the sockets of a socket activation, if any. They
// take the place of the listen setting.
func (d *daemon) inheritedListeners() ([]net.Listener, error) {
	if err := CheckActivation(); err != nil {
		return nil, err
	}
	listeners, err := activation.Listeners()
	if err != nil {
		return nil, fmt.Errorf("socket activation: %w", err)
	}
	for _, listener := range listeners {
		if listener == nil {
			return nil, errNotListening
		}
		if err := checkExposure(d.config, listener.Addr()); err != nil {
			return nil, fmt.Errorf("socket activation: %w", err)
		}
		if address, ok := listener.Addr().(*net.UnixAddr); ok && exists(address.Name) {
			d.activatedPaths = append(d.activatedPaths, address.Name)
		}
	}
	return listeners, nil
}

var errNotListening = errors.New("socket activation passed something that is not a listening stream socket: use ListenStream= with Accept=no")

// CheckActivation refuses a socket activation that the daemon cannot serve. It
// leaves the descriptors and the environment as they are.
func CheckActivation() error {
	if os.Getenv("LISTEN_PID") != strconv.Itoa(os.Getpid()) {
		return nil
	}
	const first = 3 // SD_LISTEN_FDS_START
	count, _ := strconv.Atoi(os.Getenv("LISTEN_FDS"))
	for fd := first; fd < first+count; fd++ {
		if kind, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TYPE); err != nil || kind != unix.SOCK_STREAM {
			return errNotListening
		}
		if listening, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ACCEPTCONN); err == nil && listening == 0 {
			return errors.New("socket activation passed one client's connection, as Accept=yes does, but one daemon must serve them all: set Accept=no in the socket unit")
		}
	}
	return nil
}

// listenUnix listens at a path that mendSockets then looks after.
func (d *daemon) listenUnix(ctx context.Context, path string) (net.Listener, error) {
	listener, err := socket.Listen(ctx, path)
	if err != nil {
		return nil, err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.sockets = append(d.sockets, listener)
	return listener, nil
}

// mendSockets puts back the sockets that were removed, and warns of those that it
// cannot. Of folders it makes only its own: another may have been moved on purpose.
func (d *daemon) mendSockets(ctx context.Context) (warnings []string) {
	d.mu.Lock()
	sockets := d.sockets
	d.mu.Unlock()
	for _, listener := range sockets {
		path := listener.Addr().String()
		var mended bool
		var err error
		if dir := filepath.Clean(config.RuntimeDir()); filepath.Dir(path) == dir && ctx.Err() == nil {
			err = socket.MakeDir(dir)
		}
		if err == nil && ctx.Err() == nil {
			mended, err = listener.Mend(ctx)
		}
		if err != nil {
			warnings = append(warnings, fmt.Sprintf("the socket %q may be out of reach, and cannot be made again yet: %v", path, err))
		} else if mended {
			d.log.Warn("a socket was removed, and has been made again", "path", path)
		}
	}
	for _, path := range d.activatedPaths {
		if !exists(path) {
			warnings = append(warnings, fmt.Sprintf("the socket %q of the socket unit was removed, so no new client can connect: restart that unit and the daemon", path))
		}
	}
	return warnings
}

func checkExposure(cfg *config.Config, address net.Addr) error {
	switch address := address.(type) {
	case *net.UnixAddr:
		if !strings.HasPrefix(address.Name, "@") { // an abstract socket has no owner
			return nil
		}
	case *net.TCPAddr:
		return cfg.CheckExposure(address.IP.String())
	}
	return cfg.CheckExposure(address.String())
}

// prepareSockets makes the folder for default sockets, and tries the address
// for clients without listening on it.
func (d *daemon) prepareSockets(inherited bool) error {
	network, address := d.config.ListenAddress()
	ownSocket := network == "unix" && !inherited
	dir := filepath.Clean(config.RuntimeDir())
	if filepath.Dir(d.config.Control) == dir || ownSocket && filepath.Dir(address) == dir {
		if err := socket.MakeDir(dir); err != nil {
			return err
		}
	}
	if ownSocket {
		return socket.CheckFree(address)
	}
	return nil
}

func (d *daemon) listenForClients(ctx context.Context) (net.Listener, error) {
	network, address := d.config.ListenAddress()
	if network == "unix" {
		return d.listenUnix(ctx, address)
	}
	resolved, err := net.ResolveTCPAddr(network, address)
	if err != nil {
		return nil, fmt.Errorf("listen: %w", err)
	}
	if err := checkExposure(d.config, resolved); err != nil {
		return nil, fmt.Errorf("listen: %w", err)
	}
	return new(net.ListenConfig).Listen(ctx, network, resolved.String())
}

// addressOf returns a listener's address in the form of the listen setting.
func addressOf(listener net.Listener) string {
	if address, ok := listener.Addr().(*net.UnixAddr); ok {
		return "unix:" + address.Name
	}
	return listener.Addr().String()
}

// attachCommand returns the shell command that attaches the disk.
func attachCommand(cfg *config.Config, address net.Addr, sectorSize int64) string {
	words := []string{"nbd-client"}
	if tcp, ok := address.(*net.TCPAddr); ok {
		host := tcp.IP.String()
		if tcp.IP.IsUnspecified() {
			host = "localhost"
		}
		words = append(words, host, fmt.Sprint(tcp.Port))
	} else {
		words = append(words, "-unix", config.DisplayName(address.String()))
	}
	words = append(words, "/dev/nbd0")
	if cfg.Name != "" {
		words = append(words, "-name", cfg.Name)
	}
	words = append(words, "-block-size", fmt.Sprint(sectorSize))
	if cfg.ReadOnly {
		words = append(words, "-readonly")
	}
	if cfg.TLSCert != "" {
		words = append(words, "-enable-tls", "-cacertfile", "CA.pem")
	}
	if cfg.TLSClientCA != "" {
		words = append(words, "-certfile", "CLIENT-CERT.pem", "-keyfile", "CLIENT-KEY.pem")
	}
	for i, word := range words {
		if !plainWord.MatchString(word) {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(words, " ")
}

var plainWord = regexp.MustCompile(`^[A-Za-z0-9_./:@+-]+$`)
