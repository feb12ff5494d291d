package trace

import (
	"fmt"
	"slices"
	"strings"
)

// ftrace reads events as tracefs, `trace-cmd report` and `perf script` print them.
// What comes before the time depends on the tool and its options:
//
//	dd-697 [003] ..... 510.000100: block_rq_issue: 8,16 WS 4096 () 2048 + 8 [dd]
type ftrace struct{}

func newFtrace() eventDialect { return ftrace{} }

// ftraceEventAt returns the place of the event's name, which follows the time, or -1.
func ftraceEventAt(words []string) int {
	for i := 2; i < len(words); i++ {
		time, ended := strings.CutSuffix(words[i-1], ":")
		if ended && strings.HasSuffix(words[i], ":") && isDigits(strings.Replace(time, ".", "", 1)) {
			return i
		}
	}
	return -1
}

// isFtraceEvent asks for the CPU's brackets too, which a title is unlikely to have.
func isFtraceEvent(words []string) bool {
	i := ftraceEventAt(words)
	return i >= 0 && (strings.HasPrefix(strings.ToLower(words[i]), "block") ||
		slices.ContainsFunc(words[:i], func(word string) bool { return word[0] == '[' }))
}

func (ftrace) name() string { return "ftrace" }

func (ftrace) stageNames() [otherStage]string {
	return [...]string{"block_bio_queue", "block_rq_issue", "block_rq_complete"}
}

func (ftrace) resembles(text string) bool {
	return strings.Contains(text, " + ") && slices.ContainsFunc(splitWords(text), isDevice)
}

// callStack matches the lines that follow an event with its callers: perf's "ADDRESS
// symbol (object)", and ftrace's heading and "=> symbol".
var callStack = anyOf(`[0-9a-f]+ .*\(.*\)`, `.*: <(user )?stack trace ?>`, `=> .*`)

func (f ftrace) event(text string) (event, error) {
	words := splitWords(text)
	i := ftraceEventAt(words)
	switch {
	case i < 0 && !f.resembles(text) && callStack.MatchString(trim(text)):
		return event{stage: otherStage}, nil
	case i < 0:
		return event{}, fmt.Errorf("%s is not an event of ftrace", quote(text))
	}
	name := strings.TrimPrefix(strings.ToLower(strings.TrimSuffix(words[i], ":")), "block:")
	e := event{stage: stageNamed(f.stageNames(), name)}
	if e.stage == otherStage {
		return e, nil
	}
	words = words[i+1:]
	plus := slices.Index(words, "+")
	if plus < 3 || !isDevice(words[0]) {
		return event{}, fmt.Errorf("%s is not a device, flags and \"sector + count\"", quote(strings.Join(words, " ")))
	}
	e.device, e.rwbs, e.detail = words[0], words[1], words[plus-1:]
	return e, nil
}
