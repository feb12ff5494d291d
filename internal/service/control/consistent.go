package control

import (
	"fmt"
	"time"
)

// Moment gives a time for people, with its age.
func Moment(t time.Time) string {
	return fmt.Sprintf("%s (%v ago)", t.UTC().Format(time.RFC3339), max(0, time.Since(t)).Round(time.Second))
}

// Consistent is the state to which the disk would go back if only its backing store were left.
type Consistent struct {
	Moment time.Time `json:"moment,omitzero"` // zero if the store's blocks are of different ages
	// LagSeconds is the age of the oldest change that may be flushed, and that the state lacks.
	LagSeconds    float64 `json:"lag_seconds"`
	MaxLagSeconds float64 `json:"max_lag_seconds"`
}

func (c Consistent) inWords() string {
	switch {
	case c.Moment.IsZero():
		return "the backing store's blocks would be of different ages, until the next drain"
	case c.LagSeconds == 0:
		return "the disk would keep all that was flushed"
	}
	return fmt.Sprintf("the disk would go back to %s, and lose the changes of the last %v", Moment(c.Moment), time.Duration(c.LagSeconds+1)*time.Second)
}
