package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"coalesced/internal/nbdwire"
	"coalesced/test/nbdtest"
	"coalesced/test/s3test"
	"coalesced/test/testenv"
)

const objectSize = 64 << 10

// bucketMachine is one that can reach a disk on a real Ceph, through its own proxy.
type bucketMachine struct {
	t        *testing.T
	ceph     *s3test.Server
	prefix   string
	proxy    *s3test.Proxy
	env      []string
	stateDir string
	journal  string

	runtimeDir string // where a buffer outlives its daemon
}

func newBucketDisk(t *testing.T, secure bool) *bucketMachine {
	t.Helper()
	t.Parallel()
	return newBucketMachine(t, s3test.NewPrefix(), secure)
}

func (m *bucketMachine) another() *bucketMachine { return newBucketMachine(m.t, m.prefix, false) }

func newBucketMachine(t *testing.T, prefix string, secure bool) *bucketMachine {
	t.Helper()
	m := &bucketMachine{t: t, ceph: s3test.Shared(t), prefix: prefix, stateDir: t.TempDir(), journal: filepath.Join(diskDir(t), "journal")}
	if secure {
		certificates := nbdtest.NewCertificates(t)
		m.proxy = m.ceph.NewProxy(certificates.Server.Certificates...)
		m.env = []string{"AWS_CA_BUNDLE=" + filepath.Join(certificates.Dir, "ca-cert.pem")}
	} else {
		m.proxy = m.ceph.NewProxy()
	}
	t.Cleanup(m.proxy.Close)
	m.runtimeDir = testenv.SocketPath(t)
	m.env = slices.Concat(m.ceph.Environ(m.proxy.URL), m.env, []string{"COALESCED_RUNTIME_DIR=" + m.runtimeDir})
	return m
}

func (m *bucketMachine) flags(more ...string) []string {
	return append([]string{"--backing", "s3://" + s3test.Bucket + "/" + m.prefix, "--state-dir", m.stateDir}, more...)
}

func (m *bucketMachine) launch(flags ...string) *server {
	m.t.Helper()
	s := newServer(m.t, m.flags(append([]string{"--buffer", "1MiB"}, flags...)...)...)
	s.cmd.Env = m.env
	s.start()
	return s
}

func (m *bucketMachine) serve(flags ...string) (*server, *nbdtest.Client) {
	m.t.Helper()
	s := m.launch(flags...)
	s.waitReady()
	return s, nbdtest.Connect(m.t, "unix", s.socket, nbdtest.Options{})
}

// run runs a subcommand on the disk, and returns its output.
func (m *bucketMachine) run(status int, text, subcommand string, flags ...string) string {
	m.t.Helper()
	cmd := command(m.t.Context(), m.t, append(strings.Fields(subcommand), m.flags(flags...)...)...)
	cmd.Env = m.env
	output, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || !strings.Contains(string(output), text) {
		m.t.Fatalf("%s %q: %v, want status %d and %q:\n%s", subcommand, flags, cmd.ProcessState, status, text, output)
	}
	return string(output)
}

// takeOverFlags returns what the refusal of a start tells the user to give.
func (m *bucketMachine) takeOverFlags() []string {
	m.t.Helper()
	return strings.Fields(regexp.MustCompile(`--take-over \w+`).FindString(m.run(1, "--take-over ", "serve")))
}

// withPlugin runs a shell command, in which $uri is the disk as nbdkit's S3 plugin serves it.
func (m *bucketMachine) withPlugin(size, blockSize int64, script string) {
	m.t.Helper()
	testenv.Need(m.t, "nbdkit", "nbdcopy")
	arguments := s3test.PluginArguments(m.proxy.URL, m.prefix, size, blockSize)
	cmd := exec.CommandContext(m.t.Context(), "nbdkit", append([]string{"--unix", testenv.SocketPath(m.t), "--run", script}, arguments...)...)
	cmd.Env = m.env
	if output, err := cmd.CombinedOutput(); err != nil {
		m.t.Fatalf("nbdkit's S3 plugin: %v\n%s", err, output)
	}
}

