package trace

import (
	"regexp"
	"strings"
)

// Loss sums up the lines in which a tracing tool says that it has lost events.
type Loss struct {
	Reports int64
	First   string // quoted
	Line    int64  // of the first
}

// chatter is what tools print around their events.
var chatter = anyOf(
	`tracing .*ctrl-c.*`, `ending tracing\.*`, `detaching\.*`, // perf-tools and BCC
	`\[ perf record: .*\]`, `warning:`, `check io/cpu overload!`,
	`cpu \d+ is empty`, // trace-cmd
)

// lossReport is how each tool says that events are missing.
var lossReport = anyOf(
	`cpu: ?\d+ \[(lost (\d+ )?events|(\d+ )?events dropped)\]`, `#+ cpu \d+ buffer started #+`, // ftrace and trace-cmd
	`processed \d+ (events|samples) and lost .*`, `# total lost samples: [1-9]\d*`, // perf
	`(possibly )?lost \d+ (samples|events)( on cpu #\d+)?!?`,                                                 // BCC and libbpf-tools
	`skips: [1-9].* forward .*`, `total: .* events \(dropped [1-9]\d*\).*`, `you have \d+ .* dropped events`, // blkparse and blktrace
)

// ftraceCounts is a line of ftrace's header. The two differ once the oldest events are overwritten.
var ftraceCounts = regexp.MustCompile(`(?i)^# entries-in-buffer/entries-written: (\d+)/(\d+)`)

func anyOf(patterns ...string) *regexp.Regexp {
	return regexp.MustCompile(`(?i)^(?:` + strings.Join(patterns, "|") + `)$`)
}

// classifyRemark reports whether a tool has printed text about itself, and whether to tell of lost events.
func classifyRemark(text string) (remark, loss bool) {
	// The rows of a large trace are not worth a pattern.
	if startsWithDigit(text) || !strings.ContainsAny(text, " :.") {
		return false, false
	}
	if counts := ftraceCounts.FindStringSubmatch(text); counts != nil {
		return true, counts[1] != counts[2]
	}
	loss = lossReport.MatchString(text) || strings.Contains(text, ": PERF_RECORD_LOST")
	return loss || chatter.MatchString(text), loss
}

// withoutInterrupts drops what a terminal shows for Ctrl-C, which the next line follows at once.
func withoutInterrupts(text string) string {
	for strings.HasPrefix(text, "^C") || strings.HasPrefix(text, "^c") {
		text = text[2:]
	}
	return text
}
