package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"coalesced/internal/size"
	"coalesced/internal/volume"
)

// The kinds of value, as help shows them. Each type below is a pflag.Value
// whose String is empty while the setting is left to be derived.
const (
	kindBool     = "bool"
	kindNumber   = "N"
	kindSize     = "SIZE"
	kindDuration = "DURATION"
)

// relocator is a value that may be a relative path.
type relocator interface {
	// relocate makes a relative path start at dir.
	relocate(dir string)
}

type text struct{ to *string }

func (v text) String() string { return *v.to }
func (text) Type() string     { return "NAME" }
func (v text) Set(s string) error {
	if strings.ContainsRune(s, 0) {
		return errors.New("it holds a NUL character")
	}
	*v.to = s
	return nil
}

type path struct{ to *string }

func (v path) String() string      { return *v.to }
func (path) Type() string          { return "PATH" }
func (v path) Set(s string) error  { return text(v).Set(s) }
func (v path) relocate(dir string) { *v.to = under(dir, *v.to) }

func under(dir, path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}

type pathOrURI struct{ to *string }

func (v pathOrURI) String() string     { return *v.to }
func (pathOrURI) Type() string         { return "PATH|URI" }
func (v pathOrURI) Set(s string) error { return text(v).Set(s) }
func (v pathOrURI) relocate(dir string) {
	if !volume.IsURI(*v.to) {
		path(v).relocate(dir)
	}
}

type address struct{ to *string }

func (v address) String() string     { return *v.to }
func (address) Type() string         { return "ADDRESS" }
func (v address) Set(s string) error { return text(v).Set(s) }
func (v address) relocate(dir string) {
	if socket, ok := strings.CutPrefix(*v.to, unixScheme); ok && !strings.HasPrefix(socket, "@") {
		*v.to = unixScheme + under(dir, socket)
	}
}

type boolean struct{ to *bool }

func toggle(to *bool, initial bool) boolean {
	*to = initial
	return boolean{to}
}

func (v boolean) String() string { return strconv.FormatBool(*v.to) }
func (boolean) Type() string     { return kindBool }
func (boolean) IsBoolFlag() bool { return true }
func (v boolean) Set(s string) (err error) {
	if *v.to, err = strconv.ParseBool(strings.TrimSpace(s)); err != nil {
		return fmt.Errorf("%q is neither true nor false", s)
	}
	return nil
}

type byteCount struct {
	to        *int64
	allowZero bool
}

func bytes(to *int64, initial int64) byteCount {
	*to = initial
	return byteCount{to: to}
}

func offset(to *int64) byteCount { return byteCount{to: to, allowZero: true} }

func (byteCount) Type() string { return kindSize }
func (v byteCount) String() string {
	if *v.to == 0 {
		return ""
	}
	return size.Format(*v.to)
}

func (v byteCount) Set(s string) (err error) {
	if *v.to, err = size.Parse(s); err == nil && *v.to == 0 && !v.allowZero {
		return errors.New("a size of 0 is not possible; leave it out for the default")
	}
	return err
}

type positive struct{ to *int }

func count(to *int, initial int) positive {
	*to = initial
	return positive{to}
}

func (v positive) String() string { return strconv.Itoa(*v.to) }
func (positive) Type() string     { return kindNumber }
func (v positive) Set(s string) (err error) {
	if *v.to, err = strconv.Atoi(strings.TrimSpace(s)); err != nil || *v.to < 1 {
		return fmt.Errorf("%q is not a whole number from 1 up", s)
	}
	return nil
}

type seed struct{ to *uint64 }

func (v seed) String() string { return strconv.FormatUint(*v.to, 10) }
func (seed) Type() string     { return kindNumber }
func (v seed) Set(s string) (err error) {
	if *v.to, err = strconv.ParseUint(strings.TrimSpace(s), 10, 64); err != nil {
		return fmt.Errorf("%q is not a whole number from 0 up", s)
	}
	return nil
}

type span struct {
	to        *time.Duration
	allowZero bool
}

func duration(to *time.Duration, initial time.Duration) span {
	*to = initial
	return span{to: to}
}

// durationOrNever also takes 0, with or without a unit.
func durationOrNever(to *time.Duration, initial time.Duration) span {
	*to = initial
	return span{to: to, allowZero: true}
}

func (span) Type() string { return kindDuration }
func (v span) String() string {
	if *v.to == 0 && !v.allowZero {
		return ""
	}
	return v.to.String()
}

func (v span) Set(s string) (err error) {
	// Spaces may stand anywhere but inside a number.
	words := strings.Fields(strings.ToLower(s))
	for i := 1; i < len(words); i++ {
		if endsNumber := strings.IndexAny(words[i-1][len(words[i-1])-1:], ".0123456789") == 0; endsNumber && words[i][0] <= '9' {
			words = nil
		}
	}
	if *v.to, err = time.ParseDuration(strings.Join(words, "")); err != nil || *v.to < 0 || *v.to == 0 && !v.allowZero {
		hint := "write it with a unit, like 500ms, 30s or 5m"
		if v.allowZero {
			hint += ", or 0 for never"
		}
		return fmt.Errorf("%q is not a length of time: %s", s, hint)
	}
	return nil
}

type oneOf struct {
	to    *string
	words []string
}

// choice's default is its first word.
func choice(to *string, words ...string) oneOf {
	*to = words[0]
	return oneOf{to, words}
}

func (v oneOf) String() string { return *v.to }
func (oneOf) Type() string     { return "NAME" }
func (v oneOf) Set(s string) error {
	word := strings.ToLower(strings.TrimSpace(s))
	if !slices.Contains(v.words, word) {
		return fmt.Errorf("%q is not one of %s", s, strings.Join(v.words, ", "))
	}
	*v.to = word
	return nil
}
