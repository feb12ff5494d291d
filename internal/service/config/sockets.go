package config

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"coalesced/internal/volume"
)

const (
	// ControlSuffix ends the name of each control socket in RuntimeDir.
	ControlSuffix = ".ctl"

	// instanceDir holds NAME.toml for each coalesced@NAME.service.
	instanceDir = "/etc/coalesced"

	unixScheme    = "unix:"
	maxSocketPath = len(unix.RawSockaddrUnix{}.Path) - 1
	maxStemLength = 32
)

// RuntimeDir returns this user's folder for default sockets. It may not exist.
func RuntimeDir() string {
	switch dir, session := os.Getenv("COALESCED_RUNTIME_DIR"), os.Getenv("XDG_RUNTIME_DIR"); {
	case dir != "":
		return dir
	case os.Geteuid() == 0:
		return "/run/coalesced"
	case filepath.IsAbs(session) && unix.Access(session, unix.W_OK) == nil:
		return filepath.Join(session, "coalesced")
	}
	return fmt.Sprintf("/tmp/coalesced-%d", os.Geteuid())
}

var unsafeInStem = regexp.MustCompile(`[^A-Za-z0-9_.-]+`)

// socketStem names the default sockets: after the disk's name if that is plain
// and nothing says where to listen, and else so that no two daemons agree.
func (c *Config) socketStem() string {
	backing, listen := c.Backing, c.Listen
	if !volume.IsURI(backing) {
		backing, _ = filepath.Abs(backing)
	}
	if socket, ok := strings.CutPrefix(listen, unixScheme); ok {
		listen, _ = filepath.Abs(socket)
	}
	stem := unsafeInStem.ReplaceAllString(cmp.Or(c.Name, filepath.Base(backing)), "_")
	stem = stem[:min(len(stem), maxStemLength)]
	if c.Snapshot != "" {
		backing += "\x00" + c.Snapshot
	} else if stem == c.Name && listen == "" {
		return stem
	}
	return fmt.Sprintf("%s-%.4x", stem, sha256.Sum256([]byte(backing+"\x00"+listen)))
}

// ListenAddress returns Listen as arguments for net.Listen.
func (c *Config) ListenAddress() (network, address string) {
	if socket, ok := strings.CutPrefix(c.Listen, unixScheme); ok {
		return "unix", socket
	}
	return "tcp", c.Listen
}

func (c *Config) checkSockets() error {
	problems := []error{c.blame("control", checkSocketPath(c.Control))}
	if c.Metrics != "" {
		_, err := hostOf(c.Metrics, "HOST:PORT, like 127.0.0.1:9810")
		problems = append(problems, c.blame("metrics", err))
	}
	if network, address := c.ListenAddress(); network == "unix" {
		problems = append(problems, c.blame("listen", checkSocketPath(address)))
	} else if host, err := hostOf(address, "unix:PATH or HOST:PORT, like 127.0.0.1:10809"); err != nil {
		problems = append(problems, c.blame("listen", err))
	} else {
		problems = append(problems, c.blame("listen", c.CheckExposure(host)))
	}
	return errors.Join(problems...)
}

func checkSocketPath(path string) error {
	switch {
	case path == "":
		return errors.New("the socket has no path")
	case path[0] == '@':
		return errors.New("an abstract socket is open to every user: give a path")
	case len(path) > maxSocketPath:
		return fmt.Errorf("the path %q is longer than the %d bytes that a socket's may be", path, maxSocketPath)
	}
	return nil
}

func hostOf(address, form string) (string, error) {
	host, port, err := net.SplitHostPort(address)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return "", fmt.Errorf("%q is not an address: write %s", address, form)
	}
	return host, nil
}

// CheckExposure refuses to serve NBD on a host address that other machines may
// reach, unless clients need certificates or the settings allow it. Of names,
// only localhost counts as loopback, so check its address too before listening.
func (c *Config) CheckExposure(host string) error {
	ip, err := netip.ParseAddr(host)
	if err == nil && ip.IsLoopback() || strings.EqualFold(host, "localhost") || c.TLSClientCA != "" || c.AllowUnauthenticated {
		return nil
	}
	return fmt.Errorf("%q is beyond loopback, where anyone who can connect could read and write the disk: require client certificates with %s, or accept that with %s",
		cmp.Or(host, "*"), c.spell("tls-client-ca"), c.spell("allow-unauthenticated"))
}
