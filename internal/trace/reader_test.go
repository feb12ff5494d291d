package trace

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"coalesced/test/testenv"
)

// brief shows requests as our CSV, on one line.
func brief(requests []Request) string {
	var text []byte
	for _, r := range requests {
		text = r.AppendCSV(text)
	}
	return strings.Join(strings.Fields(string(text)), " ")
}

func fixture(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func packed(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return out.String()
}

type sample struct {
	name, format, text, want string
	opts                     Options
}

// The blkparse fixtures were captured from Linux 6.1. The requests that the
// NBD server logged meanwhile are these, but for one merge of three writes.
const blkparseRequests = "write,4096,4096,0 write,8192,4096,0 write,40960,4096,1 flush,0,0,0 " +
	"write,81920,4096,0 write,86016,4096,0 write,90112,4096,0 flush,0,0,0 read,1536,512,0 " +
	"trim,1048576,65536,0 write,2097152,65536,0"

// The ftrace fixture has all block events of a loop device on Linux 6.1, under dd
// and fallocate. That kernel prints the latter's zeroing as N, which is no request.
const ftraceRequests = "write,4096,4096,0 write,8192,4096,0 flush,0,0,0 write,40960,4096,1 flush,0,0,0 read,1536,512,0 flush,0,0,0"

func samples(t testing.TB) []sample {
	return []sample{
		{name: "first recorded format", format: "csv", text: fixture(t, "recorded-v1.csv"),
			want: "read,1536,512,0 write,4096,8192,0 write,8796093018112,4096,1 flush,0,0,0 trim,0,2147483648,0 zero,513,7,1"},
		{name: "header alone", format: "csv", text: Header},
		{name: "no header", format: "csv", text: "flush,,,\nw,1,2\nwrite,3,4,1\nflush", want: "flush,0,0,0 write,1,2,0 write,3,4,1 flush,0,0,0"},
		{name: "other columns", format: "csv", text: ",Note,Length (bytes),OFFSET, Op\n1,\"a, \"\"b\"\"\",512.0,+7,write\n,,,,\n", want: "write,7,512,0"},
		{name: "spaces", format: "csv", text: "op  offset length fua\nwrite 1  2 TRUE\n", want: "write,1,2,1"},
		{name: "empty first field", format: "csv", text: "\top\toffset\tlength\n0\twrite\t1\t2\n\twrite\t3\t4\n", want: "write,1,2,0 write,3,4,0"},
		{name: "joined files", format: "csv", text: Header + "write,1,2,0\n\ufefflength,offset,op\n4,3,write\n", want: "write,1,2,0 write,3,4,0"},
		{name: "csv volume", format: "csv", text: "volume,op,offset,length\na,write,1,2\nb,write,3,4\n", opts: Options{Volume: "b"}, want: "write,3,4,0"},
		{name: "blkparse", format: "blkparse", text: fixture(t, "blkparse.txt"), want: blkparseRequests},
		{name: "blkparse -t -s", format: "blkparse", text: fixture(t, "blkparse-timed.txt"), want: blkparseRequests},
		{name: "journal commit", format: "blkparse", text: fixture(t, "blkparse-commit.txt"),
			want: "write,16779264,1024,0 write,16780288,1024,0 write,16781312,1024,0 write,16782336,1024,0 write,16783360,1024,0 " +
				"write,16784384,1024,0 write,16785408,1024,0 write,16786432,1024,0 flush,0,0,0 write,16787456,1024,1"},
		{name: "issues only", format: "blkparse", want: "write,512,1024,0 flush,0,0,0 flush,0,0,0",
			text: "8,0 0 1 0.1 7 D W 1 + 2 [a b]\n8,0 0 2 0.2 7 C W 1 + 2 [0]\n8,0 0 3 0.3 7 D FN [k]\n" +
				"8,0 0 4 0.4 7 D R 36 (12 00 ..) [x]\n8,0 0 0 0.5 0 m N cfq idle\n8,0 0 5 0.6 7 D FWS 18446744073709551615 + 0 [k]\n"},
		{name: "blkparse volume", format: "blkparse", opts: Options{Volume: "8,16"}, want: "trim,1536,2048,0",
			text: "8,0 0 1 0.1 7 Q W 1 + 2 [a]\n8,17 0 2 0.2 7 A W 3 + 4 <- (8,17) 1\n8,16 0 3 0.3 7 Q D 3 + 4 [a]\n"},
		{name: "three fio runs", format: "fio", text: fixture(t, "fio-v3.log"),
			want: "read,61440,4096,0 read,774144,4096,0 read,880640,4096,0 write,491520,4096,0 read,417792,4096,0 read,884736,4096,0 " +
				"write,397312,4096,0 write,368640,4096,0 flush,0,0,0 write,954368,4096,0 read,69632,4096,0 write,892928,4096,0 flush,0,0,0 " +
				"read,679936,4096,0 write,0,4096,0 write,4096,4096,0 write,8192,4096,0 trim,0,4096,0 write,0,4096,0"},
		{name: "first fio run without its header", format: "fio", text: "1 /a read 0 1\nfio version 3 iolog\n", want: "read,0,1,0"},
		{name: "fio v2", format: "fio", want: "write,1,2,0 flush,0,0,0",
			text: "fio version 2 iolog\n/my disk add\n/idle add\n/my disk open\n/my disk wait 500 0\n/my disk write 1 2\n/my disk sync 0 0\n/my disk close\n"},
		{name: "msr", format: "msr", opts: Options{Volume: "Hm_1"}, want: "write,8192,512,0 read,0,4096,0",
			text: "128166372003061629,hm,1,Write,8192,512,1331\n1.28166E+17,hm,0,Write,1,2,9\n#VALUE!,HM,1,Read,0,4096,7\n"},
		{name: "msr header", format: "msr", want: "write,8192,512,0",
			text: "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n1,hm,1,Write,8192,512,1331\n"},
		{name: "spc", format: "spc", want: "write,1536,8192,0 read,2048,0,0", text: "0,3,8192,W,0.551706,Alpha/NT\n0, 4, 0, r, 0.6\n"},
		{name: "spc sectors", format: "spc", opts: Options{Volume: "1", SectorSize: 4096}, want: "write,12288,512,0",
			text: "ASU,LBA,Size,Opcode,Timestamp\n0,1,512,w,0.1\n1,3,512,w,0.2\n"},
		{name: "csv with a device column", format: "csv", opts: Options{Volume: "SDB"}, want: "write,3,4,0",
			text: "Device_ID,op,offset,length\nsda,write,1,2\nsdb,write,3,4\n"},
		{name: "alibaba", format: "alibaba", opts: Options{Volume: "12"}, want: "write,8192,512,0 read,0,4096,0",
			text: "12,W,8192,512,1577808000000001\n5,W,1,2,1577808000000002\n12,R,0,4096,1577808000000003\n"},
		{name: "a disk's number as spreadsheets save it", format: "alibaba", opts: Options{Volume: "31"}, want: "write,1,2,0 write,3,4,0 write,5,6,0",
			text: "31.0,W,1,2,9\n3.1E+01,W,3,4,9\n3.1,W,7,8,9\n３１,W,5,6,9\n"},
		{name: "alibaba header", format: "alibaba", want: "write,8192,512,0", text: "device_id,opcode,offset,length,timestamp\n3,W,8192,512,1\n"},
		{name: "tencent", format: "tencent", opts: Options{Volume: "90"}, want: "write,1536,8192,0 read,2048,512,0",
			text: "1538323200,3,16,1,90\n1538323200,7,8,1,91\n1538323201,4,1,0,90\n"},
		{name: "tencent header", format: "tencent", want: "write,1536,8192,0", text: "Timestamp,Offset,Size,IOType,VolumeID\n1,3,16,1,90\n"},
		{name: "systor", format: "systor", opts: Options{Volume: "4"}, want: "write,8192,512,0 read,0,4096,0",
			text: "Timestamp,Response,IOType,LUN,Offset,Size\n1.5,0.1,W,4,8192,512\n1.6,,,4,512,512\n1.7,0.1,W,0,1,2\n1.8,0.1,R,4,0,4096\n"},
		{name: "systor without a header", format: "systor", want: "write,8192,512,0", text: "1.4,0.1,,1,512,512\n1.5,0.1,W,1,8192,512\n"},
		{name: "fiu", format: "fiu", opts: Options{Volume: "6:0"}, want: "write,1536,4096,0 read,2048,512,0 write,512,1024,0",
			text: "10 7 mail daemon 3 8 W 6 0 0a1b\n11 7 sh 9 8 W 6 1 0a1b\n12 8 a W 1 4 1 R 6 0 0a1b\n13 8 sh 1 2 W 6 0 0a1b 2c3d\n"},
		{name: "biosnoop", format: "biosnoop", opts: Options{Volume: "vda"}, want: "write,1536,4096,0 flush,0,0,0 read,2048,512,0 write,512,512,0",
			text: "TIME(s) COMM PID DISK T SECTOR BYTES LAT(ms)\n0.0 Web Content 7 vda W 3 4096 0.2\n0.1 jbd2/vda1-8 9 vda W -1 0 0.1\n" +
				"0.2 dd 8 vdb W 5 512 0.2\n0.3  0 vda R 4 512 0.2\n0.4 a W 1 2 8 vda W 1 512 0.2\n"},
		{name: "biosnoop with flags and queue times", format: "biosnoop", want: "flush,0,0,0 write,1536,4096,1 trim,2048,512,0",
			text: "TIME(s) COMM PID DISK T SECTOR BYTES QUE(ms) LAT(ms)\n0.0 k 7 sda FF -1 0 0.0 0.2\n0.1 k 7 sda WFSM 3 4096 0.0 0.2\n0.2 k 7 sda DS 4 512 0.0 0.2\n"},
		{name: "biosnoop without a header", format: "biosnoop", want: "write,1536,4096,0", text: "0.0 Web Content 7 vda W 3 4096 0.2\n"},
		{name: "ftrace", format: "ftrace", text: fixture(t, "ftrace.txt"), want: ftraceRequests},
		{name: "ftrace of issues among other events", format: "ftrace", opts: Options{Volume: "8:16"}, want: "write,1536,4096,0 flush,0,0,0 zero,0,512,0",
			text: "cpus=2\n<idle>-0 [000] d..2. 5.000001: sched_wakeup: comm=a + b pid=7\n" +
				"a + b-7 [001] ..... 5.000002: block_rq_issue: 8,16 WSU 4096 () 3 + 8 be,0,4 [a + b]\n" +
				"a-7 [001] 5.000003: block_rq_complete: 8,16 WS () 3 + 8 [0]\na-7 [001] 5.000004: block_rq_issue: 8,0 W 512 () 1 + 1 [a]\n" +
				"k-9 [001] 5.000005: block_rq_issue: 8,16 FF 0 () 0 + 0 [k]\nk-9 [001] 5.000006: block_rq_issue: 8,16 WZ 512 () 0 + 1 [k]\n"},
		{name: "perf script", format: "ftrace", want: "flush,0,0,0 write,1536,4096,1",
			text: "my db 7 [001] 5.000002: block:block_bio_queue: 9,0 FWFS 3 + 8 [my db]\n"},
		{name: "perf script with call stacks", format: "ftrace", want: "write,1536,4096,0 write,512,512,0",
			text: "db 7 [001] 5.1: block:block_bio_queue: 9,0 W 3 + 8 [db]\n\tffffffff81000010 submit_bio+0x72 ([kernel.kallsyms])\n" +
				"\t    7f0000001000 [unknown] (/usr/lib/libc.so.6)\n\ndb 7 [001] 5.2: block:block_bio_queue: 9,0 W 1 + 1 [db]\n" +
				"[ perf record: Woken up 1 times to write data ]\n"},
		{name: "ftrace with call stacks", format: "ftrace", want: "write,1536,4096,0",
			text: "Tracing block:block_bio_queue. Ctrl-C to end.\ndb-7 [001] ..... 5.1: block_bio_queue: 9,0 W 3 + 8 [db]\n" +
				"db-7 [001] ..... 5.1: <stack trace>\n => submit_bio\ndb-7 [001] ..... 5.1: <user stack trace>\n =>  <00007f0000001000>\n^C\nEnding tracing...\n"},
		{name: "biosnoop with drive commands", format: "biosnoop", want: "write,1536,4096,0 write,512,512,0",
			text: "0.0 db 7 sda W 3 4096 0.2\n0.1 ? 0 R 0 8 0.2\n0.1 smart d 9 R -1 8 0.2\n0.1 smartd 9 sda R -1 512 0.2\n^C0.2 db 7 sda W 1 512 0.2\n^C^C"},
		{name: "nbdkit", format: "nbdkit", want: "write,4096,10,1",
			text: "2024-05-03 10:00:00.000001 connection=3 ...Read id=8 return=0\n" +
				"2024-05-03 10:00:00.000002 connection=3 Write id=9 offset=0x1000 count=0xa fua=1 ...\n"},
	}
}

func TestFormatsAsPeopleSaveThem(t *testing.T) {
	saves := map[string]func(string) string{
		"plain":         func(s string) string { return s },
		"gzip":          packed,
		"BOM":           func(s string) string { return "\ufeff" + s },
		"CRLF":          func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") },
		"blank lines":   func(s string) string { return "\n" + strings.ReplaceAll(s, "\n", "\n \t\n") },
		"title":         func(s string) string { return "Trace of 3 May, server 2\n# a comment\n" + s },
		"fenced":        func(s string) string { return "```text\n" + s + "\n```\n" },
		"no last break": func(s string) string { return strings.TrimSuffix(s, "\n") },
		"gzip'd UTF-16": func(s string) string {
			wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(s)
			return packed(wide)
		},
	}
	for _, s := range samples(t) {
		texts := map[string]string{}
		for name, save := range saves {
			texts[name] = save(s.text)
		}
		texts["upper case"], texts["lower case"] = strings.ToUpper(s.text), strings.ToLower(s.text)
		if s.format != "blkparse" && s.format != "ftrace" {
			texts["semicolons"] = "sep=;\n" + strings.ReplaceAll(s.text, ",", ";")
		}
		for name, text := range texts {
			got, err := readAll(strings.NewReader(text), s.opts)
			if err != nil || brief(got) != s.want {
				t.Errorf("%s, %s: got %s, %v\nwant %s", s.name, name, brief(got), err, s.want)
			} else if r, _ := NewReader(strings.NewReader(text), s.opts); r.Format() != s.format {
				t.Errorf("%s, %s: taken for %s", s.name, name, r.Format())
			}
		}
	}
}

func TestReportsOfLostEventsArePassedOn(t *testing.T) {
	const ftrace, snoop, blk = "a-7 [0] 5.1: block_bio_queue: 8,0 W 3 + 8 [a]\n", "0.1 sh 7 sda W 3 4096 0.2\n", "8,0 0 1 0.1 7 Q W 3 + 8 [a]\n"
	for _, c := range []struct {
		event, remark string
		lost          bool
	}{
		{ftrace, "# entries-in-buffer/entries-written: 2/90   #P:4", true},
		{ftrace, "# entries-in-buffer/entries-written: 2/2   #P:4", false},
		{ftrace, "##### CPU 2 buffer started ####", true},
		{ftrace, "CPU:0 [LOST 12 EVENTS]", true},
		{ftrace, "CPU:0 [12 EVENTS DROPPED]", true},
		{ftrace, "a 7 [000] 5.2: PERF_RECORD_LOST lost 12", true},
		{ftrace, "Processed 90 events and lost 2 chunks!", true},
		{ftrace, "# Total Lost Samples: 0", false},
		{snoop, "Possibly lost 12 samples", true},
		{snoop, "lost 12 events on CPU #1", true},
		{blk, "Skips: 1 forward (1,200 -   4.0%)", true},
		{blk, "Skips: 0 forward (0 -   0.0%)", false},
		{blk, "  Total:   90 events (dropped 12),  5 KiB data", true},
	} {
		r, err := NewReader(strings.NewReader(c.remark+"\n"+c.event+c.remark+"\n"+c.event), Options{})
		requests := -1
		for ; err == nil; requests++ {
			_, err = r.Next()
		}
		if !errors.Is(err, io.EOF) || requests != 2 {
			t.Errorf("%q: %d requests, and %v", c.remark, requests, err)
			continue
		}
		var want Loss
		if c.lost {
			want = Loss{Reports: 2, First: quote(trim(c.remark)), Line: 1}
		}
		if r.Loss() != want {
			t.Errorf("%q: got %+v, want %+v", c.remark, r.Loss(), want)
		}
	}
}

func TestBzip2(t *testing.T) {
	got, err := readFile("testdata/small.spc.bz2")
	if want := "write,1536,8192,0"; err != nil || brief(got) != want {
		t.Errorf("got %s, %v; want %s", brief(got), err, want)
	}
}

var badTraces = []struct{ text, volume, want string }{
	{text: "\n \n", want: "the trace is empty"},
	{text: "\nhello\nworld\n", want: `line 2: "hello" begins no known format`},
	{text: strings.Repeat("title\n", MaxTitleLines+1) + Header, want: "line 1: \"title\" begins no known format"},
	{text: "\x07\x74\x61\x65\x01\x00", want: "convert it with blkparse"},
	{text: "\x28\xb5\x2f\xfd", want: "zstd -dc"},
	{text: Header + "write,1,\x002,0\n", want: "line 2: binary data"},
	{text: Header + strings.Repeat("x", MaxLine+1), want: "line 2: longer than the limit"},
	{text: packed(Header + "write,1,4096,0\n")[:30], want: "cut short"},
	{text: "Title\r\n\r\n" + Header + "write,1,2,0\r\nwrit,1,2,0\r\n", want: `line 5: unknown operation "writ"`},
	{text: Header + "\x1b[2J,1,2,0\n", want: `line 2: unknown operation "\x1b[2J"`},
	{text: Header + "write,-1,2,0\n", want: `line 2: the offset "-1" is negative`},
	{text: Header + "write,,2,0\n", want: "line 2: the offset is missing"},
	{text: Header + "write,0,40", want: "line 2: \"write,0,40\" has 3 of the 4 fields"},
	{text: Header + "write,4,096,1,0\n", want: "has 5 fields for 4 columns"},
	{text: Header + "write,0,4.000,0\n", want: `line 2: the length "4.000" has separators`},
	{text: Header + "write,0,\"4,096\",0\n", want: `line 2: the length "4,096" has separators`},
	{text: Header + "write,2.19816E+10,1,0\n", want: "rounded by a spreadsheet"},
	{text: Header + "write,0,4K,0\n", want: "is not a whole number"},
	{text: Header + "write,0,1,2\n", want: `line 2: fua is "2"`},
	{text: Header + "write,\"0,1,0\n", want: "line 2: a quoted field is not closed"},
	{text: Header + "write,99999999999999999999,1,0\n", want: "is too large"},
	{text: Header + "trim,4611686018427387904,1,0\n", want: "line 2: the request ends beyond the limit"},
	{text: Header + "write,0,4294967297,0\n", want: "beyond the limit of 4 GiB"},
	{text: "op,offset,length,offset\n", want: `line 1: the header has the column "offset" twice`},
	{text: "op,sector,length\nwrite,1,2\n", want: "line 1: the header has no column offset"},
	{text: "kind,sector,count\nwrite,1,2\n", want: `line 1: "kind,sector,count" is neither a request nor the header`},
	{text: "0,3,512,X,0.1\n0,3,512,W,0.2\n", want: "line 1:"},
	{text: "0,3,512\n0,3,512,W,0.2\n", want: "line 1:"},
	{text: "0,36028797018963968,512,W,0.1\n", want: "line 1: the request ends beyond the limit"},
	{text: "0,3,512,W,0.1\n0,3,512,W,0.1\n2,3,512,R,0.1\n1,3,512,W,0.1\n", want: `line 3: a second volume begins; choose one with --volume (seen: "0", "2", "1")`},
	{text: "0,3,512,W,0.1\n1,3,512,W,0.1\n", volume: "7", want: `no volume "7"; it has "0", "1"`},
	{text: "disk,op,offset,length\n1,w,0,1\n,w,0,1\n", volume: "1", want: "line 3: the request names no volume"},
	{text: "disk,op,offset,length\n,w,0,1\n1,w,0,1\n", volume: "1", want: "line 2: the request names no volume"},
	{text: Header + "write,1,2,0\n", volume: "7", want: "names no volumes"},
	{text: "disk,op,offset,length\n1,w,0,1\n2,w,0,1\n", want: `line 3: a second volume begins; choose one with --volume (seen: "1", "2")`},
	{text: "op,offset,length,Host,Dev No.\nw,0,1,a,1\nw,0,1,b,1\n", want: `(seen: "a_1", "b_1")`},
	{text: "ASU,LBA,Size,Opcode,Device\n0,1,512,w,a\n0,1,512,w,b\n", want: `(seen: "0_a", "0_b")`},
	{text: "7,W,0,512,1\n31,W,0,512,2\n", want: `(seen: "7", "31")`},
	{text: "1,0,8,1,7\n1,0,8,1,31\n", want: `(seen: "7", "31")`},
	{text: "1.1,0.1,W,0,0,512\n1.2,0.1,W,1,0,512\n", want: `(seen: "0", "1")`},
	{text: "1 7 sh 0 8 W 8 0 0a\n2 7 sh 0 8 W 8 16 0a\n", want: `(seen: "8,0", "8,16")`},
	{text: "0.1 sh 7 sda W 0 512 0.2\n0.2 sh 7 sdb W 0 512 0.2\n", want: `(seen: "sda", "sdb")`},
	{text: "a-7 [0] 5.1: block_bio_queue: 8,0 W 3 + 8 [a]\na-7 [0] 5.2: block_bio_queue: 9,0 W 3 + 8 [a]\n", want: `(seen: "8,0", "9,0")`},
	{text: "d t connection=1 Connect export=\"\"\nd t connection=2 Connect export=\"my disk\" tls=0\n" +
		"d t connection=1 Flush id=1 ...\nd t connection=2 Flush id=1 ...\n", want: `line 4: a second volume begins; choose one with --volume (seen: "(default)", "my disk")`},
	{text: "1,0,8,1,7\n1,0,8,2,7\n", want: `line 2: unknown operation "2"; expected 0 for a read`},
	{text: "Timestamp,Offset (bytes),Size (bytes),IOType,VolumeID\n1,512,512,1,7\n", want: "line 1: the header has no column op or length"},
	{text: "0.1 sh 7 sda W 0 4096 0.2\n0.2 sh 7 sda W 0 40", want: "line 2: \"0.2 sh 7 sda W 0 40\" has 7 of the 8 fields"},
	{text: "0.1 sh 7 sda W 0 4096 0.2\n0.2 my sh 7 sda W 0 40", want: "line 2: unknown operation"},
	{text: "1 7 sh 0 8\n2 7 sh 0 8 W 8 0 0a\n", want: "line 1:"},
	{text: "a-7 [0] 5.1: block_rq_insert: 8,0 W 512 () 3 + 1 [a]\n", want: "none of the events that count: block_bio_queue,"},
	{text: "a-7 [0] 5.1: block_bio_queue: 8,0 W 3 + 8 [a]\ndb 7 block_bio_queue 8,0 W 3 + 8 (a)\n", want: "line 2: "},
	{text: "a-7 [0] 5.1: block_bio_queue: 8,0 W 3 + 8 [a]\na-7 [0] 5.2: block_bio_queue: 8,0 W 3 + 1", want: "line 2: the event ends in"},
	{text: "a-7 [0] 5.1: block_bio_queue: 8;0 W 3 + 8 [a]\n", want: `line 1: "8;0 W 3 + 8 [a]" is not a device`},
	{text: "d t connection=1 Write id=1 offset=0x0 count=0x10", want: "is cut short"},
	{text: "d t connection=1 Write id=1 count=0x10 ...", want: "the offset is missing"},
	{text: "d t connection=1 Wirte id=1 offset=0x0 count=0x10 ...", want: `unknown nbdkit action "Wirte"`},
	{text: packed("2018-10-01-01" + strings.Repeat("\x00", 244) + "ustar  \x00"), want: "tar -xOf"},
	{text: "fio version 4 iolog\n", want: `line 1: fio iolog version "4"`},
	{text: "fio version 3 iolog\n/a write 0 1\n", want: `line 2: the timestamp "/a"`},
	{text: "fio version 2 iolog\n/a write 0\n", want: "line 2:"},
	{text: "fio version 2 iolog\n/a erase 0 1\n", want: `line 2: unknown fio action "erase"`},
	{text: "fio version 2 iolog\n/a write 0 1\n/b write 0 1\n", want: "line 3: a second volume"},
	{text: "8,0 0 1 0.1 7 Q W 1 + 2 [a]\nnonsense\n", want: `line 2: "nonsense" is not an event`},
	{text: "8,0 0 1 0.1\n8,0 0 1 0.1 7 Q W 1 + 2 [a]\n", want: "line 1:"},
	{text: "8,0 0 1 0.1 7 Q W 1 +\n", want: "line 1: the event ends in"},
	{text: "8,0 0 1 0.1 7 Q W 1 + 2", want: "line 1: the event ends in"},
	{text: "8,0 0 1 0.1 7 Q WX 1 + 2 [a]\n", want: `line 1: unknown RWBS flags "WX"`},
	{text: strings.Repeat("8,0 0 1 0.1 7 C W 1 + 2 [0]\n", blkLookAhead) + "8,0 0 1 0.1 7 Q W 1 + 2 [a]\n", want: "line 4097: a Q event"},
}

func TestBadTracesAreExplained(t *testing.T) {
	for _, bad := range badTraces {
		got, err := readAll(strings.NewReader(bad.text), Options{Volume: bad.volume})
		if err == nil || !strings.Contains(err.Error(), bad.want) {
			t.Errorf("%.60q: got %.60s, %v; want %q", bad.text, brief(got), err, bad.want)
		}
	}
}

func TestRequestsArriveBeforeTheInputEnds(t *testing.T) {
	broken := errors.New("broken")
	r, err := NewReader(io.MultiReader(strings.NewReader(Header+"write,1,2,0\nwrite,3,4,0"), iotest.ErrReader(broken)), Options{})
	if err != nil {
		t.Fatal(err)
	}
	if got, err := r.Next(); err != nil || got != (Request{Op: Write, Offset: 1, Length: 2}) {
		t.Errorf("first: got %v, %v", got, err)
	}
	if got, err := r.Next(); !errors.Is(err, broken) {
		t.Errorf("a line cut by an error: got %v, %v", got, err)
	}
}

func TestLogOfTheInstalledFio(t *testing.T) {
	testenv.Need(t, "fio")
	dir := t.TempDir()
	log := filepath.Join(dir, "iolog")
	testenv.Run(t, "fio", "--name=job", "--filename="+filepath.Join(dir, "my disk"), "--size=64k",
		"--rw=write", "--bs=16k", "--fsync=3", "--write_iolog="+log)
	got, err := readFile(log)
	want := "write,0,16384,0 write,16384,16384,0 write,32768,16384,0 flush,0,0,0 write,49152,16384,0"
	if err != nil || !strings.HasPrefix(brief(got), want) {
		t.Errorf("got %s, %v\nwant %s", brief(got), err, want)
	}
}

func TestLogOfTheInstalledNbdkit(t *testing.T) {
	testenv.Need(t, "qemu-io")
	log := filepath.Join(t.TempDir(), "log")
	testenv.Run(t, "nbdkit", "--unix", "-", "--filter=log", "memory", "1M", "logfile="+log, "--run",
		`qemu-io -f raw -t writeback -c "write -f 4k 8k" -c "read 512 512" -c "write -z 64k 4k" -c flush -c "discard 128k 64k" -c map "$uri"`)
	got, err := readFile(log)
	want := "write,4096,8192,1 read,512,512,0 zero,65536,4096,0 flush,0,0,0 trim,131072,65536,0"
	if err != nil || !strings.HasPrefix(brief(got), want) {
		t.Errorf("got %s, %v\nwant %s", brief(got), err, want)
	}
}

func FuzzReader(f *testing.F) {
	for _, s := range samples(f) {
		f.Add(s.text, s.opts.Volume)
	}
	for _, bad := range badTraces {
		f.Add(bad.text[:min(len(bad.text), 500)], bad.volume)
	}
	f.Fuzz(func(t *testing.T, text, volume string) {
		requests, err := readAll(strings.NewReader(text), Options{Volume: volume})
		if err != nil {
			if strings.ContainsAny(err.Error(), "\x1b\n\r") {
				t.Fatalf("raw control characters in %q", err)
			}
			return
		}
		again := []byte(Header)
		for _, r := range requests {
			if r.Offset < 0 || r.Length < 0 || r.Length > MaxOffset-r.Offset || r.Op == Write && r.Length > MaxWrite {
				t.Fatalf("%+v is beyond the limits", r)
			}
			again = r.AppendCSV(again)
		}
		if got, err := readAll(bytes.NewReader(again), Options{}); err != nil || !slices.Equal(got, requests) {
			t.Fatalf("%s was read back as %s, %v", brief(requests), brief(got), err)
		}
	})
}

func BenchmarkReader(b *testing.B) {
	text := []byte(Header)
	for i := range 100_000 {
		text = fmt.Appendf(text, "write,%d,4096,0\n", i*40960)
	}
	b.SetBytes(int64(len(text)))
	for b.Loop() {
		if _, err := readAll(bytes.NewReader(text), Options{}); err != nil {
			b.Fatal(err)
		}
	}
}

func readFile(path string) ([]Request, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return readAll(strings.NewReader(string(text)), Options{})
}

func readAll(input io.Reader, opts Options) ([]Request, error) {
	r, err := NewReader(input, opts)
	if err != nil {
		return nil, err
	}
	var requests []Request
	for {
		req, err := r.Next()
		if errors.Is(err, io.EOF) {
			return requests, nil
		}
		if err != nil {
			return nil, err
		}
		requests = append(requests, req)
	}
}