func (m *bucketMachine) copyWithPlugin(size, blockSize int64) (image string) {
	m.t.Helper()
	image = filepath.Join(m.t.TempDir(), "copy.img")
	m.withPlugin(size, blockSize, fmt.Sprintf(`nbdcopy --connections=1 --requests=4 "$uri" '%s'`, image))
	return image
}

// stored returns the working state, as a program of its own would read it from the bucket.
func (m *bucketMachine) stored(size, blockSize int64) []byte {
	m.t.Helper()
	disk := make([]byte, size)
	must(m.t, m.ceph.EachBlock(m.prefix, blockSize, func(data []byte, offset int64) error {
		copy(disk[offset:], data)
		return nil
	}))
	return disk
}

func readDisk(t *testing.T, c *nbdtest.Client, size int) []byte {
	t.Helper()
	data, err := c.Read(0, int64(size))
	must(t, err)
	return data
}

// flushedModel knows what each page may hold after a crash: what it held at the
// last flush, or anything that it was given since. A page is all one byte.
type flushedModel struct {
	now     []byte
	allowed [][]byte
}

func (f *flushedModel) flushed() {
	f.allowed = make([][]byte, len(f.now))
	for page, b := range f.now {
		f.allowed[page] = []byte{b}
	}
}

func (f *flushedModel) bytes() (disk []byte) {
	for _, b := range f.now {
		disk = append(disk, bytes.Repeat([]byte{b}, 4096)...)
	}
	return disk
}

// recover checks a disk after a crash, and goes on from what it holds.
func (f *flushedModel) recover(t *testing.T, disk []byte) {
	t.Helper()
	for page := range f.now {
		if f.now[page] = disk[page*4096]; !slices.Contains(f.allowed[page], f.now[page]) {
			t.Fatalf("page %d holds %d, want one of %v", page, f.now[page], f.allowed[page])
		}
	}
	wantBytes(t, "the disk", disk, f.bytes())
	f.flushed()
}

