package main

import (
	"fmt"
	"os"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"coalesced/internal/size"
)

// cell is a row's results on one server, among all the results.
type cell struct {
	pairing
	runs, all results
}

// column is a figure that a table shows for each cell.
type column struct {
	heading string
	text    func(cell) string
}

type layout struct {
	title, method string
	columns       []column
}

var layouts = [...]layout{
	slowTable: {
		"Slow device",
		fmt.Sprintf("Up to %d requests are in flight. A flush or FUA request waits for the earlier ones and holds back the later. "+
			"The time ends when the device alone holds everything: after our drain, or a peer's last flush. "+
			"%s The counts are its own, and the cost is its requests, flushes apart, plus its bytes / %s.",
			slowDepth, deviceRules, size.Format(requestBytes)),
		[]column{
			spread("seconds", "%.2f", result.seconds),
			{"speed / best peer's", againstBestRival},
			{"speed / " + passThrough.name + "'s", against(passThrough, result.rate)},
			count("cost", result.deviceCost),
			{"cost / " + passThrough.name + "'s", against(passThrough, result.deviceCost)},
			count("MiB", result.deviceMiB),
			count("device writes", func(r result) float64 { return float64(r.Device.Writes) }),
			count("reads", func(r result) float64 { return float64(r.Device.Reads) }),
			count("trims", func(r result) float64 { return float64(r.Device.Trims) }),
			count("flushes", func(r result) float64 { return float64(r.Device.Flushes) }),
		},
	},
	latencyTable: {
		"Reads under a full buffer",
		"A device operation is the median read sent straight to the idle device.",
		[]column{
			spread("median, ms", "%.1f", func(r result) float64 { return r.ReadMedian * 1e3 }),
			spread("99th percentile, ms", "%.1f", func(r result) float64 { return r.Read99 * 1e3 }),
			spread("in device operations", "%.1f", func(r result) float64 { return r.Read99 / r.DeviceOperation }),
		},
	},
	hotTable: {
		"Hot path",
		"fio's nbd engine works on " + size.Format(hotSpan) + " that were just written through the server; " +
			"q is the depth on each of c connections. CPU time is the server's, user and system, with the final drain or flush. " +
			"nbdkit-null stores nothing, and is not ranked.",
		[]column{
			spread("requests/s", "%.0f", result.rate),
			{"speed / best peer's", againstBestRival},
			cpuColumn,
			{"CPU / nbdkit-file's", against(nbdkitFile, result.cpuPerRequest)},
		},
	},
	scaleTable: {
		"Scale",
		fmt.Sprintf("%d uniform writes of 4 KiB at depth %d, timed once the buffer has overflowed. "+
			"Memory is the peak of the whole run, drain included.", steadyWrites, scaleDepth),
		[]column{
			spread("requests/s", "%.0f", result.rate),
			cpuColumn,
			{"CPU / smallest buffer's", againstSmallestBuffer},
			spread("peak RSS, MiB", "%.0f", func(r result) float64 { return float64(r.PeakRSS) / (1 << 20) }),
			{"1.25 × buffer + 64, MiB", func(c cell) string { return fmt.Sprint(c.row.buffer>>20*5/4 + 64) }},
		},
	},
	raidTable: {
		"RAID 5",
		fmt.Sprintf("Each run boots a guest under QEMU's software emulation, not KVM, so only counts are given. "+
			"The array is an md RAID 5 of four loop devices with 64 KiB chunks, and a row's name ends with the size of the cache device. "+
			"Requests are replayed in whole pages, up to %d at once, and the cache is drained. "+
			"Requests and MiB are the member disks' reads and writes. A run that hung is left out of the figures.", slowDepth),
		[]column{
			{"hung", func(c cell) string { return fmt.Sprint(len(c.runs) - len(c.runs.sorted(result.seconds))) }},
			spread("requests", "%.0f", result.deviceRequests),
			spread("MiB", "%.0f", result.deviceMiB),
			{"requests / best kernel cache's", againstBestCache},
			{"requests / bare array's", againstBareArray(result.deviceRequests)},
			{"MiB / bare array's", againstBareArray(result.deviceMiB)},
		},
	},
	objectTable:   objectLayout,
	startTable:    startLayout,
	crashTable:    crashLayout,
	cacheTable:    cacheLayout,
	databaseTable: databaseLayout,
}

var cpuColumn = spread("CPU per request, µs", "%.1f", func(r result) float64 { return r.cpuPerRequest() * 1e6 })

// spread shows the median, and the range if there were several runs.
func spread(heading, format string, figure func(result) float64) column {
	return column{heading, func(c cell) string {
		text, values := fmt.Sprintf(format, c.runs.median(figure)), c.runs.sorted(figure)
		if len(values) == 0 {
			return ""
		}
		if len(values) > 1 {
			text += fmt.Sprintf(" ("+format+"–"+format+")", values[0], values[len(values)-1])
		}
		return text
	}}
}

func count(heading string, figure func(result) float64) column {
	return column{heading, func(c cell) string { return humanize.Comma(int64(c.runs.median(figure))) }}
}

func ratio(a, b float64) string {
	if a == 0 || b == 0 {
		return ""
	}
	return fmt.Sprintf("%.2f", a/b)
}

// bestRival returns the highest rate of a server that is not ours, or 0.
func (all results) bestRival(r row) (best float64) {
	for _, p := range r.peers {
		if p.role == rival {
			best = max(best, all.of(r.name, p.name).median(result.rate))
		}
	}
	return best
}

func againstBestRival(c cell) string {
	return ratio(c.runs.median(result.rate), c.all.bestRival(c.row))
}

