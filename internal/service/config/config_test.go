package config

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"
)

// load reads contents as a configuration file, if there are any, under flags.
func load(t *testing.T, contents string, flags ...string) (*Config, error) {
	t.Helper()
	set := pflag.NewFlagSet("", pflag.ContinueOnError)
	c := New(set)
	if err := set.Parse(flags); err != nil {
		return nil, err
	}
	if contents == "" {
		return c, c.Load("")
	}
	file := filepath.Join(t.TempDir(), "disk.toml")
	if err := os.WriteFile(file, []byte(contents), 0o600); err != nil {
		t.Fatal(err)
	}
	return c, c.Load(file)
}

func mustLoad(t *testing.T, contents string, flags ...string) *Config {
	t.Helper()
	c, err := load(t, contents, flags...)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func readRepositoryFile(t *testing.T, name string) string {
	t.Helper()
	contents, err := os.ReadFile(filepath.Join("../../..", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(contents)
}

func TestExampleAndManualCoverEveryKey(t *testing.T) {
	example, manual := readRepositoryFile(t, "config.example.toml"), readRepositoryFile(t, "docs/configuration.md")
	mustLoad(t, example)

	c := New(pflag.NewFlagSet("", pflag.ContinueOnError))
	c.file = filepath.Join(t.TempDir(), "uncommented.toml")
	uncommented := regexp.MustCompile(`(?m)^#(\w+ = )`).ReplaceAllString(example, "$1")
	if err := os.WriteFile(c.file, []byte(uncommented), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := c.readFile(); err != nil {
		t.Fatal(err)
	}
	for _, flag := range c.settings() {
		key := keyOf(flag.Name)
		if !c.isSet(flag.Name) {
			t.Errorf("the example lacks %s", key)
		}
		if got := flag.Value.String(); flag.DefValue != "" && key != "seed" && got != flag.DefValue {
			t.Errorf("the example has %s = %s, but the default is %s", key, got, flag.DefValue)
		}
		if !strings.Contains(manual, "`"+key+"`") {
			t.Errorf("the manual lacks %s", key)
		}
	}
}

func TestFlagsWinOverTheFile(t *testing.T) {
	c := mustLoad(t, "backing = 'a.img'\nbuffer = '8 mib'\nread_only = true\nseed = 0\nmax_age = '1m 30s'\nblock_size = 196_608\nlisten = 'unix:s'",
		"--buffer", "16M", "--read-only=false", "--record", "t.csv")
	dir := filepath.Dir(c.file)
	if c.Buffer != 16<<20 || c.ReadOnly || c.Record != "t.csv" {
		t.Errorf("the flags did not win:\n%s", c)
	}
	if c.Backing != dir+"/a.img" || c.Listen != "unix:"+dir+"/s" || c.Seed != 0 || c.MaxAge != 90*time.Second || c.BlockSize != 192<<10 {
		t.Errorf("the file did not apply:\n%s", c)
	}
}

func TestPlanningSettingsReachTheBuffer(t *testing.T) {
	type planning struct {
		cheapest, changedOnly bool
		request               int64
		idle                  time.Duration
	}
	for line, want := range map[string]planning{
		``:                       {cheapest: true, idle: 5 * time.Minute},
		`write_mode = "whole"`:   {idle: 5 * time.Minute},
		`write_mode = "changed"`: {changedOnly: true, idle: 5 * time.Minute},
		`request_cost = "1 MB"`:  {cheapest: true, request: 1 << 20, idle: 5 * time.Minute},
		`idle_drain = "90s"`:     {cheapest: true, idle: 90 * time.Second},
		`idle_drain = 0`:         {cheapest: true},
		`idle_drain = "0"`:       {cheapest: true},
		`idle_drain = "0s"`:      {cheapest: true},
	} {
		c := mustLoad(t, "backing = '/d'\n"+line)
		for _, c := range []*Config{c, mustLoad(t, c.String())} {
			o := c.bufferOptions(nil)
			if got := (planning{o.Cheapest, o.ChangedOnly, o.Costs.Request, o.IdleDrain}); got != want {
				t.Errorf("%s gave %+v, want %+v", line, got, want)
			}
		}
	}
}

func TestPrintedSettingsReadBack(t *testing.T) {
	c := mustLoad(t, "", "--backing", "/a \"b\"\x01.img", "--size", "1.5G", "--seed", "18446744073709551615",
		"--journal", "/j", "--write-mode", "Changed", "--name", "é\n", "--direct-io=false")
	if again := mustLoad(t, c.String()); again.String() != c.String() || again.Backing != c.Backing || again.Seed != c.Seed {
		t.Errorf("printed:\n%s\nread back:\n%s", c, again)
	}
}

func TestEncodingChangesNothing(t *testing.T) {
	const plain = "# größe\nbacking = \"/srv/données.img\"\n\nbuffer = \"8MiB\"\n"
	want := mustLoad(t, plain).String()
	crlf := strings.ReplaceAll(plain, "\n", "\r\n")
	files := []string{"\ufeff" + plain, crlf}
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, mark := range []unicode.BOMPolicy{unicode.UseBOM, unicode.IgnoreBOM} {
			wide, _ := unicode.UTF16(order, mark).NewEncoder().String(crlf)
			files = append(files, wide)
		}
	}
	for _, file := range files {
		if got := mustLoad(t, file).String(); got != want {
			t.Errorf("%q gave:\n%s", file, got)
		}
	}
}

func TestFaultsAreNamedWithTheirLine(t *testing.T) {
	for _, fault := range [][2]string{
		{`bufer = 1`, `unknown key "bufer": the nearest known key is buffer`},
		{`buffer_size = 1`, `nearest known key is buffer`},
		{`Block-Size = 1`, `nearest known key is block_size`},
		{`config = "other.toml"`, `unknown key "config"`},
		{"[tls]\ncert = 'x'", `unknown section "tls": the file has no sections, only keys such as tls_`},
		{`tls.key = 'x'`, `such as tls_key`},
		{`journal.size = 1`, `journal: give one value`},
		{`buffer = 64MiB`, `needs straight quotes`},
		{`scheduler = lru`, `needs straight quotes`},
		{`name = “data”`, `needs straight quotes`},
		{"buffer =\u00a01", `no-break space`},
		{`backing = "again"`, `already been defined`},
		{"name = '\xe9'", `is not UTF-8`},
		{`buffer = "lots"`, `buffer: "lots" is not a size`},
		{`buffer = 64`, `buffer: a buffer of 64 bytes is out of range`},
		{`buffer = 0`, `buffer: a size of 0`},
		{`size = 1.000`, `size: `},
		{`buffer = ["1M"]`, `buffer: give one value`},
		{`block_size = "5K"`, `block_size: a block size of 5120`},
		{`alignment_offset = 1`, `alignment_offset: `},
		{`max_age = 30`, `max_age: "30" is not a length of time`},
		{`max_age = "1 2s"`, `is not a length of time`},
		{`max_age = "1ms"`, `max_age: a maximum age`},
		{`max_age = 0`, `max_age: "0" is not a length of time`},
		{`idle_drain = 300`, `idle_drain: "300" is not a length of time`},
		{`idle_drain = "-1s"`, `or 0 for never`},
		{`idle_drain = false`, `or 0 for never`},
		{`idle_drain = "1ms"`, `idle_drain: `},
		{`request_cost = 128`, `request_cost: `},
		{`request_cost = "2GiB"`, `request_cost: `},
		{`request_cost = 0`, `request_cost: a size of 0`},
		{`write_mode = "cheapest"`, `write_mode: "cheapest" is not one of auto, whole, changed`},
		{`parallelism = 1000`, `parallelism: `},
		{`max_connections = 0`, `max_connections: `},
		{`max_connections = 100000`, `max_connections: `},
		{`read_only = "maybe"`, `read_only: "maybe" is neither`},
		{`scheduler = "exact"`, `scheduler: "exact" is not one of primal-dual`},
		{`journal = false`, `journal: false is not a path`},
		{`journal = "~/j"`, `only a shell expands`},
		{`journal = "/disk.img"`, `journal: `},
		{`journal_size = "1G"`, `journal_size: it needs journal too`},
		{"journal_size = '1M'\njournal = '/j'", `journal_size: a journal of 1048576 bytes is too small`},
		{`record = "/disk.img"`, `is the path of backing too`},
		{`listen = "/run/disk.sock"`, `listen: "/run/disk.sock" is not an address`},
		{`listen = "localhost:70000"`, `is not an address`},
		{`listen = "unix:@disk"`, `abstract socket`},
		{`control = "/` + strings.Repeat("x", 107) + `"`, `control: the path`},
		{`attach = "/dev/sda"`, `attach: "/dev/sda" is not an NBD device`},
		{"attach = '/dev/nbd0'\ntls_cert = 'c.pem'\ntls_key = 'k.pem'", `attach: the kernel cannot use TLS`},
		{"attach = '/dev/nbd0'\njournal = '/dev/nbd0'", `is the path of journal too`},
		{`metrics = 9810`, `metrics: "9810" is not an address`},
		{`tls_cert = "c.pem"`, `tls_cert: it needs tls_key too`},
		{`tls_client_ca = "ca.pem"`, `it needs tls_cert too`},
		{"tls_cert = 'missing.pem'\ntls_key = 'k.pem'", `no such file`},
		{"tls_cert = 'disk.toml'\ntls_key = 'disk.toml'", `are not a PEM certificate and its key`},
	} {
		_, err := load(t, "backing = '/disk.img'\n\n"+fault[0]+"\n")
		if err == nil || !strings.Contains(err.Error(), "disk.toml: line 3") || !strings.Contains(err.Error(), fault[1]) {
			t.Errorf("%s\n gave %v\n want line 3 and %s", fault[0], err, fault[1])
		}
	}
}

func TestOtherRefusals(t *testing.T) {
	for _, refusal := range []struct{ file, flags, want string }{
		{"", "", "set --backing"},
		{"# empty", "", "set backing"},
		{"backing = 'd'\nblock_size = '4K'", "--block-size 5K", "--block-size: "},
		{"backing = 'd'\nbuffer = 'lots'", "--buffer 1M", "line 2: buffer: "},
		{"backing = 'd'\nbufer = 1\nsise = 2", "", "line 3: unknown key"},
		{"backing = 'nbd+unix:///'", "", "line 1: backing: "},
		{"backing = 'nbd+unix:///?socket=/s'\nupstream_timeout = '1ms'", "", "line 2: upstream_timeout: "},
		{strings.Repeat("#", maxFileSize+1), "", "larger than the limit"},
	} {
		if _, err := load(t, refusal.file, strings.Fields(refusal.flags)...); err == nil || !strings.Contains(err.Error(), refusal.want) {
			t.Errorf("%.60q with %q gave %v, want %q", refusal.file, refusal.flags, err, refusal.want)
		}
	}
}

// Load opens no socket, so none of these addresses is ever listened on.
func TestListeningBeyondLoopbackNeedsASetting(t *testing.T) {
	for address, exposed := range map[string]bool{
		"127.0.0.1:1": false, "127.8.9.1:1": false, "[::1]:1": false, "localhost:1": false,
		":1": true, "0.0.0.0:1": true, "[::]:1": true, "192.0.2.1:1": true, "localhost.invalid:1": true,
	} {
		flags := []string{"--backing", "d", "--listen", address}
		if _, err := load(t, "", flags...); exposed != (err != nil) || exposed && !strings.Contains(err.Error(), "--allow-unauthenticated") {
			t.Errorf("%s gave %v", address, err)
		}
		mustLoad(t, "", append(flags, "--allow-unauthenticated")...)
	}
	if (&Config{TLSClientCA: "ca.pem"}).CheckExposure("192.0.2.1") != nil {
		t.Error("client certificates were not enough")
	}
	encrypted := mustLoad(t, "", "--backing", "d")
	if encrypted.TLSCert = "cert.pem"; encrypted.CheckExposure("192.0.2.1") == nil {
		t.Error("TLS without client certificates was enough")
	}
}

func TestDefaultSockets(t *testing.T) {
	t.Setenv("COALESCED_RUNTIME_DIR", "/sockets")
	if c := mustLoad(t, "", "--backing", "d", "--name", "data"); c.Listen != "unix:/sockets/data.sock" || c.Control != "/sockets/data.ctl" {
		t.Errorf("a named disk has %s and %s", c.Listen, c.Control)
	}
	taken := map[string]bool{}
	for _, flags := range []string{
		"--backing /a/d", "--backing /b/d", "--backing /a/d --listen unix:/s", "--backing /a/d --name ../x", "--backing /b/d --name ../x",
		"--backing /" + strings.Repeat("d", 200), "--backing nbd+unix:///?socket=/s",
	} {
		c := mustLoad(t, "", strings.Fields(flags)...)
		if taken[c.Control] || filepath.Dir(c.Control) != "/sockets" {
			t.Errorf("%s has the control socket %s", flags, c.Control)
		}
		taken[c.Control] = true
	}
}
