package scheduler

import (
	"fmt"
	"strings"

	"coalesced/scheduler/internal/offline"
)

// ErrTooLarge is wrapped by NewOffline's error for an input that is past the
// rule's limit, or within it but too hard to finish in about ten seconds.
var ErrTooLarge = offline.ErrTooLarge

var offlineRules = []struct {
	name  string
	limit int
	plan  func([]offline.Item, Config) (offline.Plan, error) // nil: no plan
}{
	{"future", offline.FutureLimit, nil},
	{"offline-lp", offline.LPLimit, func(items []offline.Item, cfg Config) (offline.Plan, error) {
		return offline.Approximate(items, cfg.Pages, cfg.Seed)
	}},
	{"exact", offline.ExactLimit, func(items []offline.Item, cfg Config) (offline.Plan, error) {
		return offline.Exact(items, cfg.Pages)
	}},
}

// OfflineNames lists the rules that NewOffline knows.
func OfflineNames() []string {
	names := make([]string, len(offlineRules))
	for i, rule := range offlineRules {
		names[i] = rule.name
	}
	return names
}

// OfflineLimit returns the most writes that NewOffline takes for a rule, or 0 if
// it knows no rule of that name.
func OfflineLimit(name string) int {
	for _, rule := range offlineRules {
		if rule.name == name {
			return rule.limit
		}
	}
	return 0
}

// NewOffline returns a rule that knows all the writes in advance: "future" looks
// ahead to each block's next write, "offline-lp" is the paper's constant-factor
// approximation, and "exact" takes the fewest operations possible, the final
// drain included.
//
// The caller then passes the same writes to Add, in order. NewOffline reads only
// their Block and Page, and does not keep the slice. Drop is allowed and never
// adds an operation to a plan, but "exact" does not foresee it.
func NewOffline(name string, cfg Config, writes []Write) (Scheduler, error) {
	if err := checkOfflineConfig(cfg); err != nil {
		return nil, err
	}
	for _, rule := range offlineRules {
		if rule.name != name {
			continue
		}
		if len(writes) > rule.limit {
			return nil, fmt.Errorf("%s: %w: %d page writes, and its limit is %d", name, ErrTooLarge, len(writes), rule.limit)
		}
		var plan offline.Plan
		if rule.plan != nil {
			items := make([]offline.Item, len(writes))
			for i, w := range writes {
				items[i] = offline.Item{Block: w.Block, Page: w.Page}
			}
			var err error
			if plan, err = rule.plan(items, cfg); err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
		}
		return lookahead{offline.NewBuffer(len(writes), func(i int) int64 { return writes[i].Block }, plan)}, nil
	}
	return nil, fmt.Errorf("unknown offline scheduler %q: choose one of %s", name, strings.Join(OfflineNames(), ", "))
}

func checkOfflineConfig(cfg Config) error {
	if cfg.Pages < 1 {
		return fmt.Errorf("a buffer holds at least 1 page, not %d", cfg.Pages)
	}
	if cfg.BlockPages < 1 {
		return fmt.Errorf("a block holds at least 1 page, not %d", cfg.BlockPages)
	}
	return nil
}

// lookahead makes a Scheduler of an offline.Buffer.
type lookahead struct{ *offline.Buffer }

func (l lookahead) Add(w Write) { l.Buffer.Add(w.Block, w.Overwrite) }

func (lookahead) Ready() bool { return false }