// against compares a figure with another server's on the same row.
func against(p peer, figure func(result) float64) func(cell) string {
	return func(c cell) string { return ratio(c.runs.median(figure), c.all.of(c.row.name, p.name).median(figure)) }
}

func againstBestCache(c cell) string {
	fewest := 0.0
	for _, p := range kernelCaches {
		if requests := c.all.of(c.row.name, p.name).median(result.deviceRequests); requests > 0 && (fewest == 0 || requests < fewest) {
			fewest = requests
		}
	}
	return ratio(c.runs.median(result.deviceRequests), fewest)
}

// The bare array has no cache device, and so runs on only the first row of each excerpt.
func againstBareArray(figure func(result) float64) func(cell) string {
	return func(c cell) string {
		rows := raidRows()
		first := rows[slices.IndexFunc(rows, func(r row) bool { return r.excerpt == c.row.excerpt })]
		return ratio(c.runs.median(figure), c.all.of(first.name, bareArray.name).median(figure))
	}
}

func againstSmallestBuffer(c cell) string {
	rows := scaleRows()
	smallest := rows[slices.IndexFunc(rows, func(r row) bool { return r.diskSize == c.row.diskSize })]
	return ratio(c.runs.median(result.cpuPerRequest), c.all.of(smallest.name, c.peer.name).median(result.cpuPerRequest))
}

// cells returns the table's cells that have results.
func (all results) cells(t table) (cells []cell) {
	for _, r := range allRows() {
		for _, p := range r.peers {
			if runs := all.of(r.name, p.name); r.table == t && len(runs) > 0 {
				cells = append(cells, cell{pairing{r, p}, runs, all})
			}
		}
	}
	return cells
}

// report returns Markdown.
func report(s settings, all results) string {
	var out strings.Builder
	out.WriteString("# Benchmark\n\nFigures are medians, with the range of the runs in brackets. Every finished run's data was checked.\n\n")
	if s.scale != 1 {
		fmt.Fprintf(&out, "**Only %v of the work was done, so these figures mean nothing.**\n\n", s.scale)
	}
	fmt.Fprintf(&out, "- Machine: %s\n- Images: %s\n- Journal or cache: %s\n", describeMachine(), describeFolder(s.dir), describeFolder(s.journalDir))
	var versions []string
	for _, r := range all {
		if !r.Hung {
			versions = append(versions, r.Version)
		}
	}
	slices.Sort(versions)
	fmt.Fprintf(&out, "- Servers: %s\n", strings.Join(slices.Compact(versions), "; "))
	for t, l := range layouts {
		if cells := all.cells(table(t)); len(cells) > 0 {
			fmt.Fprintf(&out, "\n## %s\n\n%s\n\n", l.title, l.method)
			writeTable(&out, l.columns, cells)
			writeNotes(&out, cells)
		}
	}
	return out.String()
}

func writeTable(out *strings.Builder, columns []column, cells []cell) {
	lines := [][]string{{"row", "server", "runs"}, slices.Repeat([]string{"---"}, 3+len(columns))}
	for _, column := range columns {
		lines[0] = append(lines[0], column.heading)
	}
	for i, c := range cells {
		line := []string{"", c.peer.name, fmt.Sprint(len(c.runs))}
		if i == 0 || cells[i-1].row.name != c.row.name {
			line[0] = c.row.name
		}
		for _, column := range columns {
			line = append(line, column.text(c))
		}
		lines = append(lines, line)
	}
	widths := make([]int, len(lines[0]))
	for _, line := range lines {
		for i, text := range line {
			widths[i] = max(widths[i], len([]rune(text)))
		}
	}
	for _, line := range lines {
		for i, text := range line {
			fmt.Fprintf(out, "| %-*s ", widths[i], text)
		}
		out.WriteString("|\n")
	}
}

// writeNotes describes the rows, and gives the command lines.
func writeNotes(out *strings.Builder, cells []cell) {
	var rows, commands []string
	for _, c := range cells {
		if c.row.about != "" {
			rows = append(rows, fmt.Sprintf("- %s: %s\n", c.row.name, c.row.about))
		}
		if c.row.store != raidArray || c.peer.role == ours {
			commands = append(commands, fmt.Sprintf("- %s: `%s`\n", c.peer.name, c.peer.command))
		}
	}
	slices.Sort(commands)
	fmt.Fprintf(out, "\n%s", strings.Join(slices.Concat(slices.Compact(rows), slices.Compact(commands)), ""))
}

func describeMachine() string {
	processor := runtime.GOARCH
	info, _ := os.ReadFile("/proc/cpuinfo")
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); match != nil {
		processor = string(match[1])
	}
	memory, _ := os.ReadFile("/proc/meminfo")
	var name unix.Utsname
	_ = unix.Uname(&name)
	return fmt.Sprintf("%d × %s, %s of memory, Linux %s", runtime.NumCPU(), processor,
		size.Approx(numberAfter(string(memory), "MemTotal:")<<10), unix.ByteSliceToString(name.Release[:]))
}

// describeFolder names the file system that a folder is on.
func describeFolder(dir string) string {
	mounts, _ := os.ReadFile("/proc/self/mounts")
	place, longest := "an unknown file system", 0
	for line := range strings.Lines(string(mounts)) {
		fields := strings.Fields(line)
		if point := strings.TrimSuffix(fields[1], "/") + "/"; strings.HasPrefix(dir+"/", point) && len(point) >= longest {
			place, longest = fields[2]+" on "+fields[0], len(point)
		}
	}
	return place
}
