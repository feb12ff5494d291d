package trace

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// The fields of an event, as blkparse(1) prints them by default:
//
//	8,0  3  1  0.000000000  697  Q  WS  223490 + 8  [kjournald]
const (
	blkDevice = 0
	blkTime   = 3
	blkAction = 5
	blkRWBS   = 6
	blkDetail = 7
)

const (
	// blkSector is blktrace's unit, whatever the device's sector size.
	blkSector = 512
	// blkLookAhead is the number of lines from which the action is chosen.
	blkLookAhead = 4096
	// blkActions are the actions that show each request once, the best first.
	// Only Q (queued) also exists on md and device-mapper volumes, and has the
	// flags before the block layer adapts them to the driver.
	blkActions = "QDC"
)

var (
	// blkHeading begins a block of statistics: "CPU0 (sda):", "dd (697)", "=== sda ===".
	blkHeading = regexp.MustCompile(`(?i)^([^,]+ \(.*\):?|=== .* ===|Throughput .*|Events .*|Skips: .*)$`)
	// blkFlags is an optional flush, the operation, and its modifiers.
	blkFlags = regexp.MustCompile(`^(F?)([RWDN])([FABSME]*)$`)
)

// blkparseParser reads one action's events, since a request shows up under several.
type blkparseParser struct {
	action       int // index into blkActions
	inStatistics bool
}

func newBlkparseParser(lines *lineReader) *blkparseParser {
	best := len(blkActions)
	for i := 0; i < blkLookAhead && best > 0; i++ {
		l, err := lines.peek(i)
		if err != nil {
			break // met again when that line is read
		}
		if words := strings.Fields(l.text); isEvent(words) {
			best = min(best, actionRank(words[blkAction]))
		}
	}
	if best == len(blkActions) {
		best = 0
	}
	return &blkparseParser{action: best}
}

// actionRank is an action's place in blkActions, or its length for any other.
func actionRank(action string) int {
	if i := strings.Index(blkActions, strings.ToUpper(action)); i >= 0 && len(action) == 1 {
		return i
	}
	return len(blkActions)
}

func isDevice(word string) bool {
	major, minor, _ := strings.Cut(word, ",")
	return isDigits(major) && isDigits(minor)
}

func isEvent(words []string) bool {
	return len(words) > blkRWBS && isDevice(words[blkDevice]) &&
		strings.Contains(words[blkTime], ".") && len(words[blkAction]) <= 2 && !startsWithDigit(words[blkAction])
}

func isBlkparseEvent(text string) bool { return isEvent(strings.Fields(text)) }

func (p *blkparseParser) name() string { return "blkparse" }

func (p *blkparseParser) resembles(text string) bool {
	words := strings.FieldsFunc(text, isPadding)
	return isDevice(words[0]) || slices.Contains(words, "+") && slices.Contains(words, "Q")
}

func (p *blkparseParser) parse(text string) (entry, error) {
	words := strings.FieldsFunc(text, isPadding)
	if !isEvent(words) {
		if !p.resembles(text) {
			p.inStatistics = p.inStatistics || blkHeading.MatchString(text)
			if p.inStatistics || strings.HasPrefix(strings.ToLower(text), "input file ") {
				return entry{}, nil
			}
		}
		return entry{}, fmt.Errorf("%s is not an event in blkparse's default format", quote(text))
	}
	p.inStatistics = false
	switch rank := actionRank(words[blkAction]); {
	case rank > p.action:
		return entry{}, nil
	case rank < p.action:
		return entry{}, fmt.Errorf("a %c event, after %d lines that had only %c events; keep one kind, as with `blkparse -a queue`",
			blkActions[rank], blkLookAhead, blkActions[p.action])
	}
	return parseBlkEvent(words[blkDevice], words[blkRWBS], words[blkDetail:])
}

func parseBlkEvent(device, rwbs string, detail []string) (entry, error) {
	flags := blkFlags.FindStringSubmatch(strings.ToUpper(rwbs))
	if flags == nil {
		return entry{}, fmt.Errorf("unknown RWBS flags %s", quote(rwbs))
	}
	barrier := strings.Contains(flags[3], "B") // before Linux 2.6.37: a flush and FUA
	flush := entry{volume: device, flushFirst: flags[1] != "" || barrier}
	hasRange := len(detail) > 3 && detail[1] == "+"
	if len(detail) == 0 || !strings.HasSuffix(detail[len(detail)-1], "]") || !hasRange && slices.Contains(detail, "+") {
		return entry{}, fmt.Errorf("the event ends in %s, not in \"sector + count [process]\"", quote(strings.Join(detail, " ")))
	}
	if !hasRange { // a bare flush, or a SCSI command
		return flush, nil
	}
	var op Op
	switch {
	case detail[2] == "0" || flags[2] == "N":
		return flush, nil
	case flags[2] == "W":
		op = Write
	case flags[2] == "D":
		op = Trim
	}
	req, err := parseRange(op, detail[0], blkSector, detail[2], blkSector)
	if err != nil {
		return entry{}, err
	}
	req.FUA = barrier || strings.Contains(flags[3], "F")
	e, err := requestEntry(device, req)
	e.flushFirst = flush.flushFirst
	return e, err
}
