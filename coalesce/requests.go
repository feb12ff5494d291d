package coalesce

import (
	"slices"
	"time"
)

// requests has the beginnings of those that are under way, the oldest first. The Disk's lock guards it.
type requests []time.Time

func (r *requests) begin() time.Time {
	now := time.Now()
	*r = append(*r, now)
	return now
}

func (r *requests) end(began time.Time) {
	at := slices.Index(*r, began)
	*r = slices.Delete(*r, at, at+1)
}

func (r *requests) longest() time.Duration {
	if len(*r) == 0 {
		return 0
	}
	return time.Since((*r)[0])
}
