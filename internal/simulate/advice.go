package simulate

import (
	"cmp"
	"fmt"
	"slices"

	"coalesced/internal/size"
)

const (
	// worthwhile is the highest cost ratio for which the daemon is advised, and
	// the share of it that a journal or a cache must reach to be advised.
	worthwhile = 0.8
	// asGood is how much dearer a smaller buffer may be, and still be advised.
	asGood = 1.05
)

// ratios returns the costs over no daemon, of the whole workload where that is known.
func (r *Report) ratios() (withJournal, without float64) {
	if w := r.Workload; w != nil {
		return w.Journal.CostRatio, w.NoJournal.CostRatio
	}
	return r.Daemon.Journal.CostRatio, r.Daemon.NoJournal.CostRatio
}

// advice returns one line on the best of the sizes. Each report has a Forecast.
func advice(reports []*Report) string {
	cost := func(r *Report) float64 {
		with, without := r.ratios()
		if r.CacheBytes > 0 {
			return min(with, without, r.Workload.Cache.CostRatio)
		}
		return min(with, without)
	}
	best := slices.MinFunc(reports, func(a, b *Report) int { return cmp.Compare(cost(a), cost(b)) })
	least := cost(best)
	for _, r := range reports {
		if r.BufferBytes < best.BufferBytes && cost(r) <= min(worthwhile, asGood*least) {
			best = r
		}
	}
	t, work, caveat := best.Trace, "the writes", ""
	if best.Workload != nil {
		work = "the reads and writes"
	} else if t.Reads > 0 {
		caveat = fmt.Sprintf(" That leaves out the reads, which are %d%% of the requests: simulate fewer or other sizes to count them.",
			100*t.Reads/(t.Reads+t.Writes))
	}
	with, without := best.ratios()
	sizes := fmt.Sprintf("--buffer %s --block-size %s", size.Format(best.BufferBytes), size.Format(best.BlockBytes))
	switch {
	case t.WriteBytes == 0 && best.Workload == nil:
		return "Advice: do not use it here: the trace has no writes." + caveat
	case least > worthwhile:
		return fmt.Sprintf("Advice: do not use it here: with %s %s would still cost %.2f of what they do now.%s", sizes, work, least, caveat)
	case min(with, without) > worthwhile || cost(best) <= worthwhile*min(with, without):
		return fmt.Sprintf("Advice: use it with %s and a cache of %s: %s would cost %.2f of what they do now, and %.2f with a journal instead.",
			sizes, size.Format(best.CacheBytes), work, cost(best), with)
	case t.Flushes+t.FUA == 0 && t.Writes > 0:
		return fmt.Sprintf("Advice: use it with %s, and with a journal if the workload flushes, which this trace does not show: "+
			"%s would cost %.2f of what they do now.%s", sizes, work, with, caveat)
	case without > worthwhile || with <= worthwhile*without:
		return fmt.Sprintf("Advice: use it with %s and a journal: %s would cost %.2f of what they do now, and %.2f without a journal.%s",
			sizes, work, with, without, caveat)
	}
	return fmt.Sprintf("Advice: use it with %s and no journal: %s would cost %.2f of what they do now.%s", sizes, work, without, caveat)
}
