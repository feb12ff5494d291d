package holdings

import (
	"time"

	"coalesced/internal/cache/internal/index"
)

// ages dates dirty pages by the cohort of their first unwritten change. A cohort takes pages
// for a second, or for an eighth of the oldest one's age, so no page seems younger than it is.
type ages struct {
	began   [index.Cohorts]time.Time
	current int
	until   time.Time // when the current one may end
}

// present returns the cohort for a change that is made now.
func (a *ages) present(t *index.Table) int {
	now := time.Now()
	if t.ByCohort[a.current] > 0 && now.Before(a.until) {
		return a.current
	}
	a.until = now.Add(time.Second)
	if oldest := a.oldest(t); !oldest.IsZero() {
		a.until = now.Add(max(time.Second, now.Sub(oldest)/8))
	}
	for cohort, pages := range t.ByCohort {
		if pages == 0 {
			a.current, a.began[cohort] = cohort, now
			break
		}
	}
	return a.current
}

func (a *ages) oldest(t *index.Table) (oldest time.Time) {
	for cohort, pages := range t.ByCohort {
		if pages > 0 && (oldest.IsZero() || a.began[cohort].Before(oldest)) {
			oldest = a.began[cohort]
		}
	}
	return oldest
}

// Oldest returns a time at or before the oldest change that the store lacks, or the zero time.
func (h *Holdings) Oldest() time.Time {
	oldest := h.ages.oldest(h.Table)
	if len(h.erasures) > 0 && (oldest.IsZero() || h.erasures[0].since.Before(oldest)) {
		return h.erasures[0].since
	}
	return oldest
}
