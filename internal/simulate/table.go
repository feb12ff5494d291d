package simulate

import (
	"fmt"
	"strings"

	"github.com/dustin/go-humanize"

	"coalesced/internal/size"
)

// Text returns the reports of one run for people: a summary of the trace, then a table for each size.
func Text(reports []*Report) string {
	var out strings.Builder
	out.WriteString(reports[0].summary())
	for _, r := range reports {
		fmt.Fprintf(&out, "\nbuffer %s (k = %d), block %s\n", size.Format(r.BufferBytes), r.K, size.Format(r.BlockBytes))
		out.WriteString(align(r.rows()))
		if f := r.Daemon; f != nil {
			fmt.Fprintf(&out, "\nwhat serve would send, at %s a request\n%s", size.Format(f.RequestCostBytes), align(trafficRows(f.NoDaemon, f.NoJournal, f.Journal, nil)))
		}
		if w := r.Workload; w != nil {
			fmt.Fprintf(&out, "\nthe whole workload, with its reads\n%s", align(trafficRows(w.NoDaemon, w.NoJournal, w.Journal, w.Cache)))
		}
	}
	if reports[0].Daemon != nil {
		out.WriteString("\n" + advice(reports) + "\n")
	}
	return out.String()
}

func (r *Report) summary() string {
	t := r.Trace
	line := fmt.Sprintf("writes %s (%s), flushes %s, FUA %s, trims %s, zeroes %s, reads %s\n",
		humanize.Comma(t.Writes), size.Approx(t.WriteBytes), humanize.Comma(t.Flushes), humanize.Comma(t.FUA),
		humanize.Comma(t.Trims), humanize.Comma(t.Zeroes), humanize.Comma(t.Reads))
	if ignored := r.ignored(); ignored != "" {
		line += ignored + "\n"
	}
	return line
}

func (r *Report) ignored() string {
	switch {
	case r.WritesOnly:
		return "writes only"
	case r.IgnoreFlushes:
		return "flushes and FUA ignored"
	}
	return ""
}

func (r *Report) rows() [][]string {
	costRow := func(name string, c Cost, saving string) []string {
		return []string{name, humanize.Comma(c.BlockOps), humanize.Comma(c.FillReads), size.Approx(c.BytesWritten), saving}
	}
	percent := func(blockOps int64) string { return fmt.Sprintf("%.1f%%", 100*r.saving(blockOps)) }
	rows := [][]string{
		{"scheduler", "block ops", "fill reads", "bytes written", "saving"},
		costRow("no buffer", r.Unbuffered, "-"),
	}
	for _, result := range r.Results {
		rows = append(rows, costRow(result.Scheduler, result.Cost, percent(result.BlockOps)))
	}
	return append(rows, []string{"lower bound", humanize.Comma(r.LowerBound), "-", "-", percent(r.LowerBound)})
}

func trafficRows(noDaemon, noJournal, journal Traffic, cached *Traffic) [][]string {
	row := func(name string, t Traffic) []string {
		return []string{
			name, humanize.Comma(t.Writes), size.Approx(t.WriteBytes), humanize.Comma(t.Reads), size.Approx(t.ReadBytes),
			fmt.Sprintf("%.2f", t.CostRatio),
		}
	}
	rows := [][]string{
		{"", "writes", "written", "reads", "read", "cost over no daemon"},
		row("no daemon", noDaemon), row("no journal", noJournal), row("with a journal", journal),
	}
	if cached != nil {
		rows = append(rows, row("with a cache", *cached))
	}
	return rows
}

// align sets the first column flush left and the others flush right.
func align(rows [][]string) string {
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], len(cell))
		}
	}
	var out strings.Builder
	for _, row := range rows {
		fmt.Fprintf(&out, "%-*s", widths[0], row[0])
		for i := 1; i < len(row); i++ {
			fmt.Fprintf(&out, "  %*s", widths[i], row[i])
		}
		out.WriteByte('\n')
	}
	return out.String()
}
