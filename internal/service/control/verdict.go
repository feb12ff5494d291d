package control

import (
	"errors"
	"io/fs"
)

// Verdict is a monitoring plugin's exit status.
type Verdict int

// The verdicts of Nagios and its kin.
const (
	OK Verdict = iota
	Warning
	Critical
	Unknown
)

func (v Verdict) String() string { return [...]string{"OK", "WARNING", "CRITICAL", "UNKNOWN"}[v] }

// Judge returns how well the disk is, and why. Buffered data is no fault.
func (a Answer) Judge() (Verdict, string) {
	s := a.Status
	line := s.Title() + ": " + s.Line()
	switch {
	case errors.Is(a.Err, ErrNotOwner), errors.Is(a.Err, fs.ErrPermission):
		return Unknown, a.Err.Error()
	case a.Err != nil:
		return Critical, a.Err.Error()
	case s.Error != "":
		return Critical, line
	case s.State != Serving || len(s.Warnings) > 0:
		return Warning, line
	}
	return OK, line
}

// Brief returns the status for a list of disks.
func (s Status) Brief() string {
	return s.Title() + "\n  " + s.Line() + "\n  Safe to power off: " + s.safetyInWords()
}
