package s3

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	scheme           = "s3://"
	descriptorSuffix = ".coalesced"
	// maxPrefix leaves room for our suffixes in a key of 1,024 bytes.
	maxPrefix = 960
)

var bucketName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{1,253}[A-Za-z0-9]$`)

// IsURI reports whether s is meant as an s3:// URI rather than a path. It need not
// be a valid one.
func IsURI(s string) bool { return len(s) >= len(scheme) && strings.EqualFold(s[:len(scheme)], scheme) }

// location is where a disk lies. Its prefix does not end in a slash.
type location struct{ bucket, prefix string }

// locate takes the prefix literally, as Amazon's tools do. Its errors do not repeat
// uri, in which someone may have put a secret.
func locate(uri string) (location, error) {
	const form = "give s3://BUCKET/PREFIX"
	if !IsURI(uri) {
		return location{}, errors.New("this is no URI of an object store: " + form)
	}
	name, prefix, _ := strings.Cut(uri[len(scheme):], "/")
	prefix = strings.TrimSuffix(prefix, "/")
	unfit := func(part string) bool { return part == "" || part == "." || part == ".." }
	switch {
	case strings.ContainsAny(name, ":@?") || strings.Contains(prefix, "?"):
		return location{}, errors.New("an s3 URI takes no host, key or parameter: " + form + ", and the rest in AWS_ variables or a profile")
	case !bucketName.MatchString(name):
		return location{}, errors.New("the bucket's name is not valid: " + form)
	case strings.HasSuffix(name, "--x-s3"):
		return location{}, errors.New("a directory bucket cannot be used, since it does not list its keys in order")
	case prefix == "":
		return location{}, errors.New("the disk needs a prefix within the bucket: " + form)
	case len(prefix) > maxPrefix:
		return location{}, fmt.Errorf("the prefix has %d bytes, and the limit is %d", len(prefix), maxPrefix)
	case !utf8.ValidString(prefix) || strings.ContainsFunc(prefix, func(r rune) bool { return !unicode.IsPrint(r) }):
		return location{}, errors.New("the prefix must be printable UTF-8")
	case slices.ContainsFunc(strings.Split(prefix, "/"), unfit):
		return location{}, errors.New(`no part of the prefix may be empty, "." or ".."`)
	}
	return location{name, prefix}, nil
}

func (l location) String() string { return scheme + l.bucket + "/" + l.prefix }

// descriptor lies outside the folder PREFIX/, since nbdkit's trim deletes by range.
func (l location) descriptor() string { return l.prefix + descriptorSuffix }

// probes is how the keys start on which a server is tried out.
func (l location) probes() string { return l.descriptor() + ".probe-" }
