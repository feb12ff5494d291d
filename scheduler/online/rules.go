package online

import (
	"fmt"
	"strings"
)

// Default names the rule to use unless there is a reason for another.
const Default = "primal-dual"

// maxItems, a buffer of 1 TiB by page, keeps every index within an int32.
const maxItems = 1 << 28

type onlineRule struct {
	name  string
	build func(Config) Scheduler
}

var onlineRules = []onlineRule{
	{Default, func(cfg Config) Scheduler { return newPrimalDual(cfg) }},
	{"primal-dual-eager", func(cfg Config) Scheduler { return newEager(cfg) }},
	{"fifo", func(cfg Config) Scheduler { return newQueueRule(cfg, byFirstWrite) }},
	{"lru", func(cfg Config) Scheduler { return newQueueRule(cfg, byLastWrite) }},
	{"bplru", func(cfg Config) Scheduler { return newQueueRule(cfg, completeFirst) }},
	{"wow", func(cfg Config) Scheduler { return newWOW(cfg) }},
	{"largest", func(cfg Config) Scheduler { return newLargest(cfg) }},
}

// Names lists the online rules that New knows, Default first.
func Names() []string {
	names := make([]string, len(onlineRules))
	for i, rule := range onlineRules {
		names[i] = rule.name
	}
	return names
}

// New returns the online rule of that name. It reserves all its memory at once,
// for up to 2^28 items: see Config.Grain.
func New(name string, cfg Config) (Scheduler, error) {
	if cfg.Grain < 0 {
		return nil, fmt.Errorf("a grain is at least 0 pages, not %d", cfg.Grain)
	}
	if cfg.Pages < 1 || cfg.items() > maxItems {
		return nil, fmt.Errorf("a scheduler's buffer holds 1 to %d pages, not %d", maxItems*max(cfg.grain(), 1), cfg.Pages)
	}
	if cfg.BlockPages < 1 {
		return nil, fmt.Errorf("a block holds at least 1 page, not %d", cfg.BlockPages)
	}
	for _, rule := range onlineRules {
		if rule.name == name {
			return rule.build(cfg), nil
		}
	}
	return nil, fmt.Errorf("unknown scheduler %q: choose one of %s", name, strings.Join(Names(), ", "))
}

// pagesAfter is the number of pages that a block holds after a write to it.
func pagesAfter(held int32, w Write) int32 {
	if w.Overwrite && held > 0 {
		return held
	}
	return held + 1
}

// pagesLeft is the number of pages that a block holds after a Drop.
func pagesLeft(held int32, dropped int) int32 {
	return held - int32(min(max(dropped, 0), int(held)))
}
