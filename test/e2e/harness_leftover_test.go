package e2e

import (
	"encoding/json"
	"net"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"coalesced/internal/service/attach"
	"coalesced/internal/service/control"
)

const (
	goesOn    = "going on with the buffer of the last process"
	setsAside = "the buffer of the last process is set aside"
)

// filesIn returns the files of a runtime folder that end in suffix.
func filesIn(t *testing.T, dir, suffix string) []string {
	t.Helper()
	files, err := filepath.Glob(filepath.Join(dir, "coalesced-*"+suffix))
	must(t, err)
	return files
}

// onlyBuffer returns the test's one buffer file.
func onlyBuffer(t *testing.T) string {
	t.Helper()
	files := filesIn(t, sandbox(t), ".buffer")
	if len(files) != 1 {
		t.Fatalf("the buffer files are %q, want one", files)
	}
	return files[0]
}

// wantTakenUp requires that the start went on with the last process's buffer.
func (s *server) wantTakenUp() {
	s.t.Helper()
	if log := s.log.String(); !strings.Contains(log, goesOn) || strings.Contains(log, setsAside) {
		s.t.Error("the start did not go on with the buffer of the last process")
	}
}

// wantSetAside requires that the start set the last process's buffer aside, and said
// so in the log and in its status. It returns the file.
func (s *server) wantSetAside() string {
	s.t.Helper()
	log := s.log.String()
	if strings.Contains(log, goesOn) {
		s.t.Fatal("the start went on with the buffer of the last process")
	}
	line := regexp.MustCompile(`level=WARN msg="` + setsAside + `.*`).FindString(log)
	file := regexp.MustCompile(` file=(\S+/coalesced-\S+\.aside)( |$)`).FindStringSubmatch(line)
	if file == nil || !regexp.MustCompile(` cause="?\w`).MatchString(line) {
		s.t.Fatal("no warning names the buffer that is set aside, and the cause")
	}
	if len(readFile(s.t, file[1])) == 0 {
		s.t.Errorf("%s is empty", file[1])
	}
	if !s.warnsOf(file[1]) {
		s.t.Errorf("no warning of status names %s", file[1])
	}
	return file[1]
}

// warnsOf reports whether a warning of the server's status names the file.
func (s *server) warnsOf(file string) bool {
	s.t.Helper()
	return strings.Contains(strings.Join(s.status().Warnings, "\n"), file)
}

// startAwaited starts a server as a service manager does for a mounted disk, and returns
// the lineage by which the mount would go on or fail. No step runs, so no device is used.
func startAwaited(t *testing.T, args ...string) (s *server, lineage string) {
	t.Helper()
	s = newServer(t, args...)
	return s, s.startAwaited()
}

func (s *server) startAwaited() (lineage string) {
	t, steps := s.t, s.socket+".steps"
	t.Helper()
	s.cmd.Args = append(s.cmd.Args, "--attach", "/dev/nbd9999")
	s.cmd.Env = append(s.cmd.Env, attach.SocketVariable+"="+steps)
	s.start()
	var conn net.Conn
	eventually(t, "an offer to the steps", func() bool { // it is not ready without a device
		status, err := control.Client{Path: s.control}.Status(t.Context())
		if err != nil || status.State != control.Serving {
			return false
		}
		conn, err = net.Dial("unix", steps)
		return err == nil
	})
	defer conn.Close()
	var offer struct{ Label struct{ Lineage string } }
	must(t, json.NewDecoder(conn).Decode(&offer))
	if offer.Label.Lineage == "" {
		t.Fatal("the offer has no lineage")
	}
	return offer.Label.Lineage
}
