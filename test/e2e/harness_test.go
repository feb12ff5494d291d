package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"coalesced/internal/service/control"
	"coalesced/test/testenv"
)

const (
	// repository is the module's root, as seen from a running test.
	repository = "../.."
	// patience bounds every wait. It is reached only by a test that fails.
	patience = 2 * time.Minute
)

var buildDir string

func TestMain(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "coalesced-e2e"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(buildDir)
	m.Run()
}

var buildOnce = sync.OnceValues(func() (string, error) {
	if other := os.Getenv("COALESCED_TEST_BINARY"); other != "" {
		return filepath.Abs(other)
	}
	path := filepath.Join(buildDir, "coalesced")
	build := exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-o", path, "./cmd/coalesced")
	build.Dir = repository
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build: %w\n%s", err, output)
	}
	return path, nil
})

// binary returns the path of the statically linked program. COALESCED_TEST_BINARY
// names another, such as a release on which a new test has to fail.
func binary(t *testing.T) string {
	t.Helper()
	path, err := buildOnce()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

var sandboxes = struct {
	sync.Mutex
	of map[*testing.T]string
}{of: map[*testing.T]string{}}

// sandbox returns the folder for the default sockets and the state of every
// process that the test starts.
func sandbox(t *testing.T) string {
	t.Helper()
	sandboxes.Lock()
	defer sandboxes.Unlock()
	if sandboxes.of[t] == "" {
		sandboxes.of[t] = filepath.Dir(testenv.SocketPath(t))
	}
	return sandboxes.of[t]
}

// command prepares the program so that its default sockets and state are the
// test's own, and so that it cannot outlive the tests.
func command(ctx context.Context, t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.CommandContext(ctx, binary(t), args...)
	cmd.Env = os.Environ()
	for _, name := range []string{"COALESCED_RUNTIME_DIR", "STATE_DIRECTORY", "XDG_STATE_HOME"} {
		cmd.Env = append(cmd.Env, name+"="+sandbox(t))
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// outcome is how a run of the program ended.
type outcome struct {
	stdout, stderr string
	status         int
}

// runCoalesced runs the program to its end.
func runCoalesced(t *testing.T, args ...string) outcome {
	t.Helper()
	binary(t) // The build does not count towards the time limit.
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd := command(ctx, t, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err := cmd.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || !exit.Exited()) {
		t.Fatalf("coalesced %q: %v\n%s", args, err, &stderr)
	}
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// wantRefusal runs the program, which must exit with status 1 and name the cause.
func wantRefusal(t *testing.T, cause string, args ...string) {
	t.Helper()
	if got := runCoalesced(t, args...); got.status != 1 || !strings.Contains(got.stderr, cause) {
		t.Errorf("coalesced %q: status %d, want 1 and a message with %q:\n%s", args, got.status, cause, got.stderr)
	}
}

// transcript collects a process's output while the test reads it.
type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (r *transcript) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.text.Write(p)
}

func (r *transcript) String() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.text.String()
}

// server is a running `coalesced serve`.
type server struct {
	socket  string // for NBD, unless the test gave its own --listen
	uri     string // of socket
	control string

	stdout, log transcript

	t      *testing.T
	cmd    *exec.Cmd
	exited chan struct{}
}

// startServer runs `coalesced serve` on new sockets, which args can override,
// and waits until it is ready.
func startServer(t *testing.T, args ...string) *server {
	t.Helper()
	s := newServer(t, args...)
	s.start()
	s.waitReady()
	return s
}

// newServer prepares a server, whose cmd a test may change before start.
func newServer(t *testing.T, args ...string) *server {
	t.Helper()
	s := &server{t: t, socket: testenv.SocketPath(t), exited: make(chan struct{})}
	s.uri, s.control = "nbd+unix:///?socket="+s.socket, s.socket+".control"
	own := []string{"serve", "--control", s.control, "--state-dir", sandbox(t)}
	if !strings.Contains(strings.Join(args, " "), "--listen") {
		own = append(own, "--listen", "unix:"+s.socket)
	}
	s.cmd = command(t.Context(), t, append(own, args...)...)
	s.cmd.Stdout, s.cmd.Stderr = &s.stdout, &s.log
	return s
}

// start returns at once. The server is killed when the test ends.
func (s *server) start() {
	s.t.Helper()
	if err := s.cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	go func() {
		_ = s.cmd.Wait() // wait reports the status.
		close(s.exited)
	}()
	s.t.Cleanup(func() {
		<-s.exited
		if s.t.Failed() {
			s.t.Logf("log of %q:\n%s", s.cmd.Args[1:], &s.log)
		}
	})
}

func (s *server) waitReady() {
	s.t.Helper()
	s.waitLog(`msg=ready|"msg":"ready"`)
}

// waitLog waits until the log matches the pattern, and returns the submatches.
func (s *server) waitLog(pattern string) []string {
	s.t.Helper()
	expression := regexp.MustCompile(pattern)
	var match []string
	eventually(s.t, "a log line matching "+pattern, func() bool {
		running := s.running()
		if match = expression.FindStringSubmatch(s.log.String()); match == nil && !running {
			s.t.Fatalf("the server ended (%v) without logging %s", s.cmd.ProcessState, pattern)
		}
		return match != nil
	})
	return match
}

func (s *server) running() bool {
	select {
	case <-s.exited:
		return false
	default:
		return true
	}
}

func (s *server) signal(signal syscall.Signal) {
	s.t.Helper()
	if err := s.cmd.Process.Signal(signal); err != nil {
		s.t.Fatalf("sending %v: %v", signal, err)
	}
}

// wait returns the exit status, which is -1 after a fatal signal.
func (s *server) wait() int {
	s.t.Helper()
	eventually(s.t, "the server to exit", func() bool { return !s.running() })
	return s.cmd.ProcessState.ExitCode()
}

// stop sends SIGTERM, and requires exit status 0.
func (s *server) stop() {
	s.t.Helper()
	s.signal(syscall.SIGTERM)
	if status := s.wait(); status != 0 {
		s.t.Fatalf("the server exited with status %d after SIGTERM", status)
	}
}

// crash ends the process, and leaves its buffer for the next.
func (s *server) crash() {
	s.t.Helper()
	s.signal(syscall.SIGKILL)
	s.wait()
}

// crashIn is crash at a moment that the server's progress does not choose.
func (s *server) crashIn(delay time.Duration) {
	s.t.Helper()
	defer time.AfterFunc(delay, func() { _ = s.cmd.Process.Kill() }).Stop()
	if status := s.wait(); status != -1 {
		s.t.Fatalf("the server exited with status %d before it was killed", status)
	}
}

// awaitUptime keeps asking for the status, as a monitor would, until the server's clock has
// run for at least so many more seconds. It is for showing that an idle server does nothing.
func (s *server) awaitUptime(seconds int64) {
	s.t.Helper()
	uptime := func() int64 {
		status, err := control.Client{Path: s.control}.Status(s.t.Context())
		must(s.t, err)
		return status.UptimeSeconds
	}
	until := uptime() + seconds
	eventually(s.t, "the server's clock", func() bool { return uptime() > until })
}

// kill is a power cut: the buffer goes with the process.
func (s *server) kill() {
	s.t.Helper()
	maps, _ := os.ReadFile(fmt.Sprintf("/proc/%d/maps", s.cmd.Process.Pid))
	s.crash()
	if buffer := regexp.MustCompile(`(?m)/.*\.buffer$`).Find(maps); buffer != nil {
		must(s.t, os.Remove(string(buffer)))
	}
}

// figure returns a number from the last log line of a stopped server.
func (s *server) figure(name string) int64 {
	s.t.Helper()
	return exitFigure(s.t, s.log.String(), name)
}

func exitFigure(t *testing.T, log, name string) int64 {
	t.Helper()
	return numberIn(t, log, `msg=stopped.* `+name+`=(\d+)`)
}

// peakMemory returns the most bytes that the running server has had resident.
func (s *server) peakMemory() int64 {
	s.t.Helper()
	status := readFile(s.t, fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))
	return numberIn(s.t, string(status), `VmHWM:\s*(\d+) kB`) << 10
}

// numberIn returns what the pattern's one group matches in text.
func numberIn(t *testing.T, text, pattern string) int64 {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("nothing matches %s in:\n%s", pattern, text)
	}
	number, err := strconv.ParseInt(match[1], 10, 64)
	if err != nil {
		t.Fatal(err)
	}
	return number
}

// eventually polls until done returns true.
func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}