// play sends random requests until one fails.
func (f *flushedModel) play(t *testing.T, c *nbdtest.Client, random *rand.Rand, requests int) (err error) {
	t.Helper()
	for range requests {
		first := random.IntN(len(f.now))
		pages := 1 + random.IntN(min(40, len(f.now)-first))
		offset, length := int64(first)*4096, int64(pages)*4096
		change := func(b byte) []byte {
			for page := first; page < first+pages; page++ {
				f.now[page], f.allowed[page] = b, append(f.allowed[page], b)
			}
			return bytes.Repeat([]byte{b}, int(length))
		}
		switch choice := random.IntN(20); {
		case choice < 3:
			if err = c.Flush(); err == nil {
				f.flushed()
			}
		case choice < 7:
			var got []byte
			if got, err = c.Read(offset, length); err == nil {
				wantBytes(t, "a read", got, f.bytes()[offset:][:length])
			}
		case choice == 7:
			change(0)
			if err = c.Trim(offset, length, 0); err == nil {
				err = c.Zero(offset, length, 0)
			}
		default:
			err = c.Write(offset, change(byte(1+random.IntN(4))), 0)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Each run is killed in the middle of a PUT or a DELETE, and the next one meets all
// the requests of its forerunners again.
func TestObjectStoreMatchesAModelThroughKillsAndFaults(t *testing.T) {
	t.Parallel()
	const size = 48 * objectSize
	var cases sync.WaitGroup // they mostly wait, so they share one turn
	defer cases.Wait()
	for _, c := range []struct {
		name            string
		secure, journal bool
	}{{"HTTP", false, false}, {"HTTP with a journal", false, true}, {"TLS", true, false}, {"TLS with a journal", true, true}} {
		test := func(t *testing.T) {
			m := newBucketMachine(t, s3test.NewPrefix(), c.secure)
			flags := []string{"--size", fmt.Sprint(size), "--block-size", fmt.Sprint(objectSize)}
			if c.journal {
				flags = append(flags, "--journal", m.journal)
			}
			model, random, saboteur := &flushedModel{now: make([]byte, size/4096)}, rand.New(rand.NewPCG(1, 2)), s3test.NewSaboteur(3)
			model.flushed()
			m.proxy.Follow(saboteur.Rule)
			for run := range 3 {
				s, client := m.serve(flags...)
				model.recover(t, readDisk(t, client, size))
				must(t, model.play(t, client, random, 30))
				var killing sync.Once
				m.proxy.Follow(func(r *s3test.Request) s3test.Answer {
					if r.IsChange() && r.IsForBlock() {
						killing.Do(func() { _ = s.cmd.Process.Kill() })
					}
					return saboteur.Rule(r)
				})
				if model.play(t, client, random, 5000) == nil || s.wait() != -1 {
					t.Fatal("the daemon was not killed")
				}
				if run != 1 { // a power cut
					must(t, os.RemoveAll(m.runtimeDir))
				}
				m.proxy.Follow(saboteur.Rule)
			}
			s, client := m.serve(flags...)
			model.recover(t, readDisk(t, client, size))
			must(t, model.play(t, client, random, 10))
			saboteur.RepeatAll()
			m.proxy.Follow(nil)
			wantBytes(t, "the disk", readDisk(t, client, size), model.bytes())
			must(t, client.Disconnect())
			s.stop()
			wantBytes(t, "the bucket", m.stored(size, objectSize), model.bytes())
			if faults := saboteur.Faults(); slices.Min(faults) == 0 {
				t.Errorf("not every fault occurred: %v", faults)
			}
		}
		cases.Go(func() { t.Run(c.name, test) })
	}
}

func TestObjectStoreAdoptsADiskOfNbdkit(t *testing.T) {
	m := newBucketDisk(t, false)
	want := slices.Concat(noise(1, 3*objectSize), make([]byte, objectSize))
	m.withPlugin(4*objectSize, objectSize, fmt.Sprintf(`nbdcopy --connections=1 '%s' "$uri"`, imageOf(t, want)))
	original := bytes.Clone(want)
	m.run(1, "give a size", "serve")
	s, c := m.serve("--size", "256KiB")
	wantBytes(t, "the adopted disk", readDisk(t, c, len(want)), want)
	must(t, c.Write(5000, want[:4096], 0))
	copy(want[5000:], want[:4096])
	must(t, c.Disconnect())
	s.stop()

	s, c = m.serve("--size", "1MiB")
	want = append(want, make([]byte, 1<<20-len(want))...)
	wantBytes(t, "the grown disk", readDisk(t, c, len(want)), want)
	must(t, c.Disconnect())
	s.stop()
	m.run(1, "cannot shrink", "serve", "--size", "256KiB")
	m.run(1, "cannot be changed", "serve", "--block-size", "256KiB")
	wantBytes(t, "the bucket", m.stored(1<<20, objectSize), want)
	wantBytes(t, "what nbdkit's plugin reads", readFile(t, m.copyWithPlugin(4*objectSize, objectSize)), original)
}

func TestObjectStoreInHostStyleNeedsAHostName(t *testing.T) {
	m := newBucketDisk(t, false)
	m.run(1, "needs a host name", "serve", "--s3-host-style", "--size", "1MiB")
	if got := runCoalesced(t, "check", "--backing", "disk.img", "--s3-host-style"); got.status != 2 || !strings.Contains(got.stderr, "only to an s3://") {
		t.Errorf("%+v", got)
	}
}

func TestObjectStoreHasOneWriter(t *testing.T) {
	a := newBucketDisk(t, false)
	b := a.another()
	servers := map[*bucketMachine]*server{a: a.launch("--size", "1MiB"), b: b.launch("--size", "1MiB")}
	eventually(t, "a daemon to lose the race", func() bool { return !servers[a].running() || !servers[b].running() })
	if !servers[a].running() {
		a, b = b, a
	}
	old := servers[a]
	if old.waitReady(); servers[b].wait() != 1 || !strings.Contains(servers[b].log.String(), "in use") {
		t.Fatal("the loser did not say that the disk is in use")
	}
	a.run(1, "another daemon", "serve")
	b.run(1, "in use by", "serve", "--read-only")
	b.run(1, "in use by", "serve", "--take-over", "0123456789abcdef")

	// The old daemon is stopped with two PUTs on their way.
	want, c := make([]byte, 1<<20), nbdtest.Connect(t, "unix", old.socket, nbdtest.Options{})
	copy(want, noise(1, 4096))
	must(t, c.Write(0, want[:4096], nbdwire.FlagFUA))
	caught, resume := make(chan struct{}, 2), make(chan struct{})
	a.proxy.Follow(func(r *s3test.Request) s3test.Answer {
		if r.IsChange() && r.IsForBlock() && len(caught) < 2 {
			caught <- struct{}{}
			select {
			case <-resume:
			case <-t.Context().Done():
			}
		}
		return r.Send()
	})
	must(t, c.Write(0, noise(2, 512<<10), 0))
	flush := make(chan error)
	go func() { flush <- c.Flush() }()
	eventually(t, "two PUTs", func() bool { return len(caught) == 2 })
	old.signal(syscall.SIGSTOP)

	next, client := b.serve(b.takeOverFlags()...)
	copy(want[8192:], noise(3, 4096))
	must(t, client.Write(8192, want[8192:][:4096], nbdwire.FlagFUA))
	close(resume)
	old.signal(syscall.SIGCONT)
	if err := <-flush; err == nil {
		t.Error("the old daemon's flush succeeded")
	}
	if old.wait() != 1 || !strings.Contains(old.log.String(), "taken over") {
		t.Error("the old daemon did not stop for the takeover")
	}
	a.run(1, "in use by", "serve")
	wantBytes(t, "the disk", readDisk(t, client, len(want)), want)
	must(t, client.Disconnect())
	next.stop()
	wantBytes(t, "the bucket", b.stored(1<<20, 256<<10), want)

	// Nor does what the old daemon had buffered come back.
	_, c = a.serve()
	wantBytes(t, "the disk on the old machine", readDisk(t, c, len(want)), want)
}

func TestObjectStoreKeepsABufferUnlessAnotherWriterCameBetween(t *testing.T) {
	a := newBucketDisk(t, false)
	b := a.another()
	s, c := a.serve("--size", "1MiB")
	must(t, c.Write(0, noise(1, 4096), 0))
	s.crash()
	a.run(1, "no such file", "serve", "--journal", a.journal+"/missing/journal") // fails after its claim
	s, c = a.serve()
	wantBytes(t, "an unflushed write", readDisk(t, c, 4096), noise(1, 4096))
	must(t, c.Flush())
	must(t, c.Write(0, noise(2, 4096), 0))
	s.crash()

	s, c = b.serve(b.takeOverFlags()...)
	must(t, c.Disconnect())
	s.stop()
	_, c = a.serve()
	wantBytes(t, "the disk", readDisk(t, c, 4096), noise(1, 4096))
}

func TestObjectStoreRemembersItsJournal(t *testing.T) {
	a := newBucketDisk(t, false)
	b := a.another()
	crash := func(m *bucketMachine, data []byte) {
		s, c := m.serve("--size", "1MiB", "--journal", m.journal)
		must(t, c.Write(0, data, nbdwire.FlagFUA))
		s.kill()
	}
	wantDisk := func(m *bucketMachine, want []byte, flags ...string) {
		t.Helper()
		s, c := m.serve(flags...)
		wantBytes(t, "the disk", readDisk(t, c, len(want)), want)
		must(t, c.Disconnect())
		s.stop()
	}
	crash(a, noise(1, 4096))
	a.run(1, "not whole without its journal", "serve")
	a.run(0, "Replayed 4096 bytes", "journal replay", a.journal)
	wantDisk(b, noise(1, 4096))

	// The journal moves with the disk. The one that stays behind is stale.
	crash(a, noise(2, 4096))
	must(t, os.WriteFile(b.journal, readFile(t, a.journal), 0o600))
	wantDisk(b, noise(2, 4096), append(b.takeOverFlags(), "--journal", b.journal)...)
	a.run(1, "used without this journal since", "serve", "--journal", a.journal)
	a.run(0, "Discarded", "journal discard", a.journal, "--yes")

	// The machine is lost, and its journal with it.
	crash(a, noise(3, 4096))
	must(t, os.Rename(a.journal, a.journal+".away"))
	takeOver := b.takeOverFlags()
	b.run(1, "not whole without its journal", "serve", takeOver...)
	b.run(1, "would be lost", "journal discard", takeOver...)
	b.run(0, "Discarded", "journal discard", append(takeOver, "--yes")...)
	wantDisk(b, noise(2, 4096))
	must(t, os.Rename(a.journal+".away", a.journal))
	a.run(1, "used without this journal since", "serve", "--journal", a.journal)
	a.run(1, "used without this journal since", "journal replay", a.journal)
	wantDisk(a, noise(2, 4096))
}

func TestObjectStoreReportsAndRests(t *testing.T) {
	m := newBucketDisk(t, false)
	shown := m.run(0, `write_mode = "whole"`, "check", "--size", "1TiB")
	if counts := m.proxy.TakeCounts(); counts != (s3test.Counts{}) || !strings.Contains(shown, "parallelism = 32") {
		t.Errorf("check sent %+v, and printed:\n%s", counts, shown)
	}
	m.run(2, "written whole", "check", "--write-mode", "changed")
	m.run(2, "alignment offset", "check", "--alignment-offset", "4KiB")
	m.run(2, "too many blocks", "check", "--size", "65TiB", "--block-size", "256KiB")
	if got := runCoalesced(t, "check", "--backing", "disk.img", "--take-over", "a"); got.status != 2 || !strings.Contains(got.stderr, "only to an s3://") {
		t.Errorf("%+v", got)
	}

	s, c := m.serve("--size", "1TiB", "--metrics", "127.0.0.1:0", "--journal", m.journal, "--idle-drain", "50ms", "--max-age", "50ms", "--log-level", "debug")
	type counts struct{ Put, Get, Delete, List, Failed int64 }
	var status struct {
		Dirty      int64  `json:"dirty_bytes"`
		Error      string `json:"error"`
		Requests   counts `json:"object_requests"`
		Consistent struct {
			Lag float64 `json:"lag_seconds"`
		}
	}
	look := func() {
		text := runCoalesced(t, "status", "--json", "--control", s.control).stdout
		must(t, json.Unmarshal([]byte(text), &status))
		shown += text
	}
	m.proxy.Follow(func(*s3test.Request) s3test.Answer { return s3test.Refusal(http.StatusServiceUnavailable, "SlowDown") })
	must(t, c.Write(1<<30, noise(1, 512<<10), nbdwire.FlagFUA))
	eventually(t, "the outage to show", func() bool { look(); return strings.Contains(status.Error, "SlowDown") })
	m.proxy.Follow(nil)
	eventually(t, "the idle drain", func() bool { look(); return status.Dirty == 0 && status.Error == "" })

	eventually(t, "the consistent state", func() bool { look(); return status.Consistent.Lag == 0 })
	before := status.Requests
	for offset := int64(0); offset < 1<<40; offset += 2 << 30 { // as mkfs does
		must(t, c.Trim(offset, 2<<30, 0))
	}
	must(t, c.Flush())
	wantBytes(t, "the trimmed disk", readDisk(t, c, 1<<20), make([]byte, 1<<20))
	eventually(t, "two DELETEs", func() bool { look(); return status.Requests.Delete >= before.Delete+2 })
	// One PUT is the sync, and one the consistent state.
	if now := status.Requests; now != (counts{before.Put + 2, before.Get, before.Delete + 2, before.List, before.Failed}) {
		t.Errorf("a trim of 1 TiB with two objects took the requests from %+v to %+v", before, now)
	}
	s.awaitUptime(2) // longer than every period of this daemon
	if seen, own := m.proxy.TakeCounts(), status.Requests; own != (counts{seen.Puts, seen.Gets, seen.Deletes, seen.Lists, own.Failed}) || own.Failed == 0 {
		t.Errorf("the daemon counted %+v before it was idle, and the proxy %+v after", own, seen)
	}

	response, err := http.Get("http://" + s.waitLog(`metrics=(\S+)`)[1] + "/metrics")
	must(t, err)
	defer response.Body.Close()
	metrics, err := io.ReadAll(response.Body)
	must(t, err)
	if puts := numberIn(t, string(metrics), `coalesced_object_requests_total{kind="put"} (\d+)`); puts != status.Requests.Put {
		t.Errorf("the metrics have %d PUTs, and status has %d", puts, status.Requests.Put)
	}
	shown += string(metrics) + runCoalesced(t, "status", "--control", s.control).stdout
	must(t, c.Disconnect())
	s.stop()
	for _, secret := range []string{strings.TrimPrefix(m.proxy.URL, "http://"), "us-east-1", m.ceph.AccessKey, m.ceph.SecretKey} {
		if strings.Contains(shown+s.log.String(), secret) {
			t.Errorf("%q is shown", secret)
		}
	}
}

// The daemons run here, and the guest's kernel is their client.
func TestKernelFormatsAnObjectStore(t *testing.T) {
	plain := newBucketDisk(t, false)
	secure := newBucketMachine(t, s3test.NewPrefix(), true)
	const size = 64 << 20
	flags := []string{"--name", "disk", "--size", fmt.Sprint(size), "--buffer", "4MiB", "--listen", "127.0.0.1:0"}
	first, second := plain.launch(flags...), secure.launch(append(flags, "--journal", secure.journal)...)
	const ready = `msg=ready listen=127.0.0.1:(\d+)`
	ports := []string{first.waitLog(ready)[1], second.waitLog(ready)[1]}
	result := guest{ports: ports}.run(t, `
modprobe virtio_net
ip address add 10.0.2.15/24 dev eth0
ip link set eth0 up
head -c 6M /dev/urandom >/out/data
for port in `+strings.Join(ports, " ")+`; do
	nbd-client 10.0.2.100 $port -name disk /dev/nbd0
	mkfs.ext4 -q -b 4096 /dev/nbd0
	mount /dev/nbd0 /mnt
	cp -r /usr/lib/udev/rules.d /out/data /mnt
	dd if=/out/data of=/mnt/doomed bs=1M conv=fsync status=none
	rm /mnt/doomed
	sync -f /mnt
	fstrim /mnt
	umount /mnt
	e2fsck -fn /dev/nbd0
	detach
done`)
	for m, s := range map[*bucketMachine]*server{plain: first, secure: second} {
		s.stop()
		if keys, err := m.ceph.Keys(m.prefix); err != nil || len(keys) > 2*(6<<20)/(256<<10)-8 {
			t.Errorf("fstrim has left %d objects: %v", len(keys), err)
		}
		image, dump := imageOf(t, m.stored(size, 256<<10)), filepath.Join(t.TempDir(), "data")
		testenv.Run(t, "e2fsck", "-fn", image)
		testenv.Run(t, "debugfs", "-R", "dump /data "+dump, image)
		wantBytes(t, "a file in the bucket", readFile(t, dump), readFile(t, result.out+"/data"))
	}
}
